"""``derivatives`` against nested autograd."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import pinnproj_fast as pp
from pinnproj_fast.taylor import _derivatives, _fused

KDV = ["", "t", "x", "xxx"]


class Sine(nn.Module):
    def forward(self, z):
        return torch.sin(1.5 * z)


class Around(nn.Module):
    def __init__(self, function, inputs=2):
        super().__init__()
        self.net, self.function = network([inputs, 6, 5, 1]), function
        self.gain = nn.Parameter(torch.tensor(1.3, dtype=torch.float64))

    def forward(self, rows):
        return self.function(self, rows)


class Apart(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = network([2, 6, 1])

    def forward(self, t, x):
        return self.net(torch.cat([x, t], dim=1))


def network(widths, activation=nn.Tanh, bias=True):
    layers = [
        x
        for k in range(len(widths) - 1)
        for x in (nn.Linear(*widths[k : k + 2], bias), activation())
    ]
    return nn.Sequential(*layers[:-1]).double()


def nested(module, rows, orders, axes):
    def slope(u, axis):
        columns = u.reshape(len(u), -1).unbind(1)
        found = [
            torch.autograd.grad((x + 0 * rows.sum(1) ** 2).sum(), rows, create_graph=True)
            for x in columns
        ]
        return torch.stack([x[0][:, axis] for x in found], 1).reshape(u.shape)

    found = []
    for order in orders:
        found.append(module(rows))
        for letter in order:
            found[-1] = slope(found[-1], axes.index(letter))
    return found


def assert_agrees(module, rows, orders, axes, call=None, tolerance=1e-9):
    """In the values, and in the gradients of a loss by the rows and by the parameters."""
    rows, results = rows.requires_grad_(), []
    ours = pp.derivatives(module, rows, orders, axes=axes)
    for found in (ours, nested(call or module, rows, orders, axes)):
        loss = sum(((k + 1) * x).sin().sum() for k, x in enumerate(found)) + 0 * rows.sum()
        gradients = torch.autograd.grad(loss, [rows, *module.parameters()], materialize_grads=True)
        results.append([*found, *gradients])
    torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)


@pytest.fixture
def fused_calls(monkeypatch):
    """Those for derivatives. ``Conserving``'s sums ask for the value alone."""
    calls = []

    def counted(network, rows, orders):
        calls.extend([orders] * any(map(any, orders)))
        return _fused.fused(network, rows, orders)

    monkeypatch.setattr(_derivatives, "fused", counted)
    return calls


@settings(max_examples=120)
@given(
    axes=st.sampled_from(["x", "tx", "xyt", "txyz"]),
    hidden=st.lists(st.integers(1, 9) | st.just(130), max_size=3),
    outputs=st.integers(1, 3),
    activation=st.sampled_from([nn.Tanh, Sine]),
    has_bias=st.booleans(),
    count=st.integers(1, 70),
    data=st.data(),
)
def test_random_networks_and_orders(axes, hidden, outputs, activation, has_bias, count, data):
    torch.manual_seed(count)
    orders = data.draw(st.lists(st.text(axes, max_size=4), min_size=1, max_size=4))
    module = network([len(axes), *hidden, outputs], activation, has_bias)
    assert_agrees(module, torch.randn(count, len(axes), dtype=torch.float64), orders, axes)


LOW, HIGH = torch.tensor([[0.0, -2], [3, 5]]).double()
PLAIN = {
    "scaled inputs": lambda m, x: m.net(2.0 * (x - LOW) / (HIGH - LOW) - 1.0),
    "scaled output": lambda m, x: 3 - m.gain * m.net(x)[:, 0] / 2,
    "columns": lambda m, x: m.net(torch.stack([x[:, 1] - 2 * x[..., 0], -x[:, 0]], -1)).squeeze(-1),
    "matrices": lambda m, x: torch.tanh(m.gain * (x @ m.net[0].weight.T + m.net[0].bias)).view(
        len(x), -1
    ),
    "idle dropout": lambda m, x: m.net(nn.functional.dropout(x.double(), 0.5, False)),
}
OTHERS = {
    "built-in walls": lambda m, x: x[:, 1:] * (1 - x[:, 1:]) * m.net(x),
    "a skip": lambda m, x: m.net(x) + x[:, :1],
    "two activations": lambda m, x: m.net(x.sin()),
    "another activation": lambda m, x: nn.functional.gelu(m.net(x)),
    "a reciprocal": lambda m, x: 1 / (3 + m.net(x)),
    "in place": lambda m, x: m.net(x).mul_(2),
    "a branch": lambda m, x: m.net(x) * (2 if x.abs().max() > 0 else 1),
    "detached": lambda m, x: m.net(x.detach()),
    "a cast": lambda m, x: m.net(x).float().double(),
}


