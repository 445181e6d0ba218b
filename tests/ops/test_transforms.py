"""Each kind of constraint under torch's transforms, its compiler, and the ways to export."""

from functools import partial

import oracle
import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import pinnproj_fast as pp
from pinnproj_fast.ops.general import _plans

pytestmark = pytest.mark.filterwarnings("ignore")
X = torch.linspace(-1, 1, 8, device="cpu")
BASIS, AREA = torch.stack([X**0, X]), 1.5 + X


def energy(y):
    return torch.stack([(y + y * y / 8).sum(-1), y.sum(-1)], -1)


CALLS = {
    "both targets": lambda u: pp.project(u, 2.0, 9.0),
    "weights and a mask": lambda u: pp.project(u, 2.0, 9.0, weight=AREA, mask=X > -1),
    "a quadratic target": lambda u: pp.project(u, quadratic=9.0, dim=(1, 2)),
    "a factor": lambda u: pp.project(u.exp(), 2.0, correction="scale"),
    "blocks": lambda u: pp.project(u, 1.0, dim=(1, 2), block=2),
    "the simplex": lambda u: pp.project(u, 1.0, lower=0),
    "a box": lambda u: pp.project(u, 1.0, dim=(1, 2), lower=-0.1, upper=0.3, weight=AREA),
    "a factor within bounds": lambda u: pp.project(u.exp(), 9.0, upper=2, correction="scale"),
    "a factor above zero": lambda u: pp.project(u, 2.0, dim=(1, 2), lower=0, correction="scale"),
    "both targets above zero": lambda u: pp.project(u, 4.0, 5.0, weight=AREA, lower=0),
    "a quadratic target above zero": lambda u: pp.project(u, quadratic=5.0, dim=(1, 2), lower=0),
    "a direction": lambda u: pp.project(u, 1.0, along=u.exp()),
    "a basis": lambda u: pp.project(u, [1.0, 0.2], basis=BASIS, weight=AREA),
    "a basis and a bound": lambda u: pp.project(u, [4.0, 0.2], basis=BASIS, lower=0),
    "a variance": lambda u: pp.project(u, 1.0, variance=2.0),
    "a range": lambda u: pp.project(u, pp.Between(0, 1)),
    "a free row": lambda u: pp.project(u.transpose(1, 2), [u[:, 0, 0], None] * 4),
    "through": lambda u: pp.project(u, 1.0, lower=0, gradient="through"),
    "nearest": lambda u: pp.project(u, u[..., 0], lower=0, infeasible="nearest"),
    "integrals": lambda u: pp.integrals(u, basis=BASIS[:, :4], block=4)[0].float(),
    "steps": lambda u: pp.project_onto(u, energy, [2.0, 1.0], steps=2),
    "steps to a range": lambda u: pp.project_onto(
        u, energy, [pp.Between(0, 1), None], steps=2, upper=1
    ),
    "no divergence": lambda u: pp.divergence_free(u.unflatten(1, (2, -1))),
}
each_call = pytest.mark.parametrize("name", CALLS)


class Calling(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, u):
        return self.function(u)


def with_gradient(function, u):
    y = function(u := u.clone().requires_grad_())
    return y, torch.autograd.grad(y, u, y.detach().cos())[0]


@each_call
def test_every_way_of_differentiating_agrees(name):
    function, u = CALLS[name], torch.randn(8, 10, 8, dtype=torch.float64)
    (y, gradient), tangent = with_gradient(function, u), torch.randn_like(u)
    found, pull_back = torch.func.vjp(function, u)
    assert_close((found, pull_back(y.cos())[0]), (y, gradient))
    assert_close(torch.vmap(function)(u[:, None])[:, 0], y)
    slope = torch.func.jvp(function, (u,), (tangent,))[1]
    assert_close((slope * y.cos()).sum().double(), (gradient * tangent).sum(), rtol=1e-5, atol=1e-5)

    def loss(u):
        return function(u).pow(3).sum()

    for _ in range(2):  # A repeated call takes a shorter way.
        (first,) = torch.autograd.grad(
            loss(leaf := u.clone().requires_grad_()), leaf, create_graph=True
        )
    expected = torch.func.jvp(torch.func.grad(loss), (u,), (tangent,))[1]
    assert_close(torch.autograd.grad(first, leaf, tangent)[0], expected, rtol=1e-5, atol=1e-5)


