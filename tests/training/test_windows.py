"""Windows in time and the adaptive preset, against closed forms."""

import json
import pickle
import shutil
import warnings
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import cos, exp, pi, sin

import pinnproj_fast as pp
from pinnproj_fast.models import Network, carry_over

RING, UNIT = {"x": (0, 2 * pi)}, {"x": (0, 1)}
FIXTURES = Path(__file__).parents[1] / "fixtures"
SMALL = {"windows": 3, "width": 6, "hidden_layers": 2}


def advection(speed=20):
    return pp.Problem(f"u_t + {speed}*u_x", RING, (0, 1), "sin(x)", "periodic")


def error_of(model, problem, exact):
    t, x = np.linspace(*problem.time, 61)[:, None], np.linspace(*problem.domain["x"], 47)
    found = model(t, x, extrapolate=True).detach().numpy()
    return np.linalg.norm(found - exact(t, x)) / np.linalg.norm(exact(t, x))


def assert_conserves(model):
    """At times that no frame has, and on both sides of each edge."""
    edges = np.array([start for start, _ in model.windows[1:]])
    t = np.concatenate([np.random.default_rng(0).random(20), edges, np.nextafter(edges, 0), [1]])
    x = (np.arange(256) + 0.5) * (2 * pi / 256)
    u = model(t[:, None], x, extrapolate=True).detach().numpy()  # A run may have stopped short.
    np.testing.assert_allclose([u.mean(1), (u**2).mean(1) - 0.5], 0, atol=1e-13)
    assert (model.windows[0][0], model.windows[-1][1]) == (0, 1)


@cache
def trained():
    return pp.train(advection(6), tolerance=1e-3, **SMALL)


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    """Drawing takes longer than these runs."""
    from matplotlib.figure import Figure

    monkeypatch.setattr("pinnproj_fast.results._summary.draw_summary", lambda *_: Figure((1, 1)))


@pytest.mark.filterwarnings("error")
def test_many_periods_get_windows_and_end_at_the_tolerance():
    seen = []
    result = pp.train(
        advection(50),
        tolerance=1e-4,
        progress=lambda *_, reached, seconds_left: seen.append((reached, seconds_left)),
    )
    metrics, error = (
        result.metrics,
        error_of(result.model, advection(), lambda t, x: sin(x - 50 * t)),
    )
    assert (metrics["status"], metrics["stop_reason"]) == ("solved", "tolerance")
    assert error < 1e-4
    assert metrics["error_estimate"] == pytest.approx(error, rel=0.2)
    assert metrics["windows"] == len(result.model.windows) > 1
    assert all(a[1] == b[0] for a, b in pairwise(result.model.windows))
    assert sorted({t for t, _ in seen}) == [start for start, _ in result.model.windows]
    assert all((left is None) == (t == 0) for t, left in seen)
    assert_conserves(result.model)


def test_a_lower_tolerance_costs_more_and_gives_more():
    problem = pp.Problem("u_t = 0.1*u_xx", UNIT, (0, 1), "sin(pi*x)", "dirichlet")
    runs = [pp.train(problem, tolerance=x) for x in (1e-2, 1e-6)]
    for run, tolerance in zip(runs, (1e-2, 1e-6), strict=True):
        assert (
            error_of(run.model, problem, lambda t, x: exp(-0.1 * pi**2 * t) * sin(pi * x))
            < 2 * tolerance
        )
    assert runs[0].metrics["evaluations"] < runs[1].metrics["evaluations"] / 2


