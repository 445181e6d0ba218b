"""Run by every rank of a job: sharded calls and training, each against one process."""

import itertools
import os
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

import pinnproj_fast as pp

dist.init_process_group("gloo")
WORLD, RANK, SIZE = dist.group.WORLD, dist.get_rank(), dist.get_world_size()
OWN = slice(*{2: [0, 4, 11], 3: [0, 8, 8, 11]}[SIZE][RANK : RANK + 2])  # Uneven, or empty.
TARGETS = [{"linear": 9.0}, {"quadratic": 8.0}, {"linear": 9.0, "quadratic": 8.0}]
torch.manual_seed(0)


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-10)


def compare(u, targets, backend="auto", second=False, **bounds):
    weight, mask = torch.rand(11, 3, dtype=torch.float64) + 0.5, torch.rand(11, 1) < 0.9
    cotangent = torch.randn_like(u)

    def results(rows, **more):
        field = u[:, rows].clone().requires_grad_()
        wanted = {k: torch.full((2,), c).double().requires_grad_() for k, c in targets.items()}
        cells = {"dim": (1, 2), "weight": weight[rows], "mask": mask[rows]}
        y = pp.project(field, **wanted, **cells, **bounds, **more)
        inputs = field, *wanted.values()
        found = torch.autograd.grad(y, inputs, cotangent[:, rows], create_graph=second)
        if second:
            found = torch.autograd.grad(found[0].abs().square().sum(), inputs)
        return y, *found

    whole = results(slice(None))
    expected = whole[0][:, OWN], whole[1][:, OWN], *whole[2:]
    assert_close(results(OWN, group=WORLD, backend=backend), expected)


def check_values_and_gradients():
    u = torch.randn(2, 11, 3, dtype=torch.float64)
    for targets, bounds in itertools.product(TARGETS, [{}, {"lower": 0}]):
        for backend in ("auto", "torch"):
            compare(u + 100 * (not bounds), targets, backend, **bounds)
        compare(torch.stack([u[0], 0 * u[0]]), targets, **bounds)
    for targets in TARGETS:
        compare(u + 1j * u.flip(1), targets)
    compare(u, TARGETS[0], lower=-0.2, upper=0.5)
    compare(u, TARGETS[2], second=True)
    if os.environ.get("TRITON_INTERPRET") == "1":  # It is off where there is a GPU.
        compare(u, TARGETS[2], "triton")
    compare(-u.abs(), TARGETS[1], lower=0)

    def sums(field, **group):
        found = pp.integrals(field.requires_grad_(), dim=(1, 2), weight=0.5, **group)
        return *found, torch.autograd.grad((found[0] * found[1]).sum(), field)[0]

    whole = sums(u.clone())
    assert_close(sums(u[:, OWN].clone(), group=WORLD), (*whole[:2], whole[2][:, OWN]))


def check_row_weights_factors_and_indices():
    u, weight, cotangent = torch.rand(3, 2, 11, dtype=torch.float64) + 0.1
    index, mesh = torch.tensor([0, 0, 0, 0, 2, 1, 2, 1, 1, 2, 2]), init_device_mesh("cpu", (SIZE,))

    def results(cells, index, **more):
        inputs = [x[:, cells].clone().requires_grad_() for x in (u, weight)]
        rows = {} if index is None else {"index": index[cells], "rows": 3}
        y = pp.project(inputs[0], weight=inputs[1], **rows, **more)
        return y, *torch.autograd.grad(y, inputs, cotangent[:, cells])

    kinds = [{"correction": "scale"}, {"correction": "scale", "upper": 1.3}, {"quadratic": 2.0}]
    for own, kind in itertools.product([None, index], kinds):
        whole = results(slice(None), own, linear=0.7, **kind)
        assert_close(results(OWN, own, linear=0.7, group=WORLD, **kind), [x[:, OWN] for x in whole])
        for axis in (0, 1):
            field, cells = (
                distribute_tensor(u, mesh, [Shard(axis)]),
                {"weight": weight, "index": own},
            )
            assert_close(pp.project(field, 0.7, **cells, **kind).full_tensor(), whole[0])
            assert_close(pp.integrals(field, **cells)[1].full_tensor(), pp.integrals(u, **cells)[1])
    with pytest.raises(pp.InputError):
        pp.project(u[:, OWN], 1.0, index=index[OWN] + 90 * (RANK == 0), rows=40, group=WORLD)


