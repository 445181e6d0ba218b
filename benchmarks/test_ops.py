"""The projection ops against the formula as people write it, on a GPU too if there is one."""

import os
import subprocess
import sys
from statistics import geometric_mean

import oracle
import pytest
import torch

import pinnproj_fast as pp
from pinnproj_fast.selfcheck import SHAPES, plain_formula

LARGE = list(SHAPES)[2:]
# Our large results always ask for huge pages. With this variable, torch's do too.
HUGE_PAGES = "THP_MEM_ALLOC_ENABLE"

pytestmark = pytest.mark.parametrize("device", ["cpu", *["cuda"] * torch.cuda.is_available()])


class Case:
    """A field with its targets. Timed calls repeat, so that each turn takes milliseconds."""

    def __init__(self, shape, device, dtype=torch.float32, channels_last=False):
        torch.manual_seed(0)
        layout = torch.channels_last if channels_last else torch.contiguous_format
        self.u, self.cotangent = (
            torch.randn(shape, device=device).to(dtype, memory_format=layout) for _ in range(2)
        )
        self.u.requires_grad_()
        batch = shape[: 1 + channels_last]
        self.arguments = {
            "linear": torch.rand(batch, device=device),
            "quadratic": 2 + torch.rand(batch, device=device),
            "dim": tuple(range(len(batch), len(shape))),
            "weight": batch[-1] * (shape[0] if channels_last else 1) / self.u.numel(),
        }
        self.repeats = max(1, min(100, 20_000_000 // self.u.numel()))

    def check(self, function, epsilons=4, **changes):
        arguments, exact = self.arguments | changes, self.u.detach().double().requires_grad_()
        found, expected = function(self.u, **arguments), oracle.project(exact, **arguments)
        oracle.assert_near(found, expected, epsilons)
        (gradient,) = torch.autograd.grad(found, self.u, self.cotangent)
        (expected,) = torch.autograd.grad(expected, exact, self.cotangent.double())
        oracle.assert_near(gradient, expected, epsilons)

    def repeated(self, function):
        def run():
            for _ in range(self.repeats):
                function()

        return run

    def both_ways(self, function, **changes):
        arguments = self.arguments | changes
        return self.repeated(
            lambda: torch.autograd.grad(function(self.u, **arguments), self.u, self.cotangent)
        )

    def gigabytes_a_second(self, seconds, fields):
        """For the fields that must cross memory at least once."""
        return fields * self.u.nbytes * self.repeats / seconds / 1e9


@pytest.fixture(scope="module")
def gains():
    return {}


@pytest.mark.parametrize("name", SHAPES)
def test_forward_and_backward(race, report, gains, device, name):
    torch.compiler.reset()
    case, compiled = (
        Case(SHAPES[name], device),
        torch.compile(plain_formula, fullgraph=True, dynamic=False),
    )
    case.check(pp.project)
    case.check(compiled, epsilons=1000)
    field, spare = case.u.detach(), torch.empty_like(case.u)
    seconds, ratios = race(
        case.both_ways(pp.project),
        7,
        copy=case.repeated(lambda: spare.copy_(field)),
        eager=case.both_ways(plain_formula),
        layer_norm=case.both_ways(lambda u, **_: torch.layer_norm(u, u.shape[1:])),
        compiled=case.both_ways(compiled),
    )
    table = f"ops on {device}" + ", huge pages for all" * (os.environ.get(HUGE_PAGES) == "1")
    report(table, name, "Forward and backward", 1e3 * seconds / case.repeats, "ms")
    report(table, name, "In copies", 1 / ratios.pop("copy"), "×")
    for rival, ratio in ratios.items():
        report(table, name, f"Faster than {rival}", ratio, "×", "≥ 1.5" * (rival == "compiled"))
    so_far = gains.setdefault(device, [])
    so_far.append(ratios)
    if len(so_far) == len(SHAPES):
        for rival, goal in (("compiled", "≥ 2.5"), ("eager", "≥ 6")):
            mean = geometric_mean(ratios[rival] for ratios in so_far)
            report(table, "geometric mean", f"Faster than {rival}", mean, "×", goal)


@pytest.mark.skipif(sys.platform != "linux", reason="huge pages are Linux's")
def test_with_huge_pages_for_the_rivals_too(with_huge_pages, device):
    if device != "cpu":
        pytest.skip("a GPU has its own allocator")
    with_huge_pages(f"{__file__}::test_forward_and_backward", "-k=cpu", runs=len(SHAPES))


@pytest.mark.parametrize("name", LARGE)
def test_forward_into_out(race, report, device, name):
    case = Case(SHAPES[name], device)
    u, out = case.u.detach(), torch.empty_like(case.u)
    oracle.assert_near(
        pp.project(u, **case.arguments, out=out), oracle.project(u, **case.arguments)
    )
    forward = case.repeated(lambda: pp.project(u, **case.arguments, out=out))
    _, ratios = race(forward, 31, copy=case.repeated(lambda: out.copy_(u)))
    column = "Forward into `out`, in copies"
    report(f"copies on {device}", name, column, 1 / ratios["copy"], "×", "≤ 1.7")


VARIANTS = {
    "both": {},
    "linear": {"quadratic": None},
    "quadratic": {"linear": None},
    "weights by latitude": {"weight": torch.linspace(-1.5, 1.5, 512).cos()[:, None] / 512**2},
    "mask": {"mask": torch.arange(512**2).view(512, 512) % 7 > 1},
    "float64": {"dtype": torch.float64},
    "bfloat16": {"dtype": torch.bfloat16},
    "float16": {"dtype": torch.float16},
    "channels last": {"channels_last": True},
}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.full
def test_variants(race, report, device, name):
    changes = {k: v.to(device) if torch.is_tensor(v) else v for k, v in VARIANTS[name].items()}
    layout = {key: changes.pop(key) for key in ("dtype", "channels_last") if key in changes}
    case = Case(
        (4, 16, 512, 512) if "channels_last" in layout else (64, 512, 512), device, **layout
    )
    case.check(pp.project, 100 if name == "float64" else 4, **changes)
    yardstick = case.both_ways(lambda u, **_: torch.layer_norm(u, (512, 512)))
    seconds, ratios = race(case.both_ways(pp.project, **changes), 7, layer_norm=yardstick)
    table, fields = f"variants on {device}", 4 if name == "linear" else 5
    report(table, name, "Forward and backward", 1e3 * seconds / case.repeats, "ms")
    report(table, name, "Throughput", case.gigabytes_a_second(seconds, fields), "GB/s")
    report(table, name, "Faster than layer_norm", ratios["layer_norm"], "×")


MEASURED_PROGRAM = """
import sys, torch, pinnproj_fast as pp
from pinnproj_fast.selfcheck import SHAPES, plain_formula

def peak():
    if sys.argv[1] == "cuda":
        return torch.cuda.max_memory_allocated()
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])

def both_ways(u, cotangent, mask, weight):
    y = pp.project(u.requires_grad_(), 1.0, 9.0, dim=(1, 2, 3), weight=weight, mask=mask)
    return y, torch.autograd.grad(y, [u, weight][: 1 + weight.requires_grad], cotangent)

with torch.device(sys.argv[1]):
    weight, mask = torch.rand(256, 1), torch.ones(256, 256, 256, dtype=torch.bool)
    u, cotangent = torch.randn(2, 1, 256, 256, 256)
    if sys.argv[2] == "True":
        weight = weight.expand_as(u).clone().requires_grad_()
both_ways(u[:, :1], cotangent[:, :1], mask[:1], weight[:, :1])
before = peak()
y, _ = both_ways(u, cotangent, mask, weight)
added = (peak() - before) / u.nbytes
mass = (y.detach().double() * weight).sum()
print(added, mass.item())
"""


@pytest.mark.skipif(not os.path.exists("/proc/self/status"), reason="reads /proc")
@pytest.mark.parametrize("by_sample", [False, True])
def test_memory(benchmark, report, device, by_sample):
    command = [sys.executable, "-c", MEASURED_PROGRAM, device, str(by_sample)]
    fields, mass = map(float, benchmark.pedantic(subprocess.check_output, (command,)).split())
    assert mass == pytest.approx(1, rel=1e-4)
    assert fields < 3 + by_sample
    row = "1 × 256³, with weights and a mask" + ", and the gradient of a weight a cell" * by_sample
    report(
        f"ops' memory on {device}",
        row,
        "Added to the peak",
        fields,
        "fields",
        f"≤ {2.05 + by_sample}",
    )