@pytest.mark.parametrize(
    ("pde", "domain", "initial", "boundary", "velocity", "exact"),
    [
        ("u_tt = u_xx", RING, "sin(x)", "periodic", "1 - cos(x)", lambda t, x: sin(x - t) + t),
        ("1j*u_t + u_xx", RING, "exp(1j*x)", "periodic", None, lambda t, x: exp(1j * (x - t))),
        ("u_t = u_xx", UNIT, "exp(x)", "dirichlet=exp(x + t)", None, lambda t, x: exp(x + t)),
        (
            "u_t = q_x; q = 0.1*u_x",
            *(RING, {"u": "sin(x)"}, "periodic", None),
            lambda t, x: exp(-0.1 * t)[..., None] * np.stack([sin(x), 0.1 * cos(x)], -1),
        ),
    ],
    ids=["velocity", "complex", "walls", "algebraic"],
)
@pytest.mark.parametrize("method", ["proj", "soft"])
def test_each_window_is_handed_the_state(pde, domain, initial, boundary, velocity, exact, method):
    problem = pp.Problem(pde, domain, (1, 3), initial, boundary, initial_velocity=velocity)
    if boundary != "periodic":
        problem = pp.Problem(pde, domain, (0, 2), initial, boundary)
    result = pp.train(problem, method, windows=4, tolerance=1e-4)
    start = problem.time[0]
    np.testing.assert_allclose([a for a, _ in result.model.windows], start + np.arange(4) / 2)
    assert error_of(result.model, problem, lambda t, x: exact(t - start, x)) < 5e-4


def test_a_moving_target_comes_from_the_whole_problem():
    problem = pp.Problem("u_t = 0.1*u_xx + 0.7*u", RING, (0, 2), "1 + sin(x)", "periodic")
    model = pp.train(problem, tolerance=1e-2, **SMALL).model
    t, x = np.linspace(0, 2, 23), (np.arange(256) + 0.5) * (2 * pi / 256)
    np.testing.assert_allclose(model(t[:, None], x).mean(1).detach(), exp(0.7 * t), rtol=1e-11)


def test_boundary_values_from_data_reach_each_window():
    t, x = np.linspace(0, 2, 61), np.linspace(0, 1, 40)
    problem = pp.Problem.from_solution(pp.Solution(t, [x], sin(3 * (x - t[:, None]))), "u_t + u_x")
    assert pp.train(problem, windows=3, tolerance=1e-4).metrics["error_u"] < 1e-3
    with pytest.raises(pp.InputError, match="fewer windows"):
        pp.train(problem, windows=40)


@pytest.mark.parametrize(
    "more",
    [
        {"preset": "accurate", "optimizer": "levenberg-marquardt", "collocation_points": 150},
        {"optimizer": "broyden", "collocation_points": 150, "width": 10},
        {"adam_steps": 20},
        {"dtype": "float32"},
        {"activation": "tanh", "harmonics": 2},
        {"engine": "compiled"},
        {"engine": "reference", "method": "pinn", "data_points": 24, "collocation_points": 80},
    ],
    ids=str,
)
def test_windows_with_other_settings(more):
    result = pp.train(advection(2), tolerance=2e-3, **SMALL | more)
    assert error_of(result.model, advection(), lambda t, x: sin(x - 2 * t)) < 1e-2
    assert result.metrics["windows"] == 3
    given = {name: x for name, x in more.items() if name not in ("preset", "engine", "method")}
    assert given.items() <= result.metrics["settings"].items()


def test_overfitted_points_do_not_pass_for_the_tolerance():
    few = {"optimizer": "broyden", "collocation_points": 4, "data_points": 4, "width": 8}
    options = {"tolerance": 1e-4, "resample_every": 0, "max_evaluations": 300}
    with warnings.catch_warnings(action="ignore"):
        result = pp.train(advection(2), "pinn", **few, **options)
    error = error_of(result.model, advection(), lambda t, x: sin(x - 2 * t))
    assert 1e-3 < error < 30 * result.metrics["error_estimate"]


def test_a_network_too_large_for_least_squares():
    with pytest.raises(pp.InputError, match="at most 6,000"):
        pp.train(advection(), width=100, optimizer="levenberg-marquardt")
    assert pp.train(advection(), width=45, max_evaluations=2).metrics["optimizer"] == "broyden"


