"""Checks on the simulated device, against the CPU. ``test_devices.py`` runs them."""

import copy
import itertools

import numpy as np
import pytest
import simulated
import torch

import pinnproj_fast as pp
from pinnproj_fast.engines._compiled import CompiledEngine
from pinnproj_fast.selfcheck._own_network import own_network_checks

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SMALL = {"dtype": "float64", "hidden_layers": 1, "width": 6, "collocation_points": 60}


@pytest.fixture(params=[None, "sim"], ids=["default cpu", "default sim"])
def default_device(request):
    torch.set_default_device(request.param)
    yield request.param
    torch.set_default_device(None)


def heat(**changes):
    given = {
        "domain": {"x": (0, 1)},
        "time": (0, 0.2),
        "initial": "1 + cos(pi*x)",
        "boundary": "neumann",
    }
    return pp.Problem("u_t = 0.5*u_xx", **given | changes)


def test_the_device_is_strict():
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(2, device="sim") + torch.ones(2)


def test_ops():
    torch.manual_seed(0)
    u, weight = torch.randn(2, 12).double() + 1, torch.rand(2, 12).double()
    targets = [
        {"linear": 2.0},
        {"linear": [2.0, 3.0], "correction": "scale"},
        {"linear": 2.0, "quadratic": 2.5},
    ]
    for wanted, bounds, index in itertools.product(targets, [{}, {"lower": 0}], [None, [0, 1] * 6]):
        found = []
        for device in ("cpu", "sim"):
            inputs = [x.to(device).detach().requires_grad_() for x in (u, weight)]
            cells = {"weight": inputs[1], "index": index}
            y = pp.project(inputs[0], **wanted, **bounds, **cells)
            loss = y.pow(3).sum() + pp.integrals(inputs[0], **cells)[1].sum()
            assert y.device.type == device
            found.append([x.cpu() for x in (y, *torch.autograd.grad(loss, inputs))])
        torch.testing.assert_close(*found)


@pytest.mark.parametrize("second_order", [False, True])
def test_triton_takes_one_launch_with_numbers_from_the_host(second_order):
    pytest.importorskip("triton")
    u, found = torch.randn(2, 12), []
    for device, backend in (("cpu", "torch"), ("sim", "triton")):
        field, total = u.to(device).detach().requires_grad_(), torch.ones(2).to(device)
        with simulated.running_triton():
            simulated.OPERATIONS.clear()
            y = pp.project(field, total, 9.0, weight=0.5, backend=backend)
            launches = {op: n for op, n in simulated.OPERATIONS.items() if "empty" not in op}
            (gradient,) = torch.autograd.grad(y.pow(3).sum(), field, create_graph=second_order)
        found.append([y.cpu(), gradient.cpu()])
    torch.testing.assert_close(*found)
    assert launches == {"triton": 1}


@pytest.mark.parametrize("is_captured", [False, True])
@pytest.mark.parametrize("kind", ["lower", "weighted box", "both", "factor", "index"])
def test_a_search_waits_once_and_never_under_capture(monkeypatch, kind, is_captured):
    pytest.importorskip("triton")
    monkeypatch.setattr(
        "pinnproj_fast.ops._modes.is_captured", lambda x: is_captured and not x.is_cpu
    )
    arguments = {
        "lower": {"lower": 0},
        "weighted box": {"lower": -torch.rand(12), "upper": 2, "weight": torch.rand(12) + 1},
        "both": {"lower": 0, "quadratic": 2.0, "mask": torch.arange(12) > 1},
        "factor": {"lower": 0, "correction": "scale"},
        "index": {"index": torch.arange(12) % 2, "rows": 2, "quadratic": 9.0},
    }[kind]
    u, found = torch.randn(2, 12) + 1, []
    for device, backend in (("cpu", "torch"), ("sim", "triton")):
        given = {k: x.to(device) if torch.is_tensor(x) else x for k, x in arguments.items()}
        field = u.to(device).detach().requires_grad_()
        with simulated.running_triton():
            simulated.OPERATIONS.clear()
            y = pp.project(field, 3.0, **given, backend=backend)
            (gradient,) = torch.autograd.grad(y, field, y.detach())
            counts = simulated.OPERATIONS.copy()
        found.append([y.cpu(), gradient.cpu()])
    torch.testing.assert_close(*found)
    assert counts["triton"] == 4
    assert counts["_local_scalar_dense"] + counts["copy to the host"] == (not is_captured)
    assert not counts["nonzero"]


