"""The figures of Baez, Zhang, Ma, Nguyen, Das and Daniel: means of ten trials on an RTX 4090."""

_PROBLEMS = ("advection1d", "advection2d", "wave", "kdv", "reaction-diffusion")

# By method, conserved integrals and column of results.csv: one value for each problem above.
_COLUMNS = {
    ("pinn", "none", "error_u"): (1.62e-1, 1.58e-2, 3.27e-2, 8.66e-2, 1.95e-3),
    ("pinn", "none", "error_linear"): (1.31e-1, 1.17, 2.10, 4.04, 1.34e-1),
    ("pinn", "none", "error_quadratic"): (1.70e-1, 1.51, 3.56, 3.18, 2.29e-1),
    ("soft", "linear", "error_u"): (1.05e-2, 1.68e-1, 1.97e-2, 1.54e-1, 2.09e-3),
    ("soft", "linear", "error_linear"): (3.01e-3, 4.40e-3, 3.99e-1, 1.57, 5.03e-2),
    ("soft", "quadratic", "error_u"): (6.95e-3, 8.63e-2, 4.29e-2, 9.45e-2, 2.31e-3),
    ("soft", "quadratic", "error_quadratic"): (1.64e-3, 8.35e-4, 6.88e-1, 1.10, 3.69e-2),
    ("soft", "both", "error_u"): (7.53e-3, 1.04e-1, 3.55e-2, 9.51e-2, 2.09e-3),
    ("soft", "both", "error_linear"): (3.46e-3, 3.86e-3, 3.59e-1, 1.77, 4.75e-2),
    ("soft", "both", "error_quadratic"): (2.74e-3, 2.93e-3, 7.20e-1, 6.74e-1, 4.70e-2),
    ("proj", "linear", "error_u"): (8.26e-3, 8.03e-2, 1.95e-2, 8.18e-2, 1.21e-3),
    ("proj", "linear", "error_linear"): (7.01e-6, 5.13e-6, 1.06e-5, 1.13e-5, 1.10e-5),
    ("proj", "quadratic", "error_u"): (4.88e-3, 2.25e-1, 3.26e-2, 7.35e-2, 1.88e-3),
    ("proj", "quadratic", "error_quadratic"): (3.73e-6, 1.22e-6, 1.02e-5, 3.33e-5, 1.75e-5),
    ("proj", "both", "error_u"): (9.96e-3, 2.36e-1, 2.68e-2, 9.30e-2, 2.06e-3),
    ("proj", "both", "error_linear"): (2.43e-6, 4.98e-6, 1.84e-5, 3.36e-4, 3.17e-5),
    ("proj", "both", "error_quadratic"): (1.30e-6, 2.95e-6, 2.53e-5, 4.83e-4, 3.65e-5),
    # Table 4 averages over the choices of integrals.
    ("pinn", None, "seconds"): (1.75, 9.49, 2.27, 48.57, 9.33),
    ("soft", None, "seconds"): (17.37, 267.78, 20.47, 176.08, 66.17),
    ("proj", None, "seconds"): (13.79, 313.74, 20.32, 98.78, 68.69),
    ("pinn", None, "evaluations"): (391, 2137, 339, 5435, 1710),
    ("soft", None, "evaluations"): (597, 2398, 633, 5241, 2273),
    ("proj", None, "evaluations"): (331, 1809, 435, 2213, 1480),
}

# Error u and Error c at each λ, averaged over the problems in 1D.
SWEEP = {0: (4.30e-2, 2.31), 1: (4.41e-2, 1.09), 10: (5.48e-2, 6.27e-1), 100: (6.66e-2, 2.24e-1)}


def published(problem: str, method: str, conserve: str | None, column: str) -> float:
    return _COLUMNS[method, conserve, column][_PROBLEMS.index(problem)]
