"""``Conserving`` against the paper's way: a whole grid for each point."""

import copy
import io
from pathlib import Path

import numpy as np
import oracle
import pytest
import torch
from torch import nn

import pinnproj_fast as pp

NODES, WEIGHTS = (torch.tensor(x) for x in np.polynomial.legendre.leggauss(12))


def network(inputs=2, outputs=1):
    return nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, outputs)).double()


def wrap(module, **options):
    return pp.Conserving(module, NODES[:, None], WEIGHTS, (0, 1), **options)


def by_grid(module, rows, **targets):
    t, x = rows[:, :1], torch.cat([NODES.expand(len(rows), -1), rows[:, 1:]], dim=1)
    u = module(torch.stack([t.expand_as(x), x], dim=-1))[..., 0]
    wanted = {name: c(t[:, 0]) if callable(c) else c for name, c in targets.items()}
    return oracle.project(u, **wanted, weight=torch.cat([WEIGHTS, torch.zeros(1)]))[:, -1:]


def frames(net, times):
    return net(torch.cartesian_prod(times.double(), NODES)).reshape(len(times), len(NODES), -1)


@pytest.mark.parametrize("training", [True, False])
def test_values_and_derivatives_are_the_projected_functions(pick, training):
    module, rows = network(), torch.rand(9, 2).double().requires_grad_()
    rows.data[:3, 0] = torch.tensor([0, 0, 1])
    targets = pick(torch.cos, lambda t: 2 + t * t)

    def derivatives(function):
        found = [function(rows)]
        for _ in range(2):
            found += torch.autograd.grad(found[-1][:, 0].sum(), rows, create_graph=True)
        return *found, *torch.autograd.grad(sum(x.square().sum() for x in found), module[0].weight)

    net = wrap(module, **targets, tolerance=1e-12).train(training)
    expected = derivatives(lambda at: by_grid(module, at, **targets))
    torch.testing.assert_close(derivatives(net), expected, rtol=1e-6, atol=1e-6)
    hessian = torch.vmap(torch.func.jacfwd(torch.func.jacfwd(net)))(rows)
    torch.testing.assert_close(hessian[:, 0, 0], expected[2], rtol=1e-6, atol=1e-6)


def test_each_output_has_its_own_targets_in_float32():
    module, (x, y) = network(3, 3).float(), torch.rand(2, 500)
    points, mass = torch.stack([x, x * y], dim=1), nn.Parameter(torch.tensor(0.25))  # A triangle.
    net = pp.Conserving(
        module, points, x / 500, (0, 5), [mass, None, torch.sin], [None, None, 3.0], time_column=-1
    )
    rows = torch.cat([points, torch.full((500, 1), 7.0)], dim=1)
    u = net.eval()(rows)
    linear, quadratic = oracle.integrals(u, (0,), x / 500)
    assert [linear[0].item(), linear[2].item(), quadratic[2].item()] == pytest.approx(
        [0.25, np.sin(7), 3], rel=1e-6
    )
    assert torch.equal(u[:, 1], module(rows)[:, 1])
    assert torch.autograd.grad(linear[0], mass)[0].item() == pytest.approx(1)


def test_nodes_are_added_as_the_network_changes_and_are_saved():
    net, times = wrap(network(), linear=1.0), torch.linspace(0, 1, 77)
    frames(net, times)
    before = net.time_nodes
    net.module[0].weight.data[:, 0] *= 30
    for _ in range(25):
        u = frames(net, times)
    assert net.time_nodes > before
    assert (u[..., 0] @ WEIGHTS - 1).abs().max() < 3e-5
    torch.save(net.state_dict(), file := io.BytesIO())
    loaded = wrap(network(), linear=0.0)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(frames(loaded, times), u)
    assert torch.equal(frames(copy.deepcopy(net), times), u)


def test_a_state_of_version_1_loads():
    stored = torch.load(
        Path(__file__).parents[1] / "fixtures" / "conserving_v1.pt", weights_only=True
    )
    net = wrap(network(), linear=0.0, quadratic=0.0)
    net.load_state_dict(stored["state"])
    torch.testing.assert_close(frames(net, torch.tensor([0.3])), stored["frames"])


def test_a_target_that_no_nodes_can_follow_is_announced():
    with pytest.warns(RuntimeWarning, match="nodes in time leave an error"):
        frames(wrap(network(), linear=lambda t: (t - 0.4).sign()), torch.zeros(1))


@pytest.mark.parametrize("pin", [True, False])
def test_the_pin_holds_the_scale_against_weight_decay(pin):
    net, rows = wrap(network(), linear=0.0, quadratic=1.0, pin=pin), torch.rand(64, 2).double()
    rows[:, 1] = 2 * rows[:, 1] - 1
    optimizer = torch.optim.AdamW(net.parameters(), 1e-2, weight_decay=1.5)
    before = frames(net.module, torch.zeros(1)).std()
    for _ in range(400):
        optimizer.zero_grad()
        (net(rows)[:, 0] - 1.5**0.5 * rows[:, 1]).square().mean().backward()
        optimizer.step()
    assert (frames(net.module, torch.zeros(1)).std() > before / 8) == pin


def test_lbfgs_fits_through_it():
    net, rows = wrap(network(), linear=2.0), torch.rand(100, 2).double()
    rows[:, 1] = 2 * rows[:, 1] - 1
    optimizer = torch.optim.LBFGS(net.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (net(rows)[:, 0] - 1 - rows[:, 0] * rows[:, 1]).square().mean()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert closure() < 1e-5


def test_under_torch_compile():
    net, rows = wrap(network(), linear=1.0, quadratic=2.0), torch.rand(5, 2).double()
    found = torch.compile(net, backend="eager")(rows)
    torch.testing.assert_close(
        found, by_grid(net.module, rows, linear=1.0, quadratic=2.0), rtol=0, atol=1e-4
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"points": NODES}, r"x\[:, None\]"),
        ({"points": torch.rand(12, 2)}, "2 coordinate"),
        ({"weight": -WEIGHTS}, "not negative"),
        ({"weight": 0.0}, "positive volume"),
        ({"time": (1, 1)}, "later last"),
        ({"time": (0, 0.1)}, "Widen it"),
        ({"time_column": 2}, "2 columns"),
        ({"linear": None}, "nothing to conserve"),
        ({"linear": [1.0, 2.0]}, "has 1 outputs"),
        ({"linear": torch.ones(3)}, "one for each output"),
        ({"linear": "t"}, "finite real"),
        ({"linear": lambda t: t.numpy()}, "torch's functions"),
        ({"quadratic": 0.1}, "No field meets"),
        ({"quadratic": 9.0, "points": torch.zeros(12, 1)}, "varies over the points"),
    ],
)
def test_bad_input_is_explained(changes, message):
    given = {"points": NODES[:, None], "weight": WEIGHTS, "time": (0, 1), "linear": 1.0} | changes
    with pytest.raises((pp.InputError, TypeError), match=message):
        pp.Conserving(network(), **given)(torch.full((3, 2), 0.5).double())


def test_a_module_with_a_weight_of_its_own():
    layer, points = torch.nn.Linear(2, 1), torch.linspace(0, 1, 8)[:, None]
    net = pp.Conserving(layer, points, 1 / 8, (0, 1), linear=3.0)
    rows = torch.cat([torch.full_like(points, 0.4), points], dim=1)
    assert net(rows).mean().item() == pytest.approx(3, rel=1e-5)
