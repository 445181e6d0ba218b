"""A user's own PINN: ``Conserving``, ``derivatives`` and the optimizers, at 4,000 points."""

import json
import runpy
import subprocess
import sys
from pathlib import Path
from statistics import median

import pytest
import torch
from torch import nn

import pinnproj_fast as pp

TUTORIAL = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "own_pinn.py"))
STEPS = 25  # One round holds one of Conserving's checks.
AFTER_EVAL = """
import json, torch, pinnproj_fast as pp
from peak_memory import peak_megabytes
from test_own_network import grid, network, heat_residual
net = pp.Conserving(network(3), grid(64, 2), 1 / 64**2, (0, 1), 0.5, 1.0).eval()
residual = heat_residual(net, torch.rand(10_000, 3, requires_grad=True))
print(json.dumps([bool(residual.isfinite().all()), peak_megabytes()]))
"""


def network(inputs, activation=nn.Tanh):
    hidden = [layer for _ in range(3) for layer in (nn.Linear(20, 20), activation())]
    return nn.Sequential(nn.Linear(inputs, 20), activation(), *hidden, nn.Linear(20, 1))


def grid(cells, dimensions):
    return torch.cartesian_prod(*[(torch.arange(cells) + 0.5) / cells] * dimensions).view(
        -1, dimensions
    )


def heat_residual(net, rows):
    slopes = torch.autograd.grad(net(rows).sum(), rows, create_graph=True)[0]
    curvatures = (
        torch.autograd.grad(slopes[:, k].sum(), rows, create_graph=True)[0][:, k]
        for k in range(1, rows.shape[1])
    )
    return slopes[:, 0] - 0.02 * sum(curvatures)


def pulse(rows):
    """It spreads as the heat equation's solution does."""
    variance, dimensions = 0.02 + 0.04 * rows[:, :1], rows.shape[1] - 1
    squares = (rows[:, 1:] - 0.5).square().sum(1, keepdim=True)
    return (0.02 / variance) ** (dimensions / 2) * (-squares / (2 * variance)).exp()