def check_the_general_map_and_the_options():
    u, along, cotangent = torch.rand(3, 2, 11, dtype=torch.float64) - 0.1
    basis, mesh = torch.rand(2, 11).double(), init_device_mesh("cpu", (SIZE,))
    moments = pp.integrals(u.abs(), basis=basis)[0]
    for by_cell, rest in (
        ({"along": along.abs()}, {"linear": 1.0, "lower": 0}),
        ({"basis": basis}, {"linear": moments, "lower": 0}),
        ({"basis": basis}, {"linear": moments, "quadratic": 9.0}),
        ({}, {"variance": 2.0}),
        ({}, {"linear": pp.Between(None, u.sum(1).mean())}),
        ({}, {"linear": [None, 1.0], "lower": 0, "gradient": "through"}),
        ({}, {"linear": torch.tensor([-1.0, 1]), "lower": 0, "infeasible": "nearest"}),
        ({}, {"linear": 1.0, "quadratic": 9.0, "lower": 0, "infeasible": "nearest"}),
    ):
        found = []
        for cells, group in ((slice(None), None), (OWN, WORLD)):
            field = u[:, cells].clone().requires_grad_()
            own = {name: x[:, cells] for name, x in by_cell.items()}
            y = pp.project(field, **own, **rest, group=group)
            found.append([y, *torch.autograd.grad(y, field, cotangent[:, cells])])
        assert_close(found[1], [x[:, OWN] for x in found[0]])
        for axis in (0, 1):
            y = pp.project(distribute_tensor(u, mesh, [Shard(axis)]), **by_cell, **rest)
            assert_close(y.full_tensor(), found[0][0])
    sums = pp.integrals(distribute_tensor(u, mesh, [Shard(1)]), basis=basis, variance=True)
    assert_close([x.full_tensor() for x in sums], [u @ basis.T, u.var(1, correction=0)])
    bad = -1.0 if RANK == 1 else 1.0
    for arguments in ({"along": bad}, {"variance": 1.0, "weight": bad}):
        with pytest.raises(pp.InputError):
            pp.project(u, 1.0, **arguments, group=WORLD)

    grid, means = torch.randn(2, 12, 4), torch.randn(2, 6, 2)
    blocks = {"dim": (1, 2), "block": 2, "weight": torch.rand(12, 1) + 1}
    for axis in (0, 1):
        y = pp.project(distribute_tensor(grid, mesh, [Shard(axis)]), means, **blocks)
        torch.testing.assert_close(y.full_tensor(), pp.project(grid, means, **blocks))


def check_the_number_of_collectives():
    u = torch.randn(40, 11)[:, OWN].requires_grad_()
    with (
        mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gathers,
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reductions,
    ):
        y = pp.project(u, 1.0, 2.0, group=WORLD)
        assert (gathers.call_count, reductions.call_count) == (1, 0)
        y.backward(y.detach())
        assert (gathers.call_count, reductions.call_count) == (1, 1)


def check_that_an_error_reaches_every_rank():
    good = {"u": torch.randn(2, 5), "linear": 1.0, "quadratic": 2.0}
    for bad in (
        {"weight": -1.0},
        {"weight": torch.ones(4)},
        {"quadratic": -1.0},
        {"dim": 7},
        {"u": torch.randn(3, 5)},
        {"u": "text"},
        {"lower": 1.0},
    ):
        with pytest.raises((pp.InputError, TypeError)):
            pp.project(**good | (bad if RANK == 1 else {}), group=WORLD)
    with pytest.raises(pp.InputError):
        pp.integrals(good["u"], weight=-1.0 if RANK == 1 else 1.0, group=WORLD)


