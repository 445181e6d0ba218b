"""The paper's experiments: runs, Hessian spectra, tables and figures."""

from ._folder import OUTPUTS
from ._hessian import Hessian
from ._machine import describe_machine
from ._plan import Plan
from ._reproduce import Status, reproduce

__all__ = [
    "OUTPUTS",
    "Hessian",
    "Plan",
    "Status",
    "describe_machine",
    "reproduce",
]