@each_call
def test_a_checkpoint_holds_the_first_call_of_a_kind(name, monkeypatch):
    monkeypatch.setattr(_plans, "_plans", {})
    u, function = torch.randn(8, 10, 8), partial(checkpoint, CALLS[name], use_reentrant=False)
    assert_close(with_gradient(function, u), with_gradient(CALLS[name], u))


@each_call
def test_one_graph_holds_the_call(name):
    torch.compiler.reset()
    u, compiled = (
        torch.randn(8, 10, 8),
        torch.compile(CALLS[name], fullgraph=True, backend="aot_eager"),
    )
    assert_close(with_gradient(compiled, u), with_gradient(CALLS[name], u), rtol=1e-4, atol=1e-5)


def exported(function):
    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(
        Calling(function), (torch.randn(3, 10, 8),), dynamic_shapes=shapes
    )
    assert "torch.ops.pinnproj" not in program.graph_module.print_readable(print_output=False)
    return program


@each_call
def test_an_exported_program_needs_only_torch(name):
    u, program = torch.randn(5, 10, 8), exported(CALLS[name]).module()
    assert_close(program(u), CALLS[name](u), rtol=1e-5, atol=1e-5)
    assert_close(with_gradient(program, u), with_gradient(CALLS[name], u), rtol=1e-4, atol=1e-4)


def several(u):
    names = "both targets", "weights and a mask", "blocks", "a box", "a basis", "a range", "steps"
    names += "a free row", "no divergence"
    return torch.cat([CALLS[name](u).flatten(1) for name in names], 1)


def test_onnx_runtime_runs_an_export():
    pytest.importorskip("onnxscript")
    runtime, u = pytest.importorskip("onnxruntime"), torch.randn(5, 10, 8)
    model = torch.onnx.export(exported(several), dynamo=True, verbose=False).model_proto
    session = runtime.InferenceSession(model.SerializeToString())
    (found,) = session.run(None, {session.get_inputs()[0].name: u.numpy()})
    assert_close(torch.from_numpy(found), several(u), rtol=1e-5, atol=1e-5)


def test_an_ahead_of_time_package_of_Inductor_runs(tmp_path):
    def both(u):
        return CALLS["the simplex"](CALLS["both targets"](u))

    path = str(tmp_path / "model.pt2")
    torch._inductor.aoti_compile_and_package(exported(both), package_path=path)
    u = torch.randn(5, 10, 8)
    assert_close(torch._inductor.aoti_load_package(path)(u), both(u), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("cells", [{"dim": (1, 2)}, {"dim": (1, 2), "weight": AREA}], ids=["", "w"])
@pytest.mark.parametrize("targets", [(2.0, 900.0), (None, 9.0), (2.0, None)], ids=str)
def test_an_export_keeps_odd_rows_right_in_float32(cells, targets):
    u = torch.randn(6, 10, 8) * torch.tensor([0, 0, 1e-25, 1e25, 1, 1])[:, None, None]
    u[1], u[4] = 0.3, u[4] + 1e4
    u[5, 3, 3] = torch.nan
    found = exported(lambda u: pp.project(u, *targets, **cells)).module()(u)
    expected = pp.project(u.double(), *targets, **cells)
    for row, own, given in zip(found, expected, u, strict=True):
        # A shift alone cannot have more digits than the field that it is added to.
        size = max(own.abs().max(), 0 if targets[1] else given.abs().max()).nan_to_num(1)
        assert_close(row.double(), own, rtol=0, atol=1e-6 * size.item(), equal_nan=True)


@pytest.mark.parametrize("linear", [None, 4.0])
def test_an_export_above_zero_serves_rows_with_no_nearest_point(linear):
    def function(u):
        return pp.project(u, linear, 5.0, lower=0)

    u = torch.stack([torch.zeros(10, 8), torch.ones(10, 8), -torch.rand(10, 8)])
    assert_close(exported(function).module()(u), function(u))


def test_an_export_keeps_the_integrals_of_a_long_row():
    u = torch.randn(1, 2**20) + 3
    function = Calling(lambda u: pp.project(u, 0.7, 1.3, weight=2.0**-20))
    y = torch.export.export(function, (u,)).module()(u)
    assert_close(
        torch.cat(oracle.integrals(y, weight=2.0**-20)).tolist(), [0.7, 1.3], rtol=3e-7, atol=0
    )
