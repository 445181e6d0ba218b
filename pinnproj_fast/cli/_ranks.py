"""Joining the other ranks when a command runs under ``torchrun``."""

import atexit
import gc
import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch.distributed as dist


def is_rank_zero() -> bool:
    return not _is_launched() or os.environ["RANK"] == "0"


@contextmanager
def launched_group() -> Iterator["dist.ProcessGroup | None"]:
    """Gloo serves GPUs too: only the loss and its gradient travel, from host memory."""
    if not _is_launched():
        yield None
        return
    # Gloo's threads end only when the group is freed, and abort the process if one drops a tensor
    # while Python shuts down. So nothing may keep the group: neither this module, whose default
    # arguments would if it were loaded later, nor a reference cycle.
    importlib.import_module("torch.distributed.nn")
    atexit.register(gc.collect)
    with _output_to_standard_error():  # Some versions of gloo print there, ahead of any JSON.
        dist.init_process_group("gloo")
    try:
        yield dist.group.WORLD
    finally:
        dist.destroy_process_group()


@contextmanager
def _output_to_standard_error() -> Iterator[None]:
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(output, 1)
        os.close(output)


def own_device(device: str | None) -> str | None:
    return (
        f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if device == "cuda" and _is_launched() else device
    )


def _is_launched() -> bool:
    return {"RANK", "MASTER_ADDR"} <= os.environ.keys() and os.environ.get("WORLD_SIZE", "1") != "1"
