"""The network kernel alone, against nested autograd in float64."""

import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pinnproj_fast._extension import native
from pinnproj_fast.equations._functions import FUNCTIONS
from pinnproj_fast.loss._tape import Tape


def network(theta, widths, values, activation):
    for depth, (i, o) in enumerate(pairwise(widths)):
        weight, bias, theta = theta.split([o * i, o, len(theta) - o * i - o])
        values = weight.view(o, i) @ (activation(values) if depth else values) + bias[:, None]
    return values


def coefficients(theta, widths, points, direction, order, activation):
    """Taylor coefficients 1 to ``order`` along the direction, each outputs × points."""
    step = torch.zeros(points.shape[1], dtype=torch.float64, requires_grad=True)
    current, found = network(theta, widths, points + direction[:, None] * step, activation), []
    for k in range(1, order + 1):
        rows = [row.sum() + (0 * step**5).sum() for row in current]
        current = torch.stack([torch.autograd.grad(r, step, create_graph=True)[0] for r in rows])
        found.append(current / math.factorial(k))
    return found


def term_of(tape, result, points, count, dtype):
    steps, columns, _ = tape.finish(result)
    table = np.array([column.numpy() for column in columns], dtype).reshape(-1, count)
    return native.Term(points, steps, table, np.zeros(count, dtype))


@settings(max_examples=50)
@given(
    inputs=st.integers(1, 4),
    hidden=st.lists(st.sampled_from([1, 2, 3, 7, 20, 33, 128]), max_size=4),
    outputs=st.integers(1, 3),
    chains=st.lists(
        st.sampled_from([(1, 0), (2, 0), (3, 0), (4, 0), (1, 2), (2, -1), (3, 3)]), max_size=3
    ),
    count=st.sampled_from([1, 5, 47, 48, 49, 1000]),
    threads=st.integers(1, 3),
    activation=st.sampled_from([torch.tanh, torch.sin]),
)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-5), ("float64", 1e-12)])
def test_series_and_gradient(
    instruction_set, dtype, tolerance, inputs, hidden, outputs, chains, count, threads, activation
):
    torch.manual_seed(count)
    widths = [inputs, *hidden, outputs]
    parts = [torch.randn((i + 1) * o) / math.sqrt(i + 1) for i, o in pairwise(widths)]
    theta, points = torch.cat(parts).double().requires_grad_(), torch.randn(inputs, count).double()
    series, expected, merged = [points], [network(theta, widths, points, activation)], []
    for order, weight in chains:
        direction = torch.randn(inputs).double()
        found = coefficients(theta, widths, points, direction, order + bool(weight), activation)
        series += [direction[:, None].expand_as(points), *[0 * points] * (order - 1)]
        expected += found[:order]
        merged += [weight * found[order]] if weight else []
    if merged:
        series, expected = [*series, 0 * points], [*expected, sum(merged)]
    expected = torch.stack(expected)

    kernel = native.Network(widths, dtype == "float64", activation is torch.sin)
    batch = native.Points(torch.stack(series).numpy().astype(dtype), chains, bool(merged))
    found = kernel.forward(theta.detach().numpy(), batch, threads)
    exact = expected.detach().numpy()
    np.testing.assert_allclose(found, exact, rtol=0, atol=tolerance * abs(exact).max())

    tape, cotangents = Tape(), torch.randn_like(expected).flatten(0, 1)
    total = sum(row * tape.emit("output", k) for k, row in enumerate(cotangents))
    term = term_of(tape, total, batch, count, dtype)
    _, gradient = kernel.loss(theta.detach().numpy(), [term], None, threads)
    exact = torch.autograd.grad(expected.flatten(0, 1), theta, cotangents)[0].numpy()
    np.testing.assert_allclose(gradient, exact, rtol=0, atol=tolerance * abs(exact).max())


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_tanh_is_right_to_a_few_ulps_everywhere(instruction_set, dtype):
    sizes = np.concatenate([np.geomspace(1e-30, 1e30, 3001), np.linspace(0, 25, 50_001), [np.inf]])
    x = np.concatenate([sizes, -sizes, [np.nan]]).astype(dtype)
    kernel = native.Network([1, 1, 1], dtype == "float64")
    found = kernel.forward(np.array([1.0, 0, 1, 0]), native.Points(x[None, None], [], False), 1)
    np.testing.assert_allclose(
        found.ravel(), np.tanh(x.astype(float)), rtol=3 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize(("dtype", "largest"), [("float32", 1e3), ("float64", 1e5)])
def test_the_sine_and_its_slope_are_right_to_a_few_ulps_of_one(instruction_set, dtype, largest):
    sizes = np.concatenate([np.geomspace(1e-30, largest, 3001), np.linspace(0, 50, 50_001)])
    x = np.concatenate([sizes, -sizes, [np.nan]]).astype(dtype)
    kernel = native.Network([1, 1, 1], dtype == "float64", is_sine=True)
    series = native.Points(np.stack([x, np.ones_like(x)])[:, None], [(1, 0.0)], False)
    found = kernel.forward(np.array([1.0, 0, 1, 0]), series, 1)[:, 0]
    expected = [np.sin(x.astype(float)), np.cos(x.astype(float))]
    np.testing.assert_allclose(found, expected, rtol=0, atol=3 * np.finfo(dtype).eps)


FORMULAS = FUNCTIONS | {
    "tan": lambda u: FUNCTIONS["tan"](u / 2),  # Away from its pole, which magnifies rounding.
    **{name: lambda u, f=FUNCTIONS[name]: f(u / 2 - 0.6) for name in ("asin", "acos", "atanh")},
    **{name: lambda u, f=FUNCTIONS[name]: f(u - 1, 1.5 - u) for name in ("atan2", "max", "min")},
    "acosh": lambda u: FUNCTIONS["acosh"](u + 1),
    "arithmetic": lambda u: (2 - u) / (u + 1) - 3 / u * -u + (+u),
    "whole powers": lambda u: (u - 1) ** 5 + (u - 9) ** -2 + u**0,
    "other powers": lambda u: u**1.5 + 2**u + u**u,
    "folded to zero": lambda u: torch.cos(0 * u) + (u * 0 + 2) ** -1,
    "kink": lambda u: torch.abs(u - 1),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_each_instruction_and_its_adjoint(instruction_set, name):
    x = torch.linspace(0.1, 2, 53, dtype=torch.float64)
    theta = torch.tensor([0.9, 0.2], dtype=torch.float64, requires_grad=True)

    def formula(u):
        return (x - FORMULAS[name](u)) * x + x / u + x**u

    tape, points = Tape(), native.Points(x.numpy()[None, None], [], False)
    term = term_of(tape, formula(tape.emit("output")), points, len(x), "float64")
    value, gradient = native.Network([1, 1], True).loss(theta.detach().numpy(), [term], None, 2)
    expected = formula(theta[0] * x + theta[1]).sum()
    assert value == pytest.approx(expected.item(), rel=1e-13)
    np.testing.assert_allclose(gradient, torch.autograd.grad(expected, theta)[0], rtol=1e-12)


def test_sizes_that_do_not_fit_are_refused():
    kernel, inputs = native.Network([2, 3, 1], False), np.zeros((1, 2, 5), "float32")
    with pytest.raises(ValueError, match="parameters"):
        kernel.forward(np.zeros(12), native.Points(inputs, [], False), 1)
    with pytest.raises(ValueError, match="precision"):
        kernel.forward(np.zeros(13), native.Points(inputs.astype(float), [], False), 1)
    with pytest.raises(ValueError, match="channels"):
        native.Points(inputs, [(2, 0.0)], False)