@pytest.mark.parametrize("name", PLAIN | OTHERS)
def test_a_module_is_known_by_what_it_computes(name, fused_calls):
    module, rows = Around((PLAIN | OTHERS)[name]), torch.rand(9, 2).double()
    assert_agrees(module, rows, [*KDV, "tx"], "tx", tolerance=1e-5 if name == "a cast" else 1e-9)
    assert len(fused_calls) == (name in PLAIN)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m[0].register_forward_hook(lambda _, __, z: z * z),
        lambda m: m.register_forward_pre_hook(lambda _, x: x[0].exp()),
        lambda m: setattr(m[1], "forward", torch.sigmoid),
        lambda m: nn.utils.parametrizations.weight_norm(m[0]),
        lambda m: m[0].bias.data.add_(1),
    ],
)
@pytest.mark.parametrize("is_wrapped", [False, True])
def test_a_change_after_the_first_call_is_not_passed_over(change, is_wrapped):
    module, rows = network([2, 5, 1]), torch.rand(9, 2).double()
    net = pp.Conserving(module, rows[:, 1:], 1 / 9, (0, 1), 0.5) if is_wrapped else module
    pp.derivatives(net, rows, KDV, axes="tx")
    change(module)
    assert_agrees(net, rows, KDV, "tx")


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("axes", ["tx", "xt"])
@pytest.mark.parametrize("names", [["linear"], ["quadratic"], ["linear", "quadratic"]], ids=str)
def test_through_conserving(names, training, axes, fused_calls):
    points = torch.linspace(0, 1, 40)[:, None]
    targets = {x: torch.cos if x == "linear" else lambda t: 2 + t * t for x in names}
    net = pp.Conserving(
        network([2, 8, 8, 2]), points, 1 / 40, (0, 1), **targets, time_column=axes.index("t")
    )
    assert_agrees(
        net.train(training), torch.rand(9, 2).double(), [*KDV, "tt", "txx"], axes, tolerance=1e-6
    )
    assert len(fused_calls) == 1


def test_columns_apart_and_no_time(fused_calls):
    module, rows = Apart(), torch.rand(9, 2).double()
    for net in (module, pp.Conserving(module, rows[:, 1:], 1 / 9, (0, 1), 0.5, 1.0)):
        assert_agrees(net, rows, KDV, "tx", lambda x, net=net: net(x[:, :1], x[:, 1:]), 1e-7)
    steady = pp.Conserving(network([2, 5, 1]), rows.detach(), 1 / 9, None, 0.5, 1.0)
    assert_agrees(steady, rows, ["", "xx", "xy"], "xy", tolerance=1e-7)
    assert len(fused_calls) == 3


def test_a_trained_model():
    problem = pp.Problem(
        "u_t = 0.1*u_xx", {"x": (0, 1)}, (0, 1), "1 + cos(pi*x)", "neumann", cells=32
    )
    model, rows = pp.train(problem, tolerance=1e-5).model, torch.rand(20, 2).double()
    with torch.no_grad():
        u_t, u_xx = pp.derivatives(model, rows, ["t", "xx"], axes="tx")
    exact = -(np.pi**2) * torch.exp(-0.1 * np.pi**2 * rows[:, 0]) * torch.cos(np.pi * rows[:, 1])
    torch.testing.assert_close([u_xx, 10 * u_t], [exact, exact], rtol=0, atol=2e-2)


def test_mixed_derivatives_in_float32_on_axes_of_unlike_units():
    module, rows = network([2, 8, 8, 1]), torch.rand(50, 2).double() * torch.tensor([1e4, 1e-3])
    module[0].weight.data *= torch.tensor([1e-4, 1e3])
    (exact,) = nested(module, rows.requires_grad_(), ["txx"], "tx")
    (found,) = pp.derivatives(copy.deepcopy(module).float(), rows.float(), ["txx"], axes="tx")
    assert (found - exact).abs().max() < 1e-4 * exact.abs().max()


def test_second_derivatives_by_the_parameters():
    module, rows = network([2, 3, 1]), torch.rand(4, 2).double().requires_grad_()

    def function(weight, rows):
        return pp.derivatives(lambda x: module[1:](x @ weight.T), rows, ["t", "xx"], axes="tx")

    assert torch.autograd.gradgradcheck(function, (module[0].weight, rows))


def test_shapes_high_orders_and_no_rows():
    module, rows = network([2, 4, 3]), torch.rand(5, 6, 2).double()
    assert [x.shape for x in pp.derivatives(module, rows, KDV, axes="tx")] == [(5, 6, 3)] * 4
    assert pp.derivatives(module, rows[:0], ["x"], axes="tx")[0].shape == (0, 6, 3)
    assert_agrees(module, rows[0], ["xxxxx"], "tx")


@pytest.mark.parametrize(
    ("orders", "axes", "message"),
    [
        ("xx", "tx", "Give a list"),
        (["u_x"], "tx", "letters in 'tx'"),
        (["x"], "xx", "different"),
        (["x"], "txy", "one letter"),
    ],
)
def test_mistakes_are_explained(orders, axes, message):
    with pytest.raises(pp.InputError, match=message):
        pp.derivatives(network([2, 1]), torch.rand(3, 2).double(), orders, axes=axes)
