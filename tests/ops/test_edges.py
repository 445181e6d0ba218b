"""Flat rows, extreme sizes, NaN, impossible requests, ``out=`` and NumPy."""

import subprocess
import sys

import numpy as np
import oracle
import pytest
import torch
from oracle import assert_near

import pinnproj_fast as pp


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64], ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_flat_row_meets_its_targets_the_same_way_on_every_back_end(
    backend, pick, dtype, weighted
):
    u, cells = torch.randn(5, 3, 7, dtype=dtype).transpose(0, 1).mT, {"dim": (0, 2), "weight": 0.3}
    u[:, 1], u[:, 2], u[:, 4] = 0.0, 0.1, -3e7
    if weighted:
        cells |= {"weight": torch.rand(3, 5), "mask": torch.rand(3, 5) > 0.3}
        u.transpose(0, 1)[:, ~cells["mask"]] = 77.0
    targets = pick(
        *(torch.full((7,), c, dtype=torch.float64, requires_grad=True) for c in (1.5, 9.0))
    )
    inputs, cotangent = [u.requires_grad_(), *targets.values()], torch.randn_like(u)
    y, plain = (pp.project(u, **targets, **cells, backend=name) for name in (backend, "torch"))
    found = dict(zip(("linear", "quadratic"), oracle.integrals(y, **cells), strict=True))
    for name, target in targets.items():
        assert (found[name] - target).abs().max() < 1e-5
    torch.testing.assert_close(y, plain)
    gradients, expected = (torch.autograd.grad(x, inputs, cotangent) for x in (y, plain))
    assert all(gradient.isfinite().all() for gradient in gradients)
    torch.testing.assert_close(gradients, expected, rtol=1e-4, atol=1e-5)


def test_a_layer_that_starts_from_zero_learns(backend, pick):
    x = torch.linspace(0, 6, 32)
    features, wanted = torch.stack([x.sin(), x.cos(), x**0]), 1 + (x + 1).sin()
    layer = torch.zeros(3, requires_grad=True)
    optimizer, targets = torch.optim.SGD([layer], lr=0.5), pick(*oracle.integrals(wanted))
    for _ in range(40):
        optimizer.zero_grad()
        loss = (pp.project(layer @ features, **targets, backend=backend) - wanted).square().mean()
        loss.backward()
        optimizer.step()
    assert loss < 1e-2


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(
    ("linear", "quadratic", "value"), [(3.0, 0.9, 0.3), (3.0, 0.8999999, 0.3), (None, 0.0, 0.0)]
)
def test_targets_that_leave_one_field_give_it_with_finite_gradients(
    backend, flat, linear, quadratic, value
):
    u = (torch.zeros(10) if flat else torch.randn(10)).requires_grad_()
    target = torch.tensor(quadratic, dtype=torch.float64, requires_grad=True)
    y = pp.project(u, linear, target, backend=backend)
    torch.testing.assert_close(y, torch.full((10,), value))
    assert all(g.isfinite().all() for g in torch.autograd.grad(y, [u, target], torch.randn(10)))


@pytest.mark.parametrize(
    ("dtype", "size", "result"),
    [(torch.float32, a, b) for a, b in [(1e-25, 1e-25), (1e25, 1e25), (1e-25, 1), (1e25, 1)]]
    + [(torch.float16, 300, 300)],
)
def test_extreme_sizes(backend, pick, dtype, size, result):
    u = (size * (torch.randn(2, 5000) + 1)).to(dtype).requires_grad_()
    targets, exact = pick(2000.0 * result, 9000.0 * result**2), u.detach().double().requires_grad_()
    y, expected = pp.project(u, **targets, backend=backend), oracle.project(exact, **targets)
    assert_near(y, expected)
    cotangent = torch.randn_like(y)
    assert_near(
        *torch.autograd.grad(y, u, cotangent),
        *torch.autograd.grad(expected, exact, cotangent.double()),
    )
    torch.testing.assert_close(
        pp.integrals(u, backend=backend), oracle.integrals(u), rtol=1e-6, atol=0
    )


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("cell", [0, 20])
@pytest.mark.parametrize("interleaved", [False, True])
def test_a_nan_spoils_its_own_row_only(backend, pick, bad, cell, interleaved):
    u = torch.randn(40, 4).T if interleaved else torch.randn(4, 40)
    targets = pick(torch.ones(4), torch.full((4,), 5.0))
    expected = oracle.project(u, **targets)
    next(iter(targets.values()))[3] = torch.nan
    u[1, cell] = bad
    y = pp.project(u.requires_grad_(), **targets, backend=backend)
    assert_near(y[::2], expected[::2])
    assert not y[1::2].isfinite().any()
    assert torch.autograd.grad(y, u, torch.randn_like(y))[0][::2].isfinite().all()