DOMAINS = {
    "256 points": lambda: grid(256, 1),
    "128² points": lambda: grid(128, 2),
    "a disc in those": lambda: (x := grid(128, 2))[(x - 0.5).norm(dim=1) < 0.5],
    "32³ points": lambda: grid(32, 3),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_conserving(race, report, name):
    """The network is first fitted to a pulse, since an untrained one needs hardly any nodes."""
    torch.manual_seed(0)
    points = DOMAINS[name]()
    bare, rows = network(points.shape[1] + 1), torch.rand(4600, points.shape[1] + 1)
    rows[:, 1:] = points[torch.randint(len(points), (4600,))]
    inside, start, walls = rows.split([4000, 400, 200])
    start[:, 0], optimizer = 0, torch.optim.Adam(bare.parameters(), 1e-2)
    for _ in range(1000):
        optimizer.zero_grad()
        (bare(rows) - pulse(rows)).square().mean().backward()
        optimizer.step()
    frames = torch.stack([nn.functional.pad(points, (1, 0), value=t) for t in (0, 0.3, 0.71, 1)])
    mass = pulse(frames[0]).mean().item()
    net = pp.Conserving(bare, points, 1 / len(points), (0, 1), mass)
    optimizer, inside = torch.optim.Adam(bare.parameters(), 1e-3), inside.clone().requires_grad_()

    def steps(model):
        for _ in range(STEPS):
            optimizer.zero_grad()
            misses = (
                heat_residual(model, inside),
                model(start) - pulse(start),
                model(walls) - pulse(walls),
            )
            sum(x.square().mean() for x in misses).backward(inputs=[*bare.parameters()])
            optimizer.step()

    seconds, ratios = race(lambda: steps(net), 5, bare=lambda: steps(bare))
    with torch.no_grad():
        u = net(frames).double()
    miss = ((u.mean(1) - mass).abs().max() / u.square().mean(1).sqrt().max()).item()
    assert miss < 1e-5
    goal = {"128² points": "≤ 2", "32³ points": "≤ 5"}.get(name, "")
    report("Conserving", name, "A step", 1e3 * seconds / STEPS, "ms")
    report("Conserving", name, "÷ the bare network's", 1 / ratios["bare"], "×", goal)
    report("Conserving", name, "Nodes in time × space", f"{net.time_nodes} × {net.space_nodes:,}")
    report("Conserving", name, "Error of ∫u", miss)


def test_memory_after_eval(benchmark, report):
    command, options = [sys.executable, "-c", AFTER_EVAL], {"cwd": Path(__file__).parent}
    is_finite, peak = json.loads(benchmark.pedantic(subprocess.check_output, (command,), options))
    assert is_finite
    row = "second derivatives at 10,000 points after `.eval()`, with 64² points"
    report("Conserving's memory", row, "Peak of the process", peak, "MB", "< 1000")


@pytest.mark.parametrize(
    ("name", "goal"),
    [("tanh", "≥ 6"), ("tanh, in `Conserving`", "≥ 4"), ("GELU, by autograd", "≥ 0.97")],
)
def test_derivatives(race, report, name, goal):
    torch.manual_seed(0)
    net, rows = network(2, nn.GELU if "GELU" in name else nn.Tanh), torch.rand(4000, 2)
    if "Conserving" in name:
        net = pp.Conserving(net, grid(256, 1), 1 / 256, (0, 1), 0.5, 1.0)
    parameters, rows = [*net.parameters()], rows.requires_grad_()

    def gradient(derivatives):
        parameters[0].data.mul_(1 + 1e-6)  # Each evaluation is a new step, as in training.
        u, u_t, u_x, u_xxx = derivatives(net, rows)
        return torch.autograd.grad((u_t + u * u_x + 0.0025 * u_xxx).square().mean(), parameters)[0]

    def ours(net, rows):
        return pp.derivatives(net, rows.detach(), ["", "t", "x", "xxx"], axes="tx")

    theirs = TUTORIAL["by_autograd"]
    seconds, ratios = race(
        lambda: [gradient(ours) for _ in range(STEPS)],
        9,
        autograd=lambda: [gradient(theirs) for _ in range(STEPS)],
    )
    found, expected = gradient(ours), gradient(theirs)
    assert (found - expected).norm() < 2e-3 * expected.norm()
    report("derivatives", name, "Loss and gradient", 1e3 * seconds / STEPS, "ms")
    report("derivatives", name, "Faster than nested autograd", ratios["autograd"], "×", goal)


@pytest.mark.full
def test_the_tutorial(benchmark, report):
    """Each figure is the median over three seeds, but the drift is the worst."""

    def run(stage, seed):
        course = TUTORIAL["train"](stage, 1500, seed)
        return [(seconds, loss, *TUTORIAL["error_and_drift"](net)) for net, seconds, loss in course]

    def gain(course, plain):
        goal = min(error for _, _, error, _ in plain)
        ours, theirs = (next((x[0] for x in c if x[2] <= goal), None) for c in (course, plain))
        return theirs / ours if ours else 0.0

    for stage in range(4):  # The imports and the kernels' loading are not timed.
        next(TUTORIAL["train"](stage, 1))
    seeds = benchmark.pedantic(lambda: [[run(k, seed) for k in range(4)] for seed in range(3)])
    for k, label in enumerate(TUTORIAL["STAGES"]):
        seconds, losses, errors, drifts = zip(*(courses[k][-1] for courses in seeds), strict=True)
        report("own PINN", label, "Time", median(seconds), "s")
        report("own PINN", label, "Loss", median(losses))
        report("own PINN", label, "Error u", median(errors))
        report("own PINN", label, "Drift", max(drifts), goal="≤ 1e-5" * (k == 3))
        sooner = median(gain(courses[k], courses[0]) for courses in seeds)
        report(
            "own PINN", label, "Reaches the first error sooner by", sooner, "×", "≥ 20" * (k == 3)
        )
    lower = median(courses[1][-1][1] / courses[2][-1][1] for courses in seeds)
    report("optimizers", "Broyden against torch's L-BFGS", "Lower loss by", lower, "×", "≥ 100")
