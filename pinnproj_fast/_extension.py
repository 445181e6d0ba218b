"""The C++ extension, which an installation without a compiler lacks.

It is loaded after torch, so that the two share one OpenMP thread pool.
"""

from functools import cache

import torch  # noqa: F401

from ._errors import warn

__all__ = ["HAS_NATIVE", "native", "warn_without_native"]

try:
    import pinnproj_fast._native as native
except ImportError as error:
    native, _cause = None, str(error)  # type: ignore[assignment]
HAS_NATIVE = native is not None


@cache
def warn_without_native() -> None:
    """Says once in a process what is slower, and how to mend that."""
    warn(
        f"The C++ kernels are missing ({_cause}). So on the CPU the projections take the plain "
        "formula and training takes a torch engine, which give the same answers several times more "
        "slowly. To get the kernels, install a C++17 compiler such as g++, and then install this "
        "package again with pip's --force-reinstall --no-deps --no-cache-dir."
    )
