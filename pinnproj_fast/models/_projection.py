"""The projection of each field, as an affine map for each of the network's outputs."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any

from ..grids import Fields
from ..ops import Affine, affine_coefficients


def output_maps(
    fields: Fields,
    means: Sequence[Any],
    variances: Sequence[Any],
    wanted: Mapping[str, Any],
    remainders: Sequence[Any] = (),
) -> dict[int, Affine]:
    """From each output's moments, and the targets over the volume. Free outputs have no map.

    ``remainders`` are what rounding left out of the means. The map of a nearly flat output
    magnifies them.
    """
    maps = {}
    for name in fields.names:
        outputs = fields.outputs_of(name)
        linear = [wanted[key] for key in fields.keys(name, "linear") if key in wanted] or None
        quadratic = wanted.get(fields.label(name, "quadratic"))
        if linear is None and quadratic is None:
            continue
        variance = reduce(add, (variances[k] for k in outputs))
        mean = [means[k] for k in outputs]
        centre, scale, offset = affine_coefficients(mean, variance, linear, quadratic, sum_squares)
        for part, k in enumerate(outputs):
            if linear:
                level = offset[part] - remainders[k] * scale if remainders else offset[part]
                maps[k] = Affine(centre[part], scale, level)
            else:
                maps[k] = Affine(centre, scale, offset)
    return maps


def sum_squares(parts: Sequence[Any]) -> Any:
    return reduce(add, (part * part for part in parts))
