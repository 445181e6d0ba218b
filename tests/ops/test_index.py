"""Batches of meshes of different sizes, against a loop over the meshes."""

import oracle
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import compare, positive

import pinnproj_fast as pp


def batch_of(*sizes, shuffled=True):
    index = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    return index[torch.randperm(len(index))] if shuffled else index


def mesh_by_mesh(project, u, index, weight, targets, **rest):
    """``u`` is nodes × channels."""
    y = oracle.wide(u).clone()
    for row in index.unique():
        own = {name: target[row] for name, target in targets.items()}
        y[index == row] = project(
            u[index == row], **own, dim=(0,), weight=weight[index == row], **rest
        ).to(y.dtype)
    return y


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128], ids=str)
def test_values_and_gradients(backend, pick, dtype, shuffled):
    index = batch_of(5, 300, 41, shuffled=shuffled)
    u, weight = torch.randn(346, 2, dtype=dtype).add(3).requires_grad_(), positive(346)
    targets = pick(positive(3, 2), (30 * positive(3, 2)).detach().requires_grad_())
    found = pp.project(u, **targets, dim=0, weight=weight, index=index, backend=backend)
    compare(
        found,
        mesh_by_mesh(oracle.project, u, index, weight, targets),
        [u, weight, *targets.values()],
        200,
    )


@pytest.mark.parametrize("start", ["random", "constant", "negative"])
@pytest.mark.parametrize("bounds", [{}, {"lower": 0}], ids=["free", "bounded"])
def test_bounds_and_fallbacks_are_those_of_each_mesh_alone(backend, pick, bounds, start):
    index, u = batch_of(20, 33, shuffled=False), torch.randn(53, 2, dtype=torch.float64)
    u[20:, 0] = {"random": u[20:, 0], "constant": 0.1, "negative": -1 - u[20:, 0].abs()}[start]
    inputs, targets = (
        [u.requires_grad_(), positive(53)],
        pick(torch.full((2, 2), 9.0), torch.full((2, 2), 8.0)),
    )
    found = pp.project(
        u, **targets, dim=0, weight=inputs[1], index=index, backend=backend, **bounds
    )
    compare(
        found,
        mesh_by_mesh(pp.project, u, index, inputs[1], targets, backend="torch", **bounds),
        inputs,
        500,
    )


@given(
    sizes=st.lists(st.integers(1, 40), min_size=1, max_size=5),
    axis=st.integers(0, 2),
    correction=st.sampled_from(["shift", "scale"]),
    shuffled=st.booleans(),
)
def test_any_axis_meets_its_targets(sizes, axis, correction, shuffled):
    index = batch_of(*sizes, shuffled=shuffled)
    u = positive(len(index), 2, 3).detach().movedim(0, axis).contiguous()
    total = positive(len(sizes), 2, 3).detach().movedim(0, axis)
    y = pp.project(u, total, dim=axis, index=index, correction=correction)
    torch.testing.assert_close(torch.zeros_like(total).index_add(axis, index, y), total)
    torch.testing.assert_close(pp.integrals(y, dim=axis, index=index)[0], total)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_more_channels_than_a_vector_holds(instruction_set, pick, dtype):
    index, weight = batch_of(40, 3, 70, shuffled=False), positive(113)
    u, targets = (
        positive(113, 11, dtype=dtype),
        pick(positive(3, 11).detach(), torch.full((3, 11), 30.0)),
    )
    found = pp.project(u, **targets, dim=0, weight=weight, index=index)
    compare(found, mesh_by_mesh(oracle.project, u, index, weight, targets), [u, weight], 200)


def test_many_nodes_on_several_threads():
    index, u = batch_of(50_000, 7, 90_000, shuffled=False), torch.randn(140_007, 1) + 1000
    targets, weight = (
        {"linear": torch.ones(3, 1), "quadratic": torch.full((3, 1), 9.0)},
        torch.ones(len(u)),
    )
    for order in (torch.arange(len(u)), torch.randperm(len(u))):
        found = pp.project(u[order], **targets, dim=0, index=index[order])
        oracle.assert_near(found, mesh_by_mesh(oracle.project, u, index, weight, targets)[order])


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_integrals_leave_out_masked_nodes(backend, dtype):
    index, mask = batch_of(9, 0, 14), torch.rand(23) > 0.3
    u, weight = torch.randn(23, 2, dtype=dtype, requires_grad=True), positive(23)
    for k, values in enumerate((u, u.abs() ** 2)):
        expected = values.new_zeros(4, 2).index_add(0, index, (weight * mask)[:, None] * values)
        cells = {"weight": weight, "mask": mask, "index": index, "rows": 4, "backend": backend}
        compare(pp.integrals(u, dim=0, **cells)[k], expected, [u, weight], 50)


