"""Times on a GPU. The ops replay in CUDA graphs here, and test_ops.py adds the host's time."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from unittest import mock

import pytest
import torch

import pinnproj_fast as pp
from pinnproj_fast.engines._compiled import CompiledEngine
from pinnproj_fast.problems import RECIPES
from pinnproj_fast.selfcheck import CALLS_IN_A_GRAPH, SHAPES, in_a_graph, plain_formula
from pinnproj_fast.study.report import METHOD_NAMES, published

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

GRID, TWICE_THE_GRID = (100, 512, 512), (200, 512, 512)
LATITUDES = torch.linspace(-1.5, 1.5, 512).cos()[:, None] / 512**2
# Each field takes about 100 MB, which is twice an H100's L2 cache.
KINDS = {
    "6,400 × 64²": ((6400, 64, 64), {}),
    "1,600 × 128²": ((1600, 128, 128), {}),
    "400 × 181 × 360": ((400, 181, 360), {}),
    "24 × 721 × 1440": ((24, 721, 1440), {}),
    "a mask": (GRID, {"mask": torch.arange(512**2).view(512, 512) % 7 > 1}),
    "weights by latitude": (GRID, {"weight": LATITUDES}),
    "float64": ((50, 512, 512), {"type": torch.float64}),
    "complex64": ((50, 512, 512), {"type": torch.complex64}),
    "bfloat16": (TWICE_THE_GRID, {"type": torch.bfloat16}),
    "bfloat16, weights by latitude": (
        TWICE_THE_GRID,
        {"type": torch.bfloat16, "weight": LATITUDES},
    ),
    "24 × 128² × 64, channels last": ((24, 128, 128, 64), {}),
    "100 × 64² × 64, channels last": ((100, 64, 64, 64), {}),
    "`linear` and `lower=0`": (GRID, {"quadratic": None, "lower": 0}),
    "both targets and `lower=0`": (GRID, {"lower": 0}),
    "`linear` on 32 meshes of 102,400 nodes × 8": (
        (32 * 102_400, 8),
        {"quadratic": None, "dim": 0, "index": torch.arange(32 * 102_400) // 102_400, "rows": 32},
    ),
}


def weighted_formula(u, linear, quadratic, dim, weight, mask=None):
    """By hand, in float32 at least. A half is rounded to nearest, and may miss its targets."""
    x = u.to(torch.promote_types(u.dtype, torch.float32))
    w = torch.ones_like(x[:1]) * weight * (1 if mask is None else mask)
    volume = w.sum(dim, keepdim=True)
    centred, mean = x - (w * x).sum(dim, keepdim=True) / volume, linear / volume
    variance = (w * centred.square()).sum(dim, keepdim=True) / volume
    y = centred * ((quadratic / volume - mean**2) / variance).sqrt() + mean
    return (y if mask is None else torch.where(mask, y, x)).to(u.dtype)


class Passes:
    """A field on the GPU, with graphs of its passes."""

    def __init__(self, shape, dtype, **arguments):
        torch.manual_seed(0)
        self.u, self.cotangent = torch.randn(2, *shape, dtype=dtype, device="cuda")
        self.arguments = {k: x.cuda() if torch.is_tensor(x) else x for k, x in arguments.items()}
        self.spare = torch.empty_like(self.u)

    def result_and_gradient(self, function, u=None, **changes):
        u = (self.u if u is None else u).detach().requires_grad_()
        y = function(u, **self.arguments, **changes)
        return y, torch.autograd.grad(y, u, self.cotangent.to(y.dtype))[0]

    def check(self, function, epsilons):
        wide = self.u.to(torch.promote_types(self.u.dtype, torch.float64))
        expected = self.result_and_gradient(pp.project, wide, backend="torch")
        for found, wanted in zip(self.result_and_gradient(function), expected, strict=True):
            allowed = epsilons * torch.finfo(self.u.dtype).eps * wanted.abs().max()
            assert (found - wanted).abs().max() <= allowed

    def both_ways(self, function):
        return in_a_graph(lambda: self.result_and_gradient(function))

    def yardsticks(self):
        return {
            "forward": in_a_graph(lambda: pp.project(self.u, **self.arguments)),
            "copy": in_a_graph(lambda: self.spare.copy_(self.u)),
        }


@pytest.mark.parametrize("name", SHAPES)
def test_ops(race, report, name):
    rows, *grid = shape = SHAPES[name]
    targets = {"linear": torch.rand(rows), "quadratic": 2 + torch.rand(rows)}
    cells = {"dim": tuple(range(1, len(shape))), "weight": 1 / math.prod(grid)}
    passes = Passes(shape, torch.float32, **targets, **cells)
    torch.compiler.reset()
    compiled = torch.compile(plain_formula, fullgraph=True, dynamic=False)
    passes.check(pp.project, 4)
    passes.check(compiled, 1000)
    rivals = {
        "compiled": passes.both_ways(compiled),
        "eager": passes.both_ways(plain_formula),
    }
    seconds, ratios = race(passes.both_ways(pp.project), 15, **passes.yardsticks(), **rivals)
    table, each = "ops on a GPU alone", 1e6 * seconds / CALLS_IN_A_GRAPH
    report(table, name, "Forward", each * ratios["forward"], "µs")
    report(table, name, "Forward and backward", each, "µs")
    # A copy moves two fields. The passes move five, or eight if a row is too large to stay in L2.
    cache = torch.cuda.get_device_properties().L2_cache_size
    if passes.u.nbytes > cache:
        fields = 8 if passes.u[0].nbytes > cache else 5
        report(table, name, "Fields that must move", fields)
        report(table, name, "Of a copy's bandwidth", 50 * fields * ratios["copy"], "%", "≥ 80")
    report(table, name, "Faster than compiled", ratios["compiled"], "×", "> 1")
    report(table, name, "Faster than eager", ratios["eager"], "×")


@pytest.mark.parametrize("name", KINDS)
def test_other_kinds_of_call(race, report, name):
    shape, changes = KINDS[name]
    cells = 102_400 if "index" in changes else shape[1] * shape[2]
    arguments = {"linear": 0.5, "quadratic": 2.0, "dim": (1, 2), "weight": 1 / cells} | changes
    passes = Passes(shape, arguments.pop("type", torch.float32), **arguments)
    epsilons, rivals = {torch.float64: 1000, torch.bfloat16: 2}.get(passes.u.dtype, 8), {}
    passes.check(pp.project, epsilons)
    # Bounds have no such formula, and torch compiles no kernels for complex numbers.
    if not ({"lower", "index"} & changes.keys() or passes.u.is_complex()):
        torch.compiler.reset()
        compiled = torch.compile(weighted_formula, fullgraph=True, dynamic=False)
        passes.check(compiled, epsilons if passes.u.itemsize == 2 else 1000)
        rivals["compiled"] = passes.both_ways(compiled)
    seconds, ratios = race(passes.both_ways(pp.project), 7, **passes.yardsticks(), **rivals)
    table = "kinds of call on a GPU"
    report(table, name, "Forward and backward", 1e6 * seconds / CALLS_IN_A_GRAPH, "µs")
    report(table, name, "In copies", 1 / ratios["copy"], "×")
    report(table, name, "Forward alone, in copies", ratios["forward"] / ratios["copy"], "×")
    if rivals:
        report(table, name, "Faster than compiled", ratios["compiled"], "×")


def train_in_turn(name, method, all_have_compiled, turn):
    """All runs compile at once, and then train one at a time. The wait counts as compilation."""
    compile_graph, graphs = CompiledEngine._compile, []  # noqa: SLF001

    def compile_and_wait(engine, objective):
        graphs.append(compile_graph(engine, objective))
        if len(graphs) == 1:
            all_have_compiled.wait(timeout=1800)
            turn.acquire()
        return graphs[-1]

    torch.set_num_threads(2)
    try:
        with mock.patch.object(CompiledEngine, "_compile", compile_and_wait):
            return pp.train(pp.problem(name), method, "both", "paper", device="cuda").metrics
    finally:
        turn.release() if graphs else all_have_compiled.abort()


@pytest.mark.full
def test_whole_trainings(benchmark, report):
    runs, spawning = list(product(RECIPES, METHOD_NAMES)), multiprocessing.get_context("spawn")
    with spawning.Manager() as manager, ProcessPoolExecutor(len(runs), spawning) as pool:
        shared = manager.Barrier(len(runs)), manager.Lock()
        started = [pool.submit(train_in_turn, *run, *shared) for run in runs]
        found = benchmark.pedantic(lambda: [run.result() for run in started])
    torch.cuda.init()  # The figures then name the card.
    for (name, method), metrics in zip(runs, found, strict=True):
        assert metrics["engine"] == "compiled"
        if method == "proj":
            assert max(metrics["error_linear"], metrics["error_quadratic"]) <= 1e-6
        table, row = "trainings on a GPU", f"`{name}`, {METHOD_NAMES[method]}"
        seconds, epochs = metrics["seconds"], metrics["evaluations"]
        theirs = published(name, method, None, "seconds")
        error = published(name, method, "none" if method == "pinn" else "both", "error_u")
        report(table, row, "Time", seconds, "s")
        report(table, row, "Epochs", epochs)
        report(table, row, "An epoch", 1e3 * seconds / epochs, "ms")
        report(table, row, "Faster than the paper's RTX 4090", theirs / seconds, "×")
        report(table, row, "Error u over the paper's", metrics["error_u"] / error, "×")


@pytest.mark.parametrize("name", ["advection1d", "kdv"])
def test_the_default_preset(benchmark, report, name):
    """Its steps are eager on a GPU, and the same machine's CPU has the C++ kernel."""

    def seconds_a_step(device):
        metrics = pp.train(pp.problem(name), device=device, max_evaluations=100).metrics
        assert metrics["error_linear"] <= 1e-6
        return metrics["seconds"] / metrics["evaluations"]

    on_gpu = benchmark.pedantic(seconds_a_step, ("cuda",), warmup_rounds=1)
    table, row = "the default preset on a GPU", f"`{name}`"
    report(table, row, "A step on the GPU", 1e3 * on_gpu, "ms")
    report(table, row, "A step on its host's CPU", 1e3 * seconds_a_step("cpu"), "ms")
