"""The ops as real models call them. Run with ``THP_MEM_ALLOC_ENABLE=1`` to give all huge pages."""

import os

import oracle
import pytest
import torch

import pinnproj_fast as pp

pytestmark = pytest.mark.full

HAS_HUGE_PAGES = os.environ.get("THP_MEM_ALLOC_ENABLE") == "1"
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(autouse=True)
def _fresh():
    torch.manual_seed(0)
    torch.compiler.reset()


def both_ways(function, *inputs):
    cotangent = torch.randn_like(inputs[0])
    return lambda: torch.autograd.grad(function(*inputs), inputs, cotangent)


@pytest.mark.parametrize("is_trained", [False, True])
def test_weights_for_each_sample(race, report, is_trained):
    u = torch.randn(64, 512, 512, device=DEVICE, requires_grad=True)
    weight = (torch.rand_like(u) / 512**2).requires_grad_(is_trained)

    def project(u, weight=weight):
        return pp.project(u, 0.5, 2.0, dim=(1, 2), weight=weight)

    oracle.assert_near(project(u)[:2], oracle.project(u[:2], 0.5, 2.0, (1, 2), weight[:2]))
    uniform = both_ways(lambda u: project(u, 1 / 512**2), u)
    seconds, ratios = race(both_ways(project, u, *[weight] * is_trained), 11, uniform=uniform)
    table, row = f"weights by sample on {DEVICE}", "with their gradient" if is_trained else "fixed"
    report(table, row, "Forward and backward", 1e3 * seconds, "ms")
    report(table, row, "Over one cell volume", 1 / ratios["uniform"], "×", "≤ 2.2")


def against_the_formula(race, report, row, ours, formula, u):
    compiled = torch.compile(formula, fullgraph=True, dynamic=False)
    oracle.assert_near(ours(u), formula(u.double()))
    rivals = {"eager": both_ways(formula, u), "compiled": both_ways(compiled, u)}
    seconds, ratios = race(both_ways(ours, u), 9, **rivals)
    table = f"factors and indices on {DEVICE}" + ", huge pages for all" * HAS_HUGE_PAGES
    report(table, row, "Forward and backward", 1e3 * seconds, "ms")
    for rival, ratio in ratios.items():
        report(table, row, f"Faster than {rival}", ratio, "×", "≥ 1")


@pytest.mark.parametrize("shape", [(16, 256, 256), (64, 512, 512)], ids=str)
def test_a_factor(race, report, shape):
    rain = torch.randn(shape, device=DEVICE).relu().requires_grad_()
    total = 1 + torch.rand(shape[0], 1, 1, device=DEVICE)
    against_the_formula(
        race,
        report,
        f"a factor, {shape[0]} × {shape[1]}²",
        lambda u: pp.project(u, total, dim=(1, 2), correction="scale"),
        lambda u: u * (total / u.sum((1, 2), keepdim=True)),
        rain,
    )


@pytest.mark.parametrize("order", ["sorted", "shuffled"])
@pytest.mark.parametrize(("nodes", "channels"), [(50_000, 4), (4_000_000, 1), (1_000_000, 8)])
def test_an_index(race, report, nodes, channels, order):
    index = torch.multinomial(0.2 + torch.rand(32), nodes, replacement=True).to(DEVICE)
    index = index.sort().values if order == "sorted" else index
    u = torch.randn(nodes, channels, device=DEVICE, requires_grad=True)
    weight, total = torch.rand(nodes, device=DEVICE), torch.rand(32, channels, device=DEVICE)

    def by_index_add(u):
        w = weight.to(u.dtype)
        found = u.new_zeros(32, channels).index_add(0, index, w[:, None] * u)
        volume = u.new_zeros(32).index_add(0, index, w)
        return u + ((total - found) / volume[:, None]).index_select(0, index)

    def ours(u):
        return pp.project(u, total, dim=0, weight=weight, index=index)

    against_the_formula(
        race, report, f"{nodes:,} nodes × {channels}, {order}", ours, by_index_add, u
    )


@pytest.mark.parametrize("width", [20, 64])
def test_a_step_through_conserving(race, report, width):
    """Burgers' residual at 10,000 points, with Adam. The rounds include the checks of the nodes."""
    layers = [
        x for n in (2, width, width, width) for x in (torch.nn.Linear(n, width), torch.nn.Tanh())
    ]
    bare, x = (
        torch.nn.Sequential(*layers, torch.nn.Linear(width, 1)),
        (torch.arange(256) + 0.5) / 256,
    )
    net = pp.Conserving(bare, x[:, None], 1 / 256, (0, 1), linear=0.5, quadratic=1.0).to(DEVICE)
    rows = torch.rand(10_000, 2, device=DEVICE, requires_grad=True)
    optimizer = torch.optim.Adam(bare.parameters(), 1e-5)

    def steps(model):
        for _ in range(25):
            u = model(rows)[:, 0]
            u_t, u_x = torch.autograd.grad(u.sum(), rows, create_graph=True)[0].unbind(1)
            u_xx = torch.autograd.grad(u_x.sum(), rows, create_graph=True)[0][:, 1]
            optimizer.zero_grad()
            (u_t + u * u_x - 0.01 * u_xx).square().mean().backward(inputs=list(bare.parameters()))
            optimizer.step()

    seconds, ratios = race(lambda: steps(net), 3, bare=lambda: steps(bare))
    u = net.eval()(torch.cartesian_prod(torch.rand(50), x).to(DEVICE)).detach().reshape(50, -1)
    linear, quadratic = oracle.integrals(u, weight=1 / 256)
    miss = max((linear / 0.5 - 1).abs().max().item(), (quadratic - 1).abs().max().item())
    assert miss <= 1e-6
    table, row = f"Conserving on {DEVICE}", f"4 × {width}"
    report(table, row, "Step", 1e3 * seconds / 25, "ms")
    report(table, row, "Over the bare network", 1 / ratios["bare"], "×", "≤ 1.5")
    report(table, row, "Nodes", net.time_nodes)
    report(table, row, "Integrals' error after `.eval()`", miss, goal="≤ 1e-6")
