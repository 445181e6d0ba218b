"""The suite that judges a change to training: the whole gallery, the adaptive cases and the fits.

    python benchmarks/suite.py NAME

trains one case with the defaults, and prints its figures as JSON. It uses the public interface
alone, so that PYTHONPATH may name an earlier checkout.
"""

import json
import sys
import time
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import adaptive_cases
import fit_cases
import ordinary

import pinnproj_fast as pp

FITS = {
    f"fit of {make.__name__}": make
    for make in (
        *(fit_cases.burgers, fit_cases.kdv, fit_cases.soliton, fit_cases.gel),
        *(fit_cases.heated_end, fit_cases.flux, fit_cases.soil, fit_cases.source),
        *(fit_cases.string, fit_cases.unseen_velocity, fit_cases.bright_soliton),
        *(fit_cases.plume, fit_cases.laps, fit_cases.decay),
    )
}
NAMES = [*adaptive_cases.CASES, *FITS]


def figures_of(name):
    """The error is Error u, or for a fit the worst unknown's relative error."""
    fit = FITS[name]() if name in FITS else None
    problem = fit.problem if fit else adaptive_cases.CASES[name].problem()
    pp.train(adaptive_cases.CASES["fisher"].problem(), max_evaluations=20)  # Torch warms up.
    started = time.perf_counter()
    result = pp.train(problem)
    figures = {"seconds": time.perf_counter() - started, "metrics": result.metrics}
    if fit:
        return figures | {"error": max(error for error, _ in fit.errors(result).values())}
    if name in ordinary.CASES:
        figures["worst_field"] = ordinary.error_of(name, result.model, problem)
    return figures | {"error": adaptive_cases.error_of(name, result.model)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    sys.stdout.write(json.dumps(figures_of(sys.argv[1])))
