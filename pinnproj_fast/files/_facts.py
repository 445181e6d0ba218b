"""What ``pinnproj inspect`` tells of a solution."""

from typing import Any

import numpy as np

from ..equations import AXIS_NAMES
from ..grids import Fields, Solution, grid_of, weight_formula


def facts_of(solution: Solution) -> dict[str, Any]:
    """A drift is the largest distance from the first value. A size is that integral of |u|."""
    fields = Fields(solution.fields, np.iscomplexobj(solution.u))
    sizes = fields.integrals(grid_of(solution), np.abs(solution.u))
    symbols = {
        fields.label(field, name): fields.symbol(field, name)
        for field in fields.names
        for name in ("linear", "quadratic")
    }
    integrals = {}
    for label, values in solution.integrals().items():
        drift = float(np.abs(values - values[0]).max())
        integrals[label] = {
            "symbol": symbols[label],
            "first": float(values[0].real),
            **({"first_imag": float(values[0].imag)} if np.iscomplexobj(values) else {}),
            "drift": drift,
            "relative_drift": drift / (float(sizes[label].max()) or 1.0),
        }
    axes = {
        name: {
            "size": x.size,
            "first": float(x[0]),
            "last": float(x[-1]),
            "even": bool(x.size < 3 or np.ptp(np.diff(x)) <= 1e-3 * (x[1] - x[0])),
        }
        for name, x in zip(AXIS_NAMES, (solution.t, *solution.coords), strict=False)
    }
    return {
        "fields": list(solution.fields),
        "complex": fields.is_complex,
        "shape": list(solution.u.shape),
        "axes": axes,
        "domain": solution.domain,
        "quadrature": solution.quadrature,
        "weight": weight_formula(solution),
        "integrals": integrals,
        "notes": solution.notes,
        "warnings": repeated_frames(solution),
    }


def repeated_frames(solution: Solution) -> list[str]:
    u = solution.u
    repeats = [k for k in range(1, len(u)) if np.array_equal(u[k], u[k - 1])]
    if not repeats:
        return []
    more = f", and so do {len(repeats) - 1} more" if len(repeats) > 1 else ""
    return [
        f"Repeated frames: frame {repeats[0]} (t = {solution.t[repeats[0]]:g}) repeats the one "
        f"before it{more}. Unless the solution is steady, errors against them mislead."
    ]