def test_squares_beyond_float64_give_nan_and_not_a_wrong_field(backend):
    u = 1e200 * torch.randn(9, dtype=torch.float64)
    assert pp.project(u, 1.0, 5.0, backend=backend).isnan().all()
    assert pp.project(u, quadratic=5.0, backend=backend).isnan().all()


@pytest.mark.cpu_only
def test_empty_batches_and_rows(backend):
    u = torch.zeros(0, 3, 5, requires_grad=True)
    pp.project(u, torch.zeros(3), 1.0, backend=backend).sum().backward()
    assert u.grad.shape == u.shape
    assert pp.integrals(u, backend=backend)[1].shape == (0, 3)
    assert pp.integrals(u, dim=0, backend=backend)[0].tolist() == [[0] * 5] * 3
    with pytest.raises(pp.InputError, match="positive volume"):
        pp.project(u, 1.0, dim=0, backend=backend)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"linear": [1.0, 6.0], "quadratic": 8.5}, "linear = 6 on a volume V = 4 needs 9.*8.5"),
        ({"quadratic": [1.0, -2.5]}, "it is -2.5"),
        ({"linear": 1.0, "weight": [1, -0.5, 1, 1]}, "one is -0.5"),
        ({"linear": 1.0, "weight": -0.5}, "one is -0.5"),
        ({"linear": 1.0, "weight": [1, np.nan, 1, 1]}, "one is nan"),
        ({"linear": 1.0, "weight": 0.0}, "volume, but it is 0"),
        ({"linear": 1.0, "mask": [False] * 4}, "volume, but it is 0"),
        ({"linear": 1.0, "quadratic": 2.0, "weight": [0, 1, 0, 0]}, "Only one cell"),
        ({}, "nothing to project"),
        ({"linear": torch.ones(4)}, r"\(4,\), which does not broadcast to \(2,\)"),
        ({"linear": torch.ones(2, 2)}, "does not broadcast"),
        ({"linear": 1.0, "weight": torch.ones(3, 4)}, r"does not broadcast to \(4,\)"),
        ({"linear": 1.0, "dim": 2}, "dim is 2"),
        ({"linear": 1.0, "dim": (1, -1)}, "each once"),
        ({"linear": 1.0, "dim": ()}, "one or more"),
    ],
)
@pytest.mark.cpu_only
def test_an_impossible_request_names_its_values_and_writes_nothing(backend, arguments, message):
    u = torch.randn(2, 4)
    before = u.clone()
    with pytest.raises(pp.InputError, match=message):
        pp.project(u, **arguments, out=u, backend=backend)
    assert torch.equal(u, before)


@pytest.mark.cpu_only
def test_integrals_refuse_a_negative_weight_unless_it_is_masked(backend):
    u, weight = torch.ones(3), torch.tensor([2.0, -1.0, torch.nan])
    with pytest.raises(pp.InputError, match="one is -1"):
        pp.integrals(u, weight=weight, backend=backend)
    assert pp.integrals(u, weight=weight, mask=weight > 0, backend=backend) == (2, 2)


@pytest.mark.parametrize(
    "arguments",
    [
        {"u": [1.0, 2.0]},
        {"u": torch.arange(3)},
        {"u": np.ma.zeros(3)},
        {"u": torch.ones(3).to_sparse()},
        {"linear": 1j},
        {"linear": "1"},
        {"mask": torch.ones(3)},
        {"dim": 0.0},
        {"weight": None},
        {"out": torch.zeros(3, dtype=torch.float64)},
    ],
)
def test_wrong_types(arguments):
    with pytest.raises(TypeError):
        pp.project(**{"u": torch.randn(3), "linear": 1.0} | arguments)


def test_the_plainest_call_is_refused_in_the_same_words():
    with pytest.raises(pp.InputError, match="linear = 6 on a volume V = 4"):
        pp.project(torch.randn(4), 6.0, 8.5)
    with pytest.raises(pp.InputError, match="nothing to project"):
        pp.project(torch.randn(4))


def test_a_named_back_end_runs_or_raises():
    with pytest.raises(pp.InputError, match="Did you mean 'native'"):
        pp.project(torch.ones(3), 1.0, backend="nativ")
    with pytest.raises(pp.InputError, match="device meta"):
        pp.project(torch.ones(3, device="meta"), 1.0, backend="native")
    with pytest.raises(pp.InputError, match=r"torch\.func"):
        torch.func.vmap(lambda u: pp.project(u, 1.0, backend="native"))(torch.ones(2, 3))
    assert pp.project(torch.ones(2, 3, device="meta"), 1.0, 2.0).shape == (2, 3)


