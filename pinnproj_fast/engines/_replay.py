"""Replays a function as one CUDA graph, since launching its small kernels takes most of a call."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Evaluation = Callable[..., tuple[Tensor, Tensor]]


def replayed_if_possible(function: Evaluation, example: Sequence[Tensor]) -> Evaluation:
    """Later arguments must have the example's shapes. A call may overwrite earlier results."""
    if not example[0].is_cuda or _waits_for_the_device(function, example):
        return function
    device, graph = example[0].device, torch.cuda.CUDAGraph()
    held, latest = [x.clone() for x in example], list(example)
    with (
        torch.cuda.device(device),
        torch.cuda.graph(graph, stream=torch.cuda.Stream(), capture_error_mode="thread_local"),
    ):
        results = function(*held)

    # The default argument keeps the function alive, and with it the constants that the graph reads.
    def replay(*arguments: Tensor, _owner: Evaluation = function) -> tuple[Tensor, Tensor]:
        for k, given in enumerate(arguments):
            if given is not latest[k]:
                held[k].copy_(given)
                latest[k] = given
        graph.replay()
        return results

    return replay


def _waits_for_the_device(function: Evaluation, example: Sequence[Tensor]) -> bool:
    """No graph can hold such a function. A user's own may copy a table from the host, for one."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # Torch warns that this mode is a prototype.
        torch.cuda.set_sync_debug_mode("error")
        try:
            function(*example)
        except RuntimeError:
            return True
        finally:
            torch.cuda.set_sync_debug_mode(before)
    return False
