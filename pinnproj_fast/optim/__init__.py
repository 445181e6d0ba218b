"""The trainer's quasi-Newton optimizers, for any closure."""

from ._optimizers import LBFGS, Broyden

__all__ = ["LBFGS", "Broyden"]
