"""The history of the loss, stopping from ``progress``, and the use of a limit."""

import numpy as np
import pytest
from fit_cases import decay

import pinnproj_fast as pp
from pinnproj_fast.results import details_of
from pinnproj_fast.results._summary import draw_summary
from pinnproj_fast.training._monitor import LossLog

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def heat(boundary="neumann", initial="1 + cos(pi*x)"):
    return pp.Problem("u_t = 0.1*u_xx", {"x": (0, 1)}, (0, 1), initial, boundary)


@pytest.mark.parametrize("engine", ["native", "reference"])
def test_the_terms_add_up_to_the_loss_and_are_drawn(engine):
    small = {"width": 6, "hidden_layers": 1, "collocation_points": 40, "data_points": 16}
    result = pp.train(heat(), preset="accurate", engine=engine, max_evaluations=120, **small)
    history, details = result.metrics["history"], details_of(result)
    assert list(history["terms"]) == ["pde", "initial values", "boundary x-, x+", "gauge"]
    assert (history["evaluations"][0], history["evaluations"][-1]) == (1, 120)
    np.testing.assert_allclose(np.sum([*history["terms"].values()], 0), history["loss"])
    assert (
        history["loss"][0] > history["loss"][-1] == pytest.approx(result.metrics["loss"], rel=1e-4)
    )
    figure = draw_summary(*details[:1], *details[2:4], result.metrics, result.model)
    (axes,) = (axes for axes in figure.axes if axes.get_xlabel() == "evaluations")
    assert [line.get_label() for line in axes.lines] == ["total", *history["terms"]]


def test_a_long_log_stays_short_and_even():
    log = LossLog()
    for evaluations in range(1, 10**6, 7):
        if log.is_due(evaluations):
            log = log.with_record(evaluations, {"pde": 1.0})
    gaps = np.diff(log.as_metrics()["evaluations"])
    assert 50 <= len(log.records) <= 100
    assert gaps.max() < 1.2 * gaps.min()


@pytest.mark.parametrize("is_fit", [False, True])
def test_stop_iteration_ends_a_run_that_can_be_resumed(tmp_path, is_fit):
    def stop(loss, evaluations, seconds):
        if evaluations > 60:
            raise StopIteration

    problem = decay().problem if is_fit else heat()
    options = {"max_evaluations": 250}
    cut = pp.train(problem, progress=stop, out=tmp_path, **options)
    assert (cut.stop_reason, cut.metrics["status"]) == ("interrupted", "unfinished")
    assert 60 < cut.metrics["evaluations"] < 100
    assert ("observed u" in cut.metrics["history"]["terms"]) == is_fit
    resumed = pp.train(problem, out=tmp_path, resume=True, **options)
    assert resumed.metrics["history"] == pp.train(problem, **options).metrics["history"]


@pytest.mark.parametrize("windows", [None, 3])
@pytest.mark.parametrize("limit", [900, 2500])
def test_a_run_that_names_its_limit_has_used_it(limit, windows):
    """The walls disagree with the start, so the first window needs nearly all the work."""
    metrics = pp.train(
        heat("dirichlet", "1"), max_evaluations=limit, windows=windows, width=7
    ).metrics
    assert (
        metrics["stop_reason"] != "max_evaluations"
        or 0.85 * limit <= metrics["evaluations"] <= limit
    )


def test_a_large_grid_is_checked_on_fewer_cells_and_stored_at_fewer_times(monkeypatch, tmp_path):
    options = {"problem": heat(), "tolerance": 1e-4}
    whole = pp.train(**options).metrics
    monkeypatch.setattr("pinnproj_fast.engines._sampling._MOST_CELLS", 255)
    monkeypatch.setattr("pinnproj_fast.results._result._MOST_VALUES", 256 * 12)
    thinned = pp.train(**options, out=tmp_path).metrics
    assert thinned["checked_error"] != whole["checked_error"]
    assert thinned["checked_error"] == pytest.approx(whole["checked_error"], abs=1e-4)
    saved = np.load(tmp_path / "prediction.npz")
    np.testing.assert_allclose(saved["t"], np.linspace(0, 1, 12))
    np.testing.assert_allclose(saved["u"] @ saved["weight"], 1, rtol=1e-12)
