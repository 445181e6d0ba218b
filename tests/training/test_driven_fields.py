"""A field that starts uniform has the scale of what drives it, and a level hides no error."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import pinnproj_fast as pp

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
STORED = Path(__file__).parents[1] / "fixtures" / "driven_eac73e8"
T, X = np.linspace(0, 1, 21)[:, None], np.linspace(0, 1, 33)
DECAY, WAVE = np.exp(-T), np.cos(np.pi * X)
SMALL = {"preset": "accurate", "hidden_layers": 1, "width": 6, "collocation_points": 100}


def driven(size):
    pde = f"u_t = u_xx/pi^2; v_t = {size}*u"
    walls = {"u": "neumann", "v": "free"}
    return pp.Problem(pde, {"x": (0, 1)}, (0, 1), {"u": "cos(pi*x)", "v": 0}, walls, cells=16)


def assert_solved(problem, exact):
    """``exact`` is the last field's."""
    result = pp.train(problem, tolerance=1e-4)
    found = result.model(T, X)[..., -1].detach().numpy()
    assert np.linalg.norm(found - exact) < 2e-3 * np.linalg.norm(exact - exact.mean())
    assert result.metrics["status"] == "solved"


@pytest.mark.parametrize("size", [1e-12, 1e-6, 1e12])
def test_a_field_that_is_driven_by_one_with_no_level(size):
    assert_solved(driven(size), size * WAVE * (1 - DECAY))


@pytest.mark.parametrize("size", [1e-6, 1e20])
def test_the_end_of_a_chain(size):
    pde = "a_t = a_xx/pi^2 - a; b_t = b_xx/pi^2 + a - b; c_t = c_xx/pi^2 + b"
    start = {"a": f"{size}*(1 + 0.5*cos(pi*x))", "b": 0, "c": 0}
    exact = size * (1 + 0.5 * DECAY * WAVE) * (1 - DECAY - T * DECAY)
    assert_solved(pp.Problem(pde, {"x": (0, 1)}, (0, 1), start, "neumann"), exact)


def test_a_source_whose_two_fields_have_one_size():
    pde = "a_t = a_xx/pi^2; b_t = 2*b_xx/pi^2; c_t = 1e-9*(a - b)"
    start, walls = {"a": "cos(pi*x)", "b": "cos(pi*x)", "c": 0}, "a_x = 0; b_x = 0"
    exact = 1e-9 * WAVE * (1 - DECAY) ** 2 / 2
    assert_solved(pp.Problem(pde, {"x": (0, 1)}, (0, 1), start, walls), exact)


def test_a_run_that_was_stored_with_the_old_scales_keeps_them(tmp_path):
    """Commit eac73e8 stored ``train(driven(1e-3), **SMALL, max_evaluations=40)``, and its trace."""
    stored = pickle.loads((STORED / "result.pickle").read_bytes())  # noqa: S301
    assert pp.Hessian(stored["result"]).trace(2)[0] == pytest.approx(stored["trace"], rel=1e-8)
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    before = stored["result"]
    for limit in (40, 45, 50):  # The later ones read the checkpoints that the earlier ones wrote.
        result = pp.train(driven(1e-3), **SMALL, out=tmp_path, resume=True, max_evaluations=limit)
        assert result.metrics["loss"] <= before.metrics["loss"] * (1 + 1e-9)
        assert (result.model(T, X) - before.model(T, X)).abs().max() < (
            1e-12 if limit == 40 else 0.2
        )
        assert result.metrics["loss"] > before.metrics["loss"] / 10


def test_a_reference_on_a_high_level_does_not_hide_the_error():
    reference = pp.Solution(T[:, 0], (X,), 300 + np.exp(-3 * T) * WAVE)
    problem = pp.Problem.from_solution(reference, "u_t = 0.01*u_xx", boundary="neumann")
    metrics = pp.train(problem, "pinn", tolerance=1e-3).metrics
    exact = 300 + np.exp(-0.01 * np.pi**2 * T) * WAVE
    missed = np.linalg.norm(exact - reference.u) / np.linalg.norm(reference.u - 300)
    assert metrics["error_u"] < 0.01
    assert (metrics["status"], metrics["checked_error"]) == (
        "suspect",
        pytest.approx(missed, rel=0.01),
    )