@pytest.mark.parametrize(
    "choose",
    [lambda u: u, lambda u: u.mT, torch.empty_like, lambda u: torch.empty(3, 40, 80)[..., ::2]],
    ids=["itself", "overlapping", "fresh", "strided"],
)
def test_out(backend, pick, choose):
    u, targets = torch.randn(3, 40, 40), pick(2.0, 70.0)
    expected, out = oracle.project(u, **targets), choose(u)
    assert pp.project(u, **targets, out=out, backend=backend) is out
    assert_near(out, expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("start", [0, 1])
def test_an_out_too_large_for_the_cache(monkeypatch, instruction_set, dtype, start):
    monkeypatch.setattr("pinnproj_fast.ops.kernels._cpu._BEYOND_CACHE", 0)
    u, out = torch.randn(3, 5003, dtype=dtype), torch.empty(3 * 5003 + start, dtype=dtype)
    y = pp.project(u, 1.0, 9.0, out=out[start:].view_as(u))
    assert torch.equal(y, pp.project(u, 1.0, 9.0))


def test_out_keeps_autograd_honest(backend):
    u, factor = torch.randn(5), torch.ones(5, requires_grad=True)
    with pytest.raises(pp.InputError, match="no_grad"):
        pp.project(factor, 1.0, out=u, backend=backend)
    with pytest.raises(pp.InputError, match="expanded"):
        pp.project(u, 1.0, out=torch.zeros(1).expand(5), backend=backend)
    product = (u * factor).sum()
    pp.project(u, 1.0, out=u, backend=backend)
    with pytest.raises(RuntimeError, match="inplace"):
        product.backward()


@pytest.mark.parametrize(
    "arrange",
    [lambda a: a, lambda a: a[::-1, ::-1], lambda a: a.astype(">f4"), np.asfortranarray],
    ids=["plain", "reversed", "big-endian", "fortran"],
)
@pytest.mark.cpu_only
def test_numpy_goes_in_and_comes_back(backend, arrange):
    u, weight = arrange(np.random.default_rng(0).normal(size=(3, 8))), np.arange(1, 9)[::-1]
    y = pp.project(u, np.arange(3), np.float32(50), weight=weight, backend=backend)
    assert isinstance(y, np.ndarray)
    assert y.itemsize == u.itemsize
    np.testing.assert_allclose([y @ weight, y**2 @ weight], [[0, 1, 2], [50] * 3], atol=1e-4)
    np.testing.assert_allclose(pp.integrals(u, backend=backend)[0], u.sum(1), atol=1e-5)
    assert pp.project(u, np.arange(3), 50, weight=weight, out=u, backend=backend) is u
    np.testing.assert_array_equal(u, y)


def test_lazily_conjugated_and_negated_fields(backend):
    u = torch.randn(3, 9, dtype=torch.complex128)
    linear = torch.tensor(1 + 2j, dtype=u.dtype).conj()
    assert_near(
        pp.project(u.conj(), linear, 9.0, backend=backend),
        oracle.project(u.conj(), linear, 9.0),
        50,
    )
    assert_near(
        pp.project(u.conj().imag, 1.0, 9.0, backend=backend), oracle.project(-u.imag, 1.0, 9.0), 50
    )


def test_autocast_does_not_lower_the_precision(backend):
    u, layer = torch.randn(4, 64), torch.nn.Linear(64, 64)
    with torch.autocast(u.device.type, torch.bfloat16):
        hidden = layer(u)
        assert_near(pp.project(u, 1.0, 9.0, backend=backend), oracle.project(u, 1.0, 9.0))
        y = pp.project(hidden, 1.0, 9.0, backend=backend)
    assert y.dtype == torch.bfloat16
    assert_near(y, oracle.project(hidden, 1.0, 9.0), 1)


def test_the_layer_keeps_its_weights_exact():
    weight, mask = torch.rand(4, 1, dtype=torch.float64), torch.rand(4, 5) > 0.2
    layer = torch.nn.Sequential(pp.Projection((-2, -1), weight, mask)).half()[0]
    assert set(layer.state_dict()) == {"weight", "mask"}
    u = torch.randn(2, 4, 5)
    assert_near(
        layer(u, linear=1.0, quadratic=9.0), oracle.project(u, 1.0, 9.0, (-2, -1), weight, mask)
    )
    assert layer.to("meta").weight.is_meta


def test_projecting_loads_nothing_heavy():
    program = (
        "import sys, torch, pinnproj_fast as pp;"
        "pp.project(torch.randn(9, requires_grad=True), 1.0, 2.0).sum().backward();"
        "heavy = {'numba', 'matplotlib', 'h5py', 'scipy', 'triton', 'torch._dynamo'};"
        "print(*heavy & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == []
