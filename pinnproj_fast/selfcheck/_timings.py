"""The time of the ops in float32, against a copy, the compiled formula and ``layer_norm``."""

import statistics
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._torch_internals import compiler_errors
from ..ops import project
from ._workers import Job

SHAPES = {
    "100 × 32²": (100, 32, 32),
    "16 × 256²": (16, 256, 256),
    "100 × 512²": (100, 512, 512),
    "8 × 128³": (8, 128, 128, 128),
    "1 × 256³": (1, 256, 256, 256),
}
CALLS_IN_A_GRAPH = 20
_ROUNDS, _LEAST_SECONDS = 5, 0.02


def plain_formula(
    u: Tensor, linear: Tensor, quadratic: Tensor, dim: tuple[int, ...], weight: float
) -> Tensor:
    """The projection as people write it by hand."""
    volume = weight * u[0].numel()
    shape = -1, *[1] * len(dim)
    mean, square = linear.view(shape) / volume, quadratic.view(shape) / volume
    centred = u - u.mean(dim, keepdim=True)
    return centred * ((square - mean**2) / centred.square().mean(dim, keepdim=True)).sqrt() + mean


def op_timings(device: torch.device) -> dict[str, Job]:
    return {name: partial(_time_ops, shape, device) for name, shape in SHAPES.items()}


def _seconds(function: Callable[[], Any], device: torch.device) -> float:
    """The time of one call, from enough of them in a row to hide a wait for the device."""
    count = 1
    while True:
        started = time.perf_counter()
        for _ in range(count):
            function()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        if (seconds := time.perf_counter() - started) > _LEAST_SECONDS:
            return seconds / count
        count *= 4


def in_a_graph(function: Callable[[], Any]) -> Callable[[], None]:
    """Replays ``CALLS_IN_A_GRAPH`` calls, so that a timing sees the GPU and not the host."""
    function()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph, stream=torch.cuda.Stream()):
        for _ in range(CALLS_IN_A_GRAPH):
            function()
    return graph.replay


def _time_ops(shape: Sequence[int], device: torch.device) -> dict[str, float]:
    u, cotangent = torch.randn(2, *shape, device=device)
    spare = torch.empty_like(u)
    linear, quadratic = torch.rand(len(u), device=device), 2 + torch.rand(len(u), device=device)
    cells: dict[str, Any] = {"dim": tuple(range(1, u.ndim)), "weight": 1 / u[0].numel()}

    def both_ways(function: Callable[..., Tensor]) -> Callable[[], Any]:
        def call() -> Any:
            trained = u.detach().requires_grad_()
            y = function(trained, linear, quadratic, **cells)
            return torch.autograd.grad(y, trained, cotangent)

        return call

    calls = {
        "ours": both_ways(project),
        "forward": lambda: project(u, linear, quadratic, **cells, out=spare),
        "copy": lambda: spare.copy_(u),
        "layer_norm": both_ways(lambda x, *_, **__: torch.layer_norm(x, x.shape[1:])),
    }
    for_bandwidth = "ours"
    if device.type == "cuda":
        for_bandwidth = "replayed"
        calls["replayed"] = calls["ours"]
        with torch.cuda.device(device):
            calls |= {name: in_a_graph(calls[name]) for name in ("replayed", "forward", "copy")}
    torch.compiler.reset()
    with suppress(*compiler_errors()):  # Without a compiler there is no such rival.
        compiled = both_ways(torch.compile(plain_formula, fullgraph=True, dynamic=False))
        compiled()
        calls["compiled"] = compiled
    # The rivals run by turns, and the first round only warms them up.
    rounds = [
        {name: _seconds(call, device) for name, call in calls.items()} for _ in range(_ROUNDS + 1)
    ][1:]

    def ratio(above: str, below: str) -> float:
        return statistics.median(times[above] / times[below] for times in rounds)

    seconds = statistics.median(times["ours"] for times in rounds)
    figures = {
        "ms": 1e3 * seconds,
        "forward, of a copy's bandwidth": ratio("copy", "forward"),
        # A copy moves two fields, and the two passes must move five.
        "both ways, of a copy's bandwidth": 2.5 * ratio("copy", for_bandwidth),
    }
    figures |= {
        f"faster than {x}": ratio(x, "ours") for x in ("compiled", "layer_norm") if x in calls
    }
    return figures
