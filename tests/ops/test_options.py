"""Blocks, a variance, ranges, free rows, and the options for training."""

import copy
import math
import pickle

import numpy as np
import oracle
import pytest
import torch
from nearest import nearest
from torch.nn.functional import avg_pool2d
from torch.testing import assert_close

import pinnproj_fast as pp


def field(*shape):
    return torch.randn(shape, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("block", [(2, 2), (4, 3), (1, 6), (8, 12)], ids=str)
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last], ids=str)
def test_blocks_keep_their_means(backend, block, layout):
    u = torch.randn(2, 3, 8, 12).contiguous(memory_format=layout).requires_grad_()
    means = torch.randn(2, 3, 8 // block[0], 12 // block[1], requires_grad=True)
    cells = {"dim": (2, 3), "block": block, "weight": 1 / math.prod(block), "backend": backend}
    gaps = means - avg_pool2d(u.double(), block)
    expected = u + gaps.repeat_interleave(block[0], 2).repeat_interleave(block[1], 3)
    found = pp.project(u, means, **cells)
    oracle.compare(found, expected, [u, means], 4)
    assert found.stride() == u.stride()
    assert_close(pp.integrals(u, **cells)[0], avg_pool2d(u.double(), block), atol=1e-6, rtol=0)
    swapped = cells | {"dim": (-1, -2), "block": block[::-1]}
    assert_close(pp.project(u, means.detach(), **swapped), found)


def test_blocks_take_every_other_argument(backend):
    u, area, along = field(2, 6, 8), torch.rand(6, 1) + 0.5, torch.rand(2, 6, 8) + 0.1
    basis, mask = torch.rand(2, 3, 4) + torch.eye(3, 4), torch.arange(8) != 5
    cells = {"dim": (1, 2), "block": (3, 4), "weight": area, "mask": mask, "backend": backend}
    linear = pp.integrals(torch.rand_like(u), basis=basis, **cells)[0]
    found, expected = pp.project(u, linear, basis=basis, along=along, lower=0, **cells), u
    whole, number = basis.repeat(1, 2, 2), torch.arange(6)[:, None] // 3 * 2 + torch.arange(8) // 4
    for k in range(4):
        own = {"mask": mask & (number == k), "along": along, "basis": whole, "lower": 0.0}
        expected = nearest(expected, linear[:, k // 2, k % 2], (1, 2), area, **own)
    oracle.compare(found, expected, [u], 1e4)
    assert_close(pp.project(u, linear, basis=whole, along=along, lower=0, **cells), found)


def test_blocks_of_an_array_go_into_out():
    u = np.arange(8.0).reshape(2, 4)
    assert pp.project(u, 0.0, block=2, out=u) is u
    np.testing.assert_array_equal(u, [[-0.5, 0.5] * 2] * 2)
    np.testing.assert_array_equal(pp.integrals(u + 1, block=2)[0], [[2, 2]] * 2)
    assert isinstance(pp.project(u, 1.0, block=2), np.ndarray)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("rows", [3, 70])
def test_a_variance_is_met_beside_a_large_mean(backend, dtype, rows):
    level = 1e3 if dtype == torch.float32 else 1e9
    u, weight = torch.randn(rows, 16, dtype=dtype) + level, torch.rand(16).double() + 0.5
    shares, cells = weight / weight.sum(), {"weight": weight, "backend": backend}
    near = oracle.wide(u) - level
    near = near - (shares * near).sum(1, keepdim=True)
    variance = (shares * near.abs().square()).sum(1)
    total, found = pp.integrals(u, variance=True, **cells)
    assert_close(found, variance, rtol=1e-6, atol=0)
    expected = near * (2 / variance[:, None]).sqrt()
    for linear, mean in ((None, total[:, None] / weight.sum()), (level * weight.sum(), level)):
        oracle.assert_near(pp.project(u, linear, variance=2.0, **cells), expected + mean)


def test_a_variance_has_gradients_and_takes_an_index_and_a_bound(backend):
    u, linear, variance = field(2, 9), 4 + oracle.positive(2), oracle.positive(2) / 9
    for bounds in ({}, {"lower": 0}):
        found = pp.project(u, linear, variance=variance, **bounds, backend=backend)
        expected = pp.project(u, linear, 9 * variance + linear**2 / 9, **bounds, backend="torch")
        oracle.compare(found, expected, [u], 1e3)
    y = pp.project(u, variance=[[1.0, 4.0]], index=torch.arange(9) % 2, backend=backend)
    assert_close(y[:, 1::2].var(1, correction=0), y.new_full((2,), 4))
    assert_close(y[:, 1::2].mean(1), u[:, 1::2].mean(1))
    assert torch.autograd.gradcheck(
        lambda u, v: pp.project(u, variance=v, backend=backend), (u, variance), fast_mode=True
    )


def test_a_basis_takes_a_quadratic_target(backend):
    u, basis, linear = field(2, 9), torch.randn(3, 9).double(), field(2, 3)

    def all_four(y):
        return torch.cat([y @ basis.T, y.square().sum(1, keepdim=True)], 1)

    found = pp.project(u, linear, 12.0, basis=basis, backend=backend)
    expected = pp.project_onto(u, all_four, torch.nn.functional.pad(linear, (0, 1), value=12.0))
    oracle.compare(found, expected, [u, linear], 1e6)


@pytest.mark.parametrize("bounds", [{}, {"lower": 0.0}], ids=str)
@pytest.mark.parametrize("name", ["linear", "quadratic"])
def test_a_range_moves_only_the_rows_outside_it(backend, bounds, name):
    u = (torch.tensor([0.1, 1, 5])[:, None] * (0.9 * torch.linspace(-0.5, 2, 4))).double()
    low, high = (torch.tensor(x, dtype=u.dtype, requires_grad=True) for x in (1.0, 6.0))
    u.requires_grad_()
    found = pp.project(u, **{name: pp.Between(low, high)}, **bounds, backend=backend)
    inside = u[1].clamp(**{"min": bounds.get("lower", -math.inf)})
    ends = [pp.project(u[k], **{name: x}, **bounds) for k, x in ((0, low), (2, high))]
    assert torch.equal(found[1], inside)
    oracle.compare(found, torch.stack([ends[0], inside, ends[1]]), [u, low, high], 1e3)
    capped = pp.project(u, **{name: pp.Between(None, 6.0)}, **bounds, backend=backend)
    assert_close(capped[1:], found[1:])
    assert torch.equal(capped[0], u[0].clamp(min=bounds.get("lower", -math.inf)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ranges_on_blocks_a_variance_and_an_index(backend, dtype):
    u = torch.tensor([[0.0, 2, 5, 7]], dtype=dtype)
    for cells in ({"block": 2}, {"index": [0, 0, 1, 1]}):
        found = pp.project(u, pp.Between(1, 4), **cells, backend=backend)
        assert_close(found, u.new_tensor([[0, 2, 1, 3]]))
    found = pp.project(u, variance=pp.Between(None, [[9, 0.25]]), block=2, backend=backend)
    assert_close(found, u.new_tensor([[0, 2, 5.5, 6.5]]))
    found = pp.project(u.view(2, 2), [pp.Between(3, None), None], backend=backend)
    assert_close(found, u.new_tensor([[0.5, 2.5], [5, 7]]))


@pytest.mark.parametrize("bounds", [{}, {"lower": 0.0}], ids=str)
def test_each_channel_has_its_own_targets_or_none(backend, bounds):
    u, mass = field(2, 4, 9), 4 + oracle.positive(2)
    linear, quadratic = [mass, None, 5.0, None], [None, 3.0, 6.0, None]
    found = pp.project(u, linear, quadratic, **bounds, backend=backend)
    channels = [pp.project(u[:, k], linear[k], quadratic[k], **bounds) for k in range(3)]
    free = u[:, 3].clamp(min=bounds.get("lower", -math.inf))
    assert torch.equal(found[:, 3], free)
    oracle.compare(found, torch.stack([*channels, free], 1), [u, mass], 1e3)


def test_a_function_of_the_basis_may_be_left_free(backend):
    u, basis = field(2, 9), torch.randn(3, 9)
    found = pp.project(u, [1.0, None, 2.0], basis=basis, backend=backend)
    assert_close(found, nearest(u, u.new_tensor([[1, 2]] * 2), (1,), basis=basis[::2]))
    rows = torch.tensor([[1.0, 5], [4, 5]])
    found = pp.project(rows, pp.Between(None, 2), basis=[[1, 0]], backend=backend)
    assert_close(found, rows.clamp(max=rows.new_tensor([2, 9])))


@pytest.mark.parametrize("rows", [2, 70])
@pytest.mark.parametrize("more", [{}, {"quadratic": 3.0}, {"correction": "scale"}], ids=str)
def test_a_gradient_passes_through_the_bounds(backend, rows, more):
    u, linear = field(rows, 8), 2 + oracle.positive(rows) / 9
    u = u + 2 * ("correction" in more)
    found = pp.project(u, linear, **more, lower=0, gradient="through", backend=backend)
    assert torch.equal(found, pp.project(u, linear, **more, lower=0, backend=backend))
    cotangent, unbounded = torch.randn_like(u), oracle.project(u, linear, **more)
    gradients = (torch.autograd.grad(y, (u, linear), cotangent) for y in (found, unbounded))
    assert_close(*gradients, rtol=1e-6, atol=1e-6)
    found.mul_(2)


def test_clipped_cells_come_back_only_with_a_gradient_that_passes():
    rain, errors = torch.randn(200).relu(), []
    for gradient in ("exact", "through"):
        u = torch.linspace(-2, 2, 200).requires_grad_()
        for _ in range(100):
            y = pp.project(u, rain.sum(), lower=0, gradient=gradient)
            u = u - torch.autograd.grad((y - rain).square().sum() / 2, u)[0]
        errors.append((y - rain).norm() / rain.norm())
    assert errors[1] < 1e-4 < 0.3 < errors[0]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"linear": -1.0, "lower": 0}, [0, 0, 0]),
        ({"linear": 9.0, "upper": 2}, [2, 2, 2]),
        ({"linear": 9.0, "upper": 2, "along": [0, 1, 1]}, [1, 2, 2]),
        ({"linear": 9.0, "along": 0.0}, [1, 2, 4]),
        ({"linear": 9.0, "quadratic": 1.0}, [3, 3, 3]),
        ({"quadratic": -1.0}, [0, 0, 0]),
        ({"linear": 3.0, "quadratic": 99.0, "lower": 0}, [0, 0, 3]),
        ({"linear": -3.0, "quadratic": 99.0, "lower": 0}, [0, 0, 0]),
        ({"linear": 3.0, "quadratic": 99.0, "mask": [True, False, False]}, [3, 2, 4]),
        ({"linear": 3.0, "quadratic": 9.0, "mask": [False] * 3}, [1, 2, 4]),
        ({"linear": 3.0, "mask": [False] * 3}, [1, 2, 4]),
        ({"linear": 3.0, "variance": -1.0}, [1, 1, 1]),
        ({"linear": -1.0, "lower": 0, "correction": "scale"}, [0, 0, 0]),
        ({"linear": 99.0, "upper": 5, "correction": "scale"}, [5, 5, 5]),
        ({"linear": pp.Between(None, -1), "lower": 0}, [0, 0, 0]),
        ({"linear": [4.0, 10.0], "basis": [[1, 1, 1]] * 2}, [1, 2, 4]),
        ({"linear": [-1.0, 3.0], "basis": [[1, 0, 0], [0, 1, 0]], "lower": 0}, [0, 3, 4]),
        ({"linear": [3.0], "quadratic": 0.0, "basis": [[1, 1, 1]]}, [1, 1, 1]),
    ],
    ids=str,
)
@pytest.mark.parametrize("rows", [1, 70])
def test_an_impossible_row_comes_as_near_as_it_can(backend, interpreted, arguments, expected, rows):
    u = torch.tensor([[1.0, 2, 4]] * rows, dtype=torch.float64, requires_grad=True)
    found = pp.project(u, **arguments, infeasible="nearest", backend=backend)
    assert_close(found, u.new_tensor([expected] * rows), rtol=0, atol=1e-6)
    assert torch.autograd.grad(found, u, torch.randn_like(u))[0].isfinite().all()
    # The interpreter would take 20 s for the 1,000 passes after which a search gives up.
    if u.is_cpu and not (interpreted and {"basis", "lower"} <= {*arguments}):
        with pytest.raises(pp.InputError):
            pp.project(u, **arguments, backend=backend)


@pytest.mark.parametrize("more", [{}, {"quadratic": 3.0}, {"correction": "scale"}], ids=str)
@pytest.mark.parametrize("bounds", [{}, {"lower": 0}], ids=str)
def test_a_possible_row_does_not_depend_on_that_option(backend, more, bounds):
    u = (field(3, 8).exp() * torch.tensor([[1], [1], [0]]) + 1).detach().requires_grad_()
    found, expected = (
        pp.project(u, 3.0, **more, **bounds, infeasible=x, backend=backend)
        for x in ("nearest", "raise")
    )
    oracle.compare(found, expected, [u], 1e3)


def test_a_layer_takes_the_new_arguments():
    u, vapour, basis = field(2, 4, 8), 1 + torch.rand(2, 4, 8), torch.rand(1, 4)
    fixed = {"block": 4, "basis": basis, "gradient": "through", "infeasible": "nearest"}
    layer = pp.Projection(**fixed, along=torch.rand(8), lower=-1.0).half()
    given = {"along": torch.rand(8), "lower": 0.0, "upper": vapour}
    for twin in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):  # noqa: S301
        assert torch.equal(twin(u, [0.5], **given), pp.project(u, [0.5], **fixed, **given))
    assert [*layer.state_dict()] == ["along", "basis"]
    assert_close(pp.Projection()(u, variance=4.0).std(-1, correction=0), u.new_full((2, 4), 2))
    assert pickle.loads(pickle.dumps(pp.Between(1, None))) == pp.Between(1)  # noqa: S301


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"block": 3}, "size that divides"),
        ({"block": (2, 2)}, "one size for each axis"),
        ({"block": 2, "index": [0] * 4}, "Give one of them"),
        ({"block": 2, "linear": torch.ones(2, 4)}, r"coarse grid's, \(2, 2\)"),
        ({"quadratic": 1.0, "variance": 1.0}, "takes the place"),
        ({"variance": -1.0}, "cannot be negative"),
        ({"linear": None, "variance": 1.0, "lower": 0}, "needs linear="),
        ({"linear": pp.Between(2, 1)}, "must not be above"),
        ({"linear": pp.Between(1, 2), "quadratic": 9.0}, "Between beside another"),
        ({"linear": pp.Between(1, 2), "basis": torch.ones(2, 4)}, "several functions"),
        ({"linear": [[1.0, None], [2.0]]}, "different lengths"),
        ({"linear": [1.0], "quadratic": 9.0, "basis": [[1, 1, 1, 1]]}, "that the basis spans"),
        ({"gradient": "straight"}, "through"),
        ({"infeasible": "clip"}, "nearest"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_options_are_explained(arguments, message):
    with pytest.raises(pp.InputError, match=message):
        pp.project(torch.ones(2, 4), **{"linear": 1.0} | arguments)
