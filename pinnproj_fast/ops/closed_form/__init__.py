"""The projection and the integrals without bounds, in one process."""

from ._contiguous import project_contiguous
from ._project import integrate, project_closed_form
from ._repeated import project_repeated

__all__ = [
    "integrate",
    "project_closed_form",
    "project_contiguous",
    "project_repeated",
]