def check_dtensors():
    mesh = init_device_mesh("cpu", (SIZE,))
    u, weight = torch.randn(5, 4, 2, dtype=torch.float64), torch.rand(4, 1, dtype=torch.float64)

    def results(field):
        scale = weight.clone().requires_grad_()
        cells = {"dim": (1, 2), "weight": scale}
        linear, quadratic = pp.integrals(field.requires_grad_().square(), **cells)
        y = pp.project(field, linear, quadratic, **cells)
        y = pp.project(y, torch.arange(5.0) + 1, lower=u.abs() / 99, **cells)
        return y, linear, *torch.autograd.grad(y.pow(3).sum(), (field, scale))

    for axis in range(3):
        found = results(distribute_tensor(u, mesh, [Shard(axis)]))
        assert found[0].placements == (Shard(axis),)
        assert_close((*(x.full_tensor() for x in found[:3]), found[3]), results(u.clone()))


def check_a_layer_keeps_its_own_shard():
    weight, u = torch.rand(SIZE, 5) + 0.5, torch.randn(2, SIZE, 5)
    layer = pp.Projection(weight=weight[RANK], lower=-weight[RANK], group=WORLD)
    model = torch.nn.ModuleDict({"scale": torch.nn.Linear(1, 1), "layer": layer})
    model.forward = lambda u: layer(model["scale"](u[..., None])[..., 0], 1.0)
    wrapped, states = DistributedDataParallel(model), [model.state_dict()]
    dist.broadcast_object_list(states)  # As when every rank loads the checkpoint of rank 0.
    model.load_state_dict(states[0])
    for _ in range(2):
        y = wrapped(u[:, RANK])
        y.square().sum().backward()
        total = (y.detach() * weight[RANK]).sum(1)
        dist.all_reduce(total)
        torch.testing.assert_close(total, torch.ones(2))
        assert (y >= -weight[RANK]).all()
    layer.half().load_state_dict({"weight": 2 * weight[RANK]})  # An older state dict has the shard.
    assert torch.equal(layer.weight, 2 * weight[RANK])
    assert not layer.state_dict()


def check_a_cotangent_from_an_unfinished_collective():
    mesh, u = init_device_mesh("cpu", (SIZE,)), torch.randn(SIZE, 2, 6)[RANK]
    linear = parallelize_module(
        torch.nn.Linear(6, 2 * SIZE), mesh, ColwiseParallel(input_layouts=Shard(0))
    )
    index = torch.arange(6) % 2
    for options in ({}, {"weight": torch.rand(6)}, {"lower": -1.0}, {"index": index}):
        found = []
        for backend in ("auto", "torch"):
            y = pp.project(u.requires_grad_(), 1.0, **options, backend=backend)
            found += torch.autograd.grad(linear(y).square().sum(), u)
        torch.testing.assert_close(*found)


def check_training():
    problem = pp.Problem("u_t + u*u_x = 0.1*u_xx", {"x": (-3, 3)}, (0, 1), "exp(-x^2)", "periodic")
    small = {"collocation_points": 101, "hidden_layers": 2, "resample_every": 8, "time_nodes": 2}
    alone, shared = (
        pp.train(problem, preset="accurate", max_evaluations=20, group=group, **small)
        for group in (None, WORLD)
    )
    torch.testing.assert_close(shared.model.theta, alone.model.theta, rtol=0, atol=1e-8)
    assert (shared.metrics["evaluations"], shared.metrics["ranks"]) == (20, SIZE)
    with pytest.raises(pp.InputError, match="width"):
        pp.train(problem, width=0 if RANK == 1 else 5, group=WORLD)


def check_training_in_windows():
    problem = pp.Problem(
        "u_tt = u_xx", {"x": (0, 3)}, (0, 1), "sin(x)", "neumann", initial_velocity=1
    )
    small = {"windows": 2, "width": 4, "hidden_layers": 2, "max_evaluations": 60}
    alone, shared = (pp.train(problem, group=group, **small) for group in (None, WORLD))
    torch.testing.assert_close(shared.model.theta, alone.model.theta, rtol=0, atol=1e-6)
    assert (shared.metrics["windows"], shared.metrics["optimizer"]) == (2, "levenberg-marquardt")


for name, check in list(globals().items()):
    if name.startswith("check_"):
        check()
dist.barrier()
dist.destroy_process_group()
print("all checks hold", flush=True)
os._exit(0)  # Device meshes keep the group, whose threads can abort Python's shutdown.
