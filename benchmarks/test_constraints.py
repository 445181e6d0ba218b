"""The constraints that real models use, against the formula by hand, on 8 × 2²⁰ values."""

import ctypes
import os
import sys
from functools import partial

import pytest
import torch
import torch._inductor as inductor
from peak_memory import peak_megabytes, reset_peak
from torch.nn.functional import avg_pool2d

import pinnproj_fast as pp

HUGE_PAGES = "THP_MEM_ALLOC_ENABLE"
HAS_HUGE_PAGES = os.environ.get(HUGE_PAGES) == "1"
TABLE = "constraints" + ", huge pages for all" * HAS_HUGE_PAGES


def block_means(size, side=1024):
    def by_hand(u, means):
        blocks = u.view(8, side // size, size, side // size, size)
        return (blocks + (means - avg_pool2d(u, size))[:, :, None, :, None]).view(u.shape)

    def ours(u, means):
        return pp.project(u, means, dim=(1, 2), block=size, weight=1 / size**2)

    return ours, by_hand, torch.randn(8, side, side), torch.randn(8, side // size, side // size)


def sums_over(dim, *shape):
    def by_hand(u, totals):
        return u + (totals - u.sum(dim, keepdim=True)) / shape[dim]

    u = torch.randn(shape)
    totals = 1.0 if dim == 1 else torch.randn_like(u.sum(dim, keepdim=True))
    return partial(pp.project, dim=dim), by_hand, u, totals


def simplex(channels):
    def by_sorting(u, total):
        counts = torch.arange(1, channels + 1).view(-1, 1, 1)
        levels = (u.sort(1, descending=True).values.cumsum(1) - total) / counts
        return (u - levels.amax(1, keepdim=True)).clamp(min=0)

    u = torch.randn(8, channels, 512, 2048 // channels)
    return partial(pp.project, dim=1, lower=0), by_sorting, u, 1.0


def moments(count, velocities):
    v = torch.linspace(-4, 4, velocities)
    basis = torch.stack([v**k for k in range(count)])
    correction = torch.linalg.pinv(basis.double()).T.float()

    def by_hand(f, targets):
        return torch.addmm(f, targets - f @ basis.T, correction)

    f = torch.rand(2**23 // velocities, velocities)
    return partial(pp.project, basis=basis), by_hand, f, torch.rand_like(f) @ basis.T


def both_integrals(cells):
    def by_hand(u, means):
        near = u - u.mean(-1, keepdim=True)
        return near * ((2 - means**2) / near.square().mean(-1, keepdim=True)).sqrt() + means

    ours = partial(pp.project, quadratic=2.0, weight=1 / cells)
    return ours, by_hand, torch.randn(2**23 // cells, cells), torch.rand(2**23 // cells, 1)


def along_a_direction():
    room = torch.rand(1024, 1024)

    def by_hand(u, totals):
        return torch.addcmul(u, room, (totals - u.sum((1, 2), keepdim=True)) / room.sum())

    ours = partial(pp.project, dim=(1, 2), along=room)
    return ours, by_hand, torch.randn(8, 1024, 1024), torch.randn(8, 1, 1)


CASES = {
    "means of 2 × 2 blocks": (partial(block_means, 2), 3),
    "means of 4 × 4 blocks": (partial(block_means, 4), 3),
    "means of 3 × 3 blocks": (partial(block_means, 3, 1023), None),
    "means of 16 × 16 blocks": (partial(block_means, 16), None),
    "rows of 4 cells": (partial(sums_over, 2, 8, 2**18, 4), 2),
    "rows of 16 cells": (partial(sums_over, 2, 8, 2**16, 16), None),
    "rows of 200 cells": (partial(sums_over, 2, 8, 5243, 200), None),
    "rows of 16 cells, both integrals": (partial(both_integrals, 16), None),
    "four channels add up to one": (partial(sums_over, 1, 8, 4, 512, 512), 1.2),
    "the simplex over four channels": (partial(simplex, 4), 3),
    "the simplex over 16 channels": (partial(simplex, 16), None),
    "three moments over 64 velocities": (partial(moments, 3, 64), 1.5),
    "five moments over 512 velocities": (partial(moments, 5, 512), None),
    "a global sum, along a direction": (along_a_direction, None),
}


def fields_held(ours, u, targets):
    """The peak memory of both passes. The result and the gradient are two fields."""
    leaf, cotangent = u.clone().requires_grad_(), torch.ones_like(u)
    ctypes.CDLL(None).malloc_trim(0)
    reset_peak()
    before = peak_megabytes()
    torch.autograd.grad(ours(leaf, targets), leaf, cotangent)
    return 1e6 * (peak_megabytes() - before) / u.nbytes


@pytest.mark.parametrize("name", CASES)
def test_against_the_formula(race, report, name):
    torch.manual_seed(0)
    torch.compiler.reset()
    make, goal = CASES[name]
    ours, by_hand, u, targets = make()
    compiled, leaf = torch.compile(by_hand, dynamic=False), u.clone().requires_grad_()
    y, cotangent = ours(leaf, targets), torch.randn_like(u)
    torch.testing.assert_close(y, compiled(u, targets), rtol=1e-3, atol=1e-3)
    rivals = {
        "a copy": u.clone if HAS_HUGE_PAGES else partial(torch.empty_like(u).copy_, u),
        "eager": lambda: by_hand(u, targets),
        "compiled": lambda: compiled(u, targets),
        "backward": lambda: torch.autograd.grad(y, leaf, cotangent, retain_graph=True),
    }
    if "simplex" in name:
        rivals["entmax"] = partial(pytest.importorskip("entmax").sparsemax, u, 1)
    seconds, ratios = race(lambda: ours(u, targets), 11, **rivals)
    report(TABLE, name, "Forward", 1e3 * seconds, "ms")
    report(TABLE, name, "In copies", 1 / ratios["a copy"], "×")
    of_eager, of_compiled = (f"≥ {goal}", "") if not HAS_HUGE_PAGES else ("", "≥ 1")
    report(TABLE, name, "Faster than eager", ratios["eager"], "×", of_eager * bool(goal))
    report(TABLE, name, "Faster than compiled", ratios["compiled"], "×", of_compiled * bool(goal))
    report(TABLE, name, "Backward ÷ forward", ratios["backward"], "×", "≤ 2")
    if sys.platform == "linux" and not HAS_HUGE_PAGES:
        report(TABLE, name, "Fields held, both ways", fields_held(ours, u, targets), goal="≤ 2.1")
    if "entmax" in ratios:
        report(TABLE, name, "Faster than entmax", ratios["entmax"], "×", "≥ 1")


@pytest.mark.skipif(sys.platform != "linux" or HAS_HUGE_PAGES, reason="huge pages are Linux's")
def test_with_huge_pages_for_the_rivals_too(with_huge_pages):
    """Our results always ask for huge pages. Here torch's do too."""
    with_huge_pages(f"{__file__}::test_against_the_formula", runs=len(CASES))


def test_total_energy(race, report):
    """The channels are two winds, a temperature and a humidity, in units of their spread."""
    torch.manual_seed(0)
    u = torch.randn(8, 4, 512, 512)

    def energy(y):
        return (0.5 * (y[:, 0] ** 2 + y[:, 1] ** 2) + 3 * y[:, 2] + 2 * y[:, 3]).mean((1, 2))[
            :, None
        ]

    def by_hand():
        y = u
        for _ in range(2):
            value = energy(leaf := y.detach().requires_grad_())
            (slope,) = torch.autograd.grad(value.sum(), leaf)
            length = (targets - value.detach())[:, 0] / slope.square().sum((1, 2, 3))
            y = torch.addcmul(y, length.view(-1, 1, 1, 1), slope)
        return y

    targets = 1.02 * energy(u)
    ours = partial(pp.project_onto, functionals=energy, targets=targets, dim=(1, 2, 3))
    y, cotangent = ours(leaf := u.clone().requires_grad_()), torch.randn_like(u)
    torch.testing.assert_close(energy(y.double()), targets.double(), rtol=1e-6, atol=0)
    torch.testing.assert_close(ours(u, steps=2), by_hand())
    _, ratios = race(
        by_hand,
        7,
        nearest=lambda: ours(u),
        steps=lambda: ours(u, steps=2),
        backward=lambda: torch.autograd.grad(y, leaf, cotangent, retain_graph=True),
    )
    row, column = "`project_onto` a total energy", "Over the time by hand"
    report("by hand", row, column, ratios["nearest"], "×", "≤ 10")
    report("by hand", "its backward pass", column, ratios["backward"], "×")
    report("by hand", "the same with `steps=2`", column, ratios["steps"], "×")


def test_divergence_free(race, report):
    v = torch.randn(16, 2, 512, 512)
    waves = torch.meshgrid(torch.fft.fftfreq(512), torch.fft.rfftfreq(512), indexing="ij")
    waves = torch.stack(waves).where(torch.stack(waves).abs() < 0.5, 0.0)
    units = (waves / waves.norm(dim=0)).nan_to_num(0)

    def by_hand():
        spectrum = torch.fft.rfft2(v)
        return torch.fft.irfft2(spectrum - units * (units * spectrum).sum(1, keepdim=True))

    torch.testing.assert_close(pp.divergence_free(v), by_hand())
    ratios = race(by_hand, 9, ours=lambda: pp.divergence_free(v))[1]
    report(
        "by hand",
        "`divergence_free` on 16 × 2 × 512²",
        "Over the time by hand",
        ratios["ours"],
        "×",
    )


class Calling(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, u):
        return self.function(u)


def in_runtime(name, program, folder):
    if name == "`torch.export`":
        return program.module()
    if name == "AOTInductor":
        path = inductor.aoti_compile_and_package(program, package_path=str(folder / "a.pt2"))
        return inductor.aoti_load_package(path)
    runtime = pytest.importorskip("onnxruntime")
    options = runtime.SessionOptions()  # Threads that spin would slow the other session's turn.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    model = torch.onnx.export(program, dynamo=True, verbose=False).model_proto
    session = runtime.InferenceSession(model.SerializeToString(), options)
    return lambda u: torch.from_numpy(session.run(None, {"u": u.numpy()})[0])


@pytest.mark.parametrize("runtime", ["`torch.export`", "AOTInductor", "ONNX Runtime"])
def test_an_exported_program(race, report, tmp_path_factory, runtime):
    u, dim = torch.randn(2, 5, 96, 96, 96), (2, 3, 4)

    def by_hand(u):
        near = u - u.mean(dim, keepdim=True)
        return near * (1.75 / near.square().mean(dim, keepdim=True)).sqrt() + 0.5

    ours, theirs = (
        in_runtime(
            runtime, torch.export.export(Calling(x), (u,)), tmp_path_factory.mktemp("export")
        )
        for x in (partial(pp.project, linear=0.5, quadratic=2.0, dim=dim, weight=96**-3), by_hand)
    )
    torch.testing.assert_close(ours(u), by_hand(u.double()).float())
    ratios = race(lambda: theirs(u), 15, ours=lambda: ours(u))[1]
    row = f"both integrals on 2 × 5 × 96³, in {runtime}"
    report("by hand", row, "Over the time by hand", ratios["ours"], "×", "≤ 1.5")