def test_under_transforms():
    index, targets = (
        batch_of(3, 4),
        {"linear": torch.ones(2, 1), "quadratic": torch.full((2, 1), 9.0)},
    )
    layer = pp.Projection(dim=0)

    def ours(u, weight):
        return layer(u, **targets, weight=weight, index=index).pow(3).sum()

    def theirs(u, weight):
        return mesh_by_mesh(oracle.project, u, index, weight, targets).pow(3).sum()

    inputs, hessian = (positive(7, 2), positive(7)), torch.autograd.functional.hessian
    torch.testing.assert_close(torch.func.hessian(ours, (0, 1))(*inputs), hessian(theirs, inputs))
    torch.testing.assert_close(hessian(ours, inputs), hessian(theirs, inputs))
    for dynamic in (False, True):
        compiled = torch.compile(ours, fullgraph=True, dynamic=dynamic, backend="aot_eager")
        compare(compiled(*inputs), theirs(*inputs), inputs, 500)
    stack = torch.rand(3, 7, 2, dtype=torch.float64)
    expected = torch.stack([theirs(u, inputs[1]) for u in stack])
    torch.testing.assert_close(torch.vmap(ours, (0, None))(stack, inputs[1]), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"index": [0, 1, 2, 0]}, "it holds 2, and there are 2"),
        ({"index": [0, -1, 1, 0]}, "it holds -1"),
        ({"index": [0, 0, 0, 0]}, "positive volume"),
        ({"index": [0, 1, 0]}, "for each entry along it"),
        ({"index": [0.0, 1.0, 0.0, 1.0]}, "Give integers"),
        ({"dim": (0, 1)}, "Name one axis"),
        ({"linear": torch.ones(2)}, "give it all 2 axes"),
        ({"rows": 3}, "with its rows on axis 0"),
        ({"index": None, "rows": 2}, "Give that too"),
        ({"index": [0, 0, 0, 1], "quadratic": 9.0}, "Only one cell"),
    ],
)
def test_bad_calls_are_explained(changes, message):
    call = {"linear": torch.ones(2, 2), "dim": 0, "index": [0, 1, 0, 1]} | changes
    with pytest.raises((pp.InputError, TypeError), match=message):
        pp.project(torch.randn(4, 2), **call)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("channels", [(), (1,), (5,), (2, 4)], ids=str)
@pytest.mark.parametrize("weight", [0.5, torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_short_path_gives_what_the_general_one_does(
    monkeypatch, dtype, weight, channels, shuffled
):
    index = batch_of(5, 300, 41, shuffled=shuffled)
    u, *cotangents = torch.randn(3, 346, *channels, dtype=dtype)
    u, cotangent = u.clone().requires_grad_(), cotangents[0].clone().requires_grad_()
    weight = weight if weight == 0.5 else torch.rand(346, dtype=weight)
    linear = torch.rand(3, *channels)

    def results():
        y = pp.project(u, linear, dim=0, weight=weight, index=index)
        name = y.grad_fn.name()
        y.mul_(2)  # The result is the caller's to change.
        (once,) = torch.autograd.grad(y, u, cotangent, True)
        (summed,) = torch.autograd.grad(y.sum(), u, retain_graph=True)
        (batched,) = torch.autograd.grad(y, u, torch.stack(cotangents), True, is_grads_batched=True)
        (nested,) = torch.autograd.grad(y, u, cotangent, create_graph=True)
        return name, [y, once, summed, batched, *torch.autograd.grad(nested, cotangent, u)]

    quick = results()
    monkeypatch.setattr("pinnproj_fast.ops._dispatch.shift_meshes", lambda *_: None)
    general = results()
    assert quick[0] != general[0]
    torch.testing.assert_close(quick[1], general[1])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"index": torch.tensor([0, 1, 2])}, "holds 2"),
        ({"index": torch.tensor([0, 1, -1])}, "holds -1"),
        ({"index": torch.tensor([0, 0, 0])}, "positive volume"),
        ({"weight": torch.tensor([1.0, 1.0, -0.5])}, "not negative"),
        ({"weight": torch.tensor([1.0, 1.0, torch.inf])}, "finite"),
        ({"weight": torch.tensor([1.0, 1.0, torch.nan])}, "finite"),
        ({"rows": 3}, "does not broadcast"),
    ],
)
def test_the_short_path_leaves_errors_to_the_general_one(change, words):
    with pytest.raises(pp.InputError, match=words):
        pp.project(torch.ones(3), torch.ones(2), **{"index": torch.tensor([0, 1, 1]), **change})


@pytest.mark.parametrize("channels", [4, 11])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_scattered_nodes_with_many_channels(instruction_set, pick, dtype, channels):
    index = torch.cat([batch_of(9000, 3000, 6000), batch_of(50, 1, 40, shuffled=False)])
    u = torch.randn(len(index), channels, dtype=dtype).add(3).requires_grad_()
    weight = positive(len(index))
    targets = pick(positive(3, channels), (30 * positive(3, channels)).detach().requires_grad_())
    found = pp.project(u, **targets, dim=0, weight=weight, index=index, backend="native")
    expected = mesh_by_mesh(oracle.project, u, index, weight, targets)
    compare(found, expected, [u, weight, *targets.values()], 2000)
