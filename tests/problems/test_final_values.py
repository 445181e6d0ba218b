"""Problems that run backward from the last time."""

import pickle

import numpy as np
import pytest
from click.testing import CliRunner
from numpy import cos, exp, pi, sin

import pinnproj_fast as pp
from pinnproj_fast.cli import main

T, X = np.linspace(1, 3, 21)[:, None], np.linspace(0, 1, 33)
ROD = {"domain": {"x": (0, 1)}, "time": (1, 3)}


def answer(t, x):
    return exp(0.1 * pi**2 * (t - 3)) * cos(pi * x) + t**2 + t * x**2


WALLS = "u_x(0,t) = 0; u_x(1,t) = 2*t"
FINAL = "cos(pi*x) + t^2 + t*x^2"
FORMS = {
    "a formula": ("u_t + 0.1*u_xx = 2.2*t + x^2", WALLS),
    "brackets": ("(t*u)_t - u + (0.1*t*u_x)_x = t*(2.2*t + x^2)", WALLS),
    "functions": (
        lambda t, x, u_t, u_xx: u_t + 0.1 * u_xx - 2.2 * t - x**2,
        {"left": "neumann", "right": lambda t, u_x: u_x - 2 * t},
    ),
    "a wall's rate": (
        "u_t + 0.1*u_xx = 2.2*t + x^2",
        {"left": "neumann", "right": "u_t = 2*t + 1 - 0.1*pi^2*exp(0.1*pi^2*(t - 3))"},
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_the_model_answers_in_the_users_time(form, tmp_path):
    pde, walls = FORMS[form]
    problem = pp.Problem(pde, **ROD, boundary=walls, final=FINAL)
    result = pp.train(problem, tolerance=1e-4, windows=2, out=tmp_path)
    for model in (result.model, pp.load_model(tmp_path)):
        np.testing.assert_allclose(model(T, X).detach(), answer(T, X), atol=2e-3)
        assert model.windows == ((1, 2), (2, 3))
    saved = pp.load_solution(tmp_path / "prediction.npz")
    np.testing.assert_allclose(saved.u, answer(saved.t[:, None], saved.coords[0]), atol=2e-3)


def test_laws_targets_errors_and_pickles_follow_the_users_time(tmp_path):
    problem = pp.Problem(FORMS["a formula"][0], **ROD, boundary=WALLS, final=FINAL)
    for given in ({}, {"linear": "t^2 + t/3"}):
        result = pp.train(problem, tolerance=1e-3, out=tmp_path, overwrite=True, **given)
        saved = np.load(tmp_path / "prediction.npz")
        np.testing.assert_allclose(saved["linear"], saved["t"] ** 2 + saved["t"] / 3, atol=1e-4)
        np.testing.assert_allclose(saved["u"] @ saved["weight"], saved["linear"], rtol=1e-12)
    CliRunner().invoke(main, ["predict", str(tmp_path), "--error", "--out", f"{tmp_path}/u.npz"])
    saved = np.load(tmp_path / "u.npz")
    error = saved["u"] - answer(saved["t"][:, None], saved["x"])
    assert np.linalg.norm(saved["u_error"] - error) < 0.2 * np.linalg.norm(error)
    copy = pickle.loads(pickle.dumps(result))  # noqa: S301
    assert copy.model(T, X).equal(result.model(T, X))
    (loss,) = pp.results.losses_of(copy)
    assert loss.engine.loss(loss.objective, loss.parameters) < 1e-4


def test_a_run_that_stops_short_has_only_the_latest_times(tmp_path):
    problem = pp.Problem(FORMS["a formula"][0], **ROD, boundary=WALLS, final=FINAL)
    pp.train(problem, windows=10, max_evaluations=5, out=tmp_path)
    with pytest.warns(RuntimeWarning, match="Unfinished"):
        model = pp.load_model(tmp_path)
    assert np.isfinite(model(2.9, 0.5).item())
    with pytest.raises(pp.InputError, match=r"2\.8 to 3"):
        model(1, 0.5)
    assert np.load(tmp_path / "prediction.npz")["t"].min() >= 2.8


def test_a_fit_runs_backward_too(tmp_path):
    t, x = np.random.default_rng(0).random((2, 150))
    u = exp(0.1 * pi**2 * (t - 1)) * sin(pi * x)
    given = {"observations": {"t": t, "x": x, "u": u}, "unknowns": {"D": 0.5}, "final": "sin(pi*x)"}
    problem = pp.Problem("u_t + D*u_xx", {"x": (0, 1)}, (0, 1), boundary="dirichlet", **given)
    result = pp.train(problem, tolerance=1e-4, out=tmp_path)
    assert result.model.unknowns["D"]["value"] == pytest.approx(0.1, rel=1e-3)
    np.testing.assert_allclose(result.model(t, x).detach(), u, atol=1e-3)


def test_the_advice_on_a_backward_sign_leads_to_the_solution(tmp_path):
    flags = "--pde u_t+0.1*u_xx --domain x=0:1 --time 0:1 --boundary dirichlet --tolerance 1e-3"
    done = CliRunner().invoke(
        main, f"train {flags} --initial sin(pi*x) --max-evaluations 5".split()
    )
    assert (done.exit_code, "--final" in done.output) == (3, True)
    done = CliRunner().invoke(main, f"train {flags} --final sin(pi*x) --out {tmp_path}".split())
    assert done.exit_code == 0
    assert pp.load_model(tmp_path)(0, 0.5).item() == pytest.approx(exp(-0.1 * pi**2), abs=1e-3)
    (tmp_path / "rod.toml").write_text(
        'pde = "u_t = u_xx"\nfinal = "x"\nboundary = "neumann"\ntime = [0, 1]\ndomain.x = [0, 1]'
    )
    with pytest.warns(RuntimeWarning, match="ill-posed.*--initial"):
        pp.train(pp.Problem.from_toml(tmp_path / "rod.toml"), max_evaluations=2)


def test_what_does_not_go_with_final_values():
    with pytest.raises(pp.InputError, match="both initial and final"):
        pp.Problem("u_t + u_xx", **ROD, initial=0, boundary="neumann", final=0)
    with pytest.raises(pp.InputError, match="first order in time"):
        pp.Problem("u_tt = u_xx", **ROD, boundary="neumann", final=0)