def test_the_reported_settings_repeat_the_run():
    again = pp.train(advection(6), **trained().metrics["settings"])
    assert torch.equal(again.model.theta, trained().model.theta)


@pytest.mark.parametrize("limit", [1, 7, 40, 333, 1200])
@pytest.mark.parametrize("windows", [None, 5])
def test_a_limited_run_is_projected_over_the_whole_time(limit, windows):
    result = pp.train(advection(), max_evaluations=limit, windows=windows)
    assert (result.stop_reason, result.metrics["status"]) == ("max_evaluations", "unfinished")
    assert result.metrics["evaluations"] <= limit
    assert_conserves(result.model)
    error = error_of(result.model, advection(), lambda t, x: sin(x - 20 * t))
    assert error / 30 < result.metrics["error_estimate"] < 30 * error
    assert limit < 1200 or error < 1e-2  # The budget has reached the last window.


def interrupt_after(count):
    def progress(loss, evaluations, seconds):
        if evaluations >= count:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("limit", [None, 900])
def test_an_interrupted_run_covers_the_time_and_resumes_bit_for_bit(tmp_path, limit):
    options = {"problem": advection(40), "tolerance": 1e-3, "max_evaluations": limit}
    whole = pp.train(**options)
    assert whole.metrics["windows"] > 1
    for k, share in enumerate((0.1, 0.45, 0.7, 0.9)):
        progress = interrupt_after(share * whole.metrics["evaluations"])
        cut = pp.train(out=tmp_path, resume=k > 0, progress=progress, **options)
        assert (cut.stop_reason, cut.metrics["status"]) == ("interrupted", "unfinished")
        assert_conserves(pp.load_model(tmp_path))
    resumed = pp.train(out=tmp_path, resume=True, **options)
    assert torch.equal(resumed.model.theta, whole.model.theta)
    for key in ("loss", "evaluations", "stop_reason", "error_estimate", "windows"):
        assert resumed.metrics[key] == whole.metrics[key]


def test_a_raised_limit_repeats_the_windows_that_were_hurried(tmp_path):
    for k, limit in enumerate((5, 90, 200, None)):
        options = {"max_evaluations": limit, "tolerance": 1e-3} | SMALL
        resumed = pp.train(advection(6), out=tmp_path, resume=k > 0, **options)
        assert torch.equal(resumed.model.theta, pp.train(advection(6), **options).model.theta)


def test_resuming_takes_the_checkpoints_preset(tmp_path):
    small = {"hidden_layers": 1, "collocation_points": 50, "out": tmp_path}
    pp.train(advection(), preset="paper", max_evaluations=3, **small)
    assert (
        pp.train(advection(), max_evaluations=6, resume=True, **small).metrics["preset"] == "paper"
    )
    with pytest.raises(pp.InputError, match="another problem or run"):
        pp.train(advection(), preset="adaptive", resume=True, **small)


def test_stored_windows_open_and_resume(tmp_path):
    saved, model = np.load(FIXTURES / "v4" / "prediction.npz"), pp.load_model(FIXTURES / "v4")
    assert len(model.windows) == 3
    np.testing.assert_allclose(
        model(saved["t"][:, None], saved["x"]).detach(), saved["u"], atol=1e-12
    )
    shutil.copy(FIXTURES / "v3" / "checkpoint.npz", tmp_path)
    header = json.loads(np.load(tmp_path / "checkpoint.npz")["header"].tobytes())
    assert (header["format_version"], len(header["course"]["finished"])) == (3, 1)
    resumed = pp.train(advection(6), tolerance=1e-3, out=tmp_path, resume=True, **SMALL)
    assert error_of(resumed.model, advection(), lambda t, x: sin(x - 6 * t)) < 3e-3


