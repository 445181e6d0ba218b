"""The C++ extension, loaded after torch so that the two share one OpenMP thread pool."""

import torch  # noqa: F401

from . import _native as native

__all__ = ["native"]