@pytest.mark.parametrize(
    "arguments",
    [
        {"weight": -1.0},
        {"upper": -1.0},
        {"quadratic": 0.01},
        {"weight": 0.0},
        {"index": [0, 0, 1, -1]},
    ],
    ids=str,
)
def test_a_call_that_waits_anyway_raises_and_does_not_assert(arguments):
    simulated.OPERATIONS.clear()
    with pytest.raises(pp.InputError):
        pp.project(torch.rand(4).to("sim"), 1.0, lower=0, **arguments)
    assert simulated.OPERATIONS
    assert "_assert_async" not in simulated.OPERATIONS


@pytest.mark.parametrize("training", [True, False])
def test_conserving(training):
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    net = pp.Conserving(
        module.double(), np.linspace(0, 1, 9)[:, None], 1 / 9, (0, 1), torch.cos, 2.0
    )
    rows, found = torch.rand(5, 2).double(), []
    for device in ("cpu", "sim"):
        moved, at = (
            copy.deepcopy(net).to(device).train(training),
            rows.to(device).detach().requires_grad_(),
        )
        (slope,) = torch.autograd.grad(moved(at).sum(), at, create_graph=True)
        found.append(
            [x.cpu() for x in torch.autograd.grad(slope.square().sum(), moved.module[0].weight)]
        )
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("name", own_network_checks("sim"))
def test_the_tools_for_a_user_s_own_network(name):
    own_network_checks("sim")[name]()  # It raises if the device differs from the CPU.


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "paper", **SMALL},
        {"preset": "paper", "method": "soft", **SMALL},
        {"preset": "accurate", **SMALL},
        {"preset": "adaptive", "engine": "compiled"},
        {"preset": "adaptive"},
    ],
    ids=["paper", "soft", "accurate", "adaptive in Taylor mode", "adaptive"],
)
def test_training_gives_the_cpus_model(default_device, options, tmp_path):
    options = {"engine": "reference", "max_evaluations": 6} | options
    results = [pp.train(heat(cells=16), **options, device=device) for device in ("cpu", "sim")]
    torch.testing.assert_close(*(x.model.theta for x in results), rtol=1e-5, atol=1e-6)
    results[1].save(tmp_path)
    x = torch.linspace(0, 1, 5, device="cpu").double()
    for model in (
        results[1].model,
        pp.load_model(tmp_path),
        copy.deepcopy(results[1].model).to("sim"),
    ):
        u = model(0.1, x.to("sim"))
        assert u.device.type == "sim"
        torch.testing.assert_close(u.cpu(), results[1].model(0.1, x))


def test_the_compiled_graph(monkeypatch):
    """Inductor has no code for this device, so the graph runs as it was traced."""
    monkeypatch.setattr(CompiledEngine.__init__, "__defaults__", ("eager",))
    options = {"preset": "paper", "engine": "compiled", "max_evaluations": 6, **SMALL}
    results = [pp.train(heat(cells=16), **options, device=device) for device in ("cpu", "sim")]
    torch.testing.assert_close(*(x.model.theta for x in results), rtol=1e-5, atol=1e-6)


def test_the_default_device_moves_nothing(default_device):
    simulated.OPERATIONS.clear()
    result = pp.train(pp.problem("advection1d"), preset="paper", **SMALL, max_evaluations=3)
    assert np.isfinite(pp.Hessian(result).trace(2)[0])
    assert set(simulated.OPERATIONS) <= {"empty"}


def test_a_fit(default_device):
    t, x = np.random.default_rng(0).random((2, 60))
    seen = {"t": t, "x": x, "u": 1 + np.exp(-0.1 * np.pi**2 * t) * np.cos(np.pi * x)}
    problem = pp.Problem(
        "u_t = D*u_xx", {"x": (0, 1)}, boundary="neumann", observations=seen, unknowns={"D": 0.2}
    )
    found = [
        pp.train(problem, engine="compiled", device=device, max_evaluations=8).model.unknowns["D"][
            "value"
        ]
        for device in ("cpu", "sim")
    ]
    assert found[0] != 0.2
    assert found[1] == pytest.approx(found[0], rel=1e-5)


def test_a_checkpoint_goes_on_elsewhere(tmp_path):
    options = {"preset": "accurate", "engine": "reference", **SMALL}
    for device, limit in (("sim", 4), ("sim:0", 8), ("cpu", 12)):
        resumed = pp.train(
            heat(cells=16),
            **options,
            device=device,
            max_evaluations=limit,
            out=tmp_path,
            resume=limit > 4,
        )
    whole = pp.train(heat(cells=16), **options, max_evaluations=12)
    torch.testing.assert_close(resumed.model.theta, whole.model.theta, rtol=1e-5, atol=1e-6)