def test_the_model_is_one_module_under_every_transform(tmp_path):
    result = trained()
    result.save(tmp_path)
    t, x = torch.linspace(0, 1, 9, dtype=torch.float64), torch.linspace(0, 6, 9).double()
    model, expected = result.model, result.model(t, x).detach()
    for other in (pp.load_model(tmp_path), pickle.loads(pickle.dumps(model))):  # noqa: S301
        assert torch.equal(other(t, x), expected)
        assert other.windows == model.windows
    torch.testing.assert_close(torch.vmap(model)(t, x), expected)
    torch.testing.assert_close(torch.compile(model, backend="eager")(t, x), expected)
    slopes = torch.func.grad(lambda t: model(t, x).sum())(t)
    torch.testing.assert_close(torch.func.jvp(lambda t: model(t, x), (t,), (t**0,))[1], slopes)
    torch.testing.assert_close(slopes, -6 * torch.cos(x - 6 * t), rtol=0, atol=0.2)
    many = torch.linspace(0, 1, 1500, dtype=torch.float64, requires_grad=True)  # Several chunks.
    (chunked,) = torch.autograd.grad(model(many, 1.0).sum(), many)
    torch.testing.assert_close(chunked, -6 * torch.cos(1 - 6 * many), rtol=0, atol=0.2)


def test_the_hessian_has_a_block_for_each_window():
    hessian = pp.Hessian(pickle.loads(pickle.dumps(trained())))  # noqa: S301
    vectors = np.random.default_rng(0).normal(size=(2, 3, hessian.size // 3))
    vectors[0, [0, 2]] = 0
    middle, full = (hessian @ x.ravel() for x in vectors)
    assert hessian.size == trained().model.theta.numel()
    assert [bool(block.any()) for block in np.split(middle, 3)] == [False, True, False]
    assert middle @ vectors[1].ravel() == pytest.approx(full @ vectors[0].ravel(), rel=1e-5)
    assert middle @ vectors[0].ravel() > 0


def test_a_front_gets_tanh_and_a_smooth_wave_the_sine():
    front = pp.Problem(
        "u_t + u*u_x = 0.004*u_xx", {"x": (-1, 1)}, (0, 1), "-sin(pi*x)", "dirichlet"
    )
    for problem, activation in ((front, "tanh"), (advection(2), "sine")):
        assert pp.train(problem, tolerance=1e-2).model._network.activation == activation


def test_conditions_that_cannot_be_met_end_the_run_as_suspect():
    problem = pp.Problem("u_t = u_xx", UNIT, (0, 1), "sin(pi*x)", "u = 0; u_x = 5")
    with pytest.warns(RuntimeWarning):
        metrics = pp.train(
            problem,
            width=6,
            hidden_layers=2,
            collocation_points=100,
            data_points=30,
            stall_window=100,
        ).metrics
    assert (metrics["status"], metrics["stop_reason"]) == ("suspect", "no_progress")


@settings(max_examples=25)
@given(
    activation=st.sampled_from(["tanh", "sine"]),
    start=st.floats(-3, 3),
    length=st.floats(0.1, 9),
    wider=st.integers(0, 3),
    harmonics=st.integers(2, 4),
)
def test_carrying_a_network_over_keeps_its_function(activation, start, length, wider, harmonics):
    space, periodic = ((0, 2), (1, 5)), (False, True, False)
    old = Network(((0, 1), *space), periodic, (4, 3), (1.0, 2.0), (3.0, 0.5), activation, (0, 2, 0))
    hidden, span = (4 + wider, 3 + wider), (start, start + length)
    new = Network(
        (span, *space), periodic, hidden, (0.0, 5.0), (2.0, 4.0), activation, (0, harmonics, 0)
    )
    theta = np.random.default_rng(0).normal(size=old.size)
    carried = carry_over(old, theta, new, new.initial_parameters(1, "spread"))
    points = torch.tensor(np.random.default_rng(1).normal(size=(20, 3)))
    before, after = (
        x(torch.tensor(y), points).numpy() * x.scales + x.offsets
        for x, y in ((old, theta), (new, carried))
    )
    np.testing.assert_allclose(after, before, atol=1e-11)
