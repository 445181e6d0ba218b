"""What a file leaves open is never guessed into a result."""

import numpy as np
import pytest
import xarray as xr
from numpy import cos, exp, pi, sin

import pinnproj_fast as pp
from pinnproj_fast.problems import definition_of


def spreading_pulse(frames):
    t, x = np.linspace(0, 0.1, frames), np.linspace(-1, 1, 41)
    width = np.sqrt(0.01 + 4 * t[:, None])
    u = sum((-1) ** k * 0.1 / width * exp(-(((x - 2 * k) / width) ** 2)) for k in range(-2, 3))
    return pp.Problem.from_solution(pp.Solution(t, [x], u, grid="nodes"), "u_t = u_xx", "dirichlet")


def test_a_curve_that_the_frames_leave_open_is_not_enforced():
    metrics = pp.train(spreading_pulse(21), tolerance=1e-4).metrics
    assert "∫u² is left out: the frames determine it only to" in metrics["conserve_note"]
    assert metrics["error_u"] < 1e-4
    assert pp.train(spreading_pulse(801), max_evaluations=2).metrics["conserve"] == "both"
    with pytest.warns(RuntimeWarning, match="enforced as asked"):
        pp.train(spreading_pulse(21), conserve="both", max_evaluations=2)


@pytest.mark.parametrize(
    ("boundary", "domain"),
    [
        ("u(0,t) = 0; u_x(1,t) = 0", (0, 1)),
        ("u(0.05,t) = 0; u_x(1,t) = 0", (0.05, 1)),
        ({"left": "dirichlet", "right": "neumann"}, (0, 1)),
        ({"left": "data", "right": "neumann"}, (0.05, 1)),
        ("periodic", (0.05, 1.05)),
    ],
)
def test_an_axis_that_lacks_its_first_node_ends_at_its_last(boundary, domain):
    t, x = np.linspace(0, 1, 5), np.linspace(0.05, 1, 20)
    solution = pp.Solution(t, [x], exp(-t[:, None]) * cos(2 * pi * x), grid="auto")
    problem = pp.Problem.from_solution(solution, "u_t = u_xx", boundary)
    assert problem.domain["x"] == pytest.approx(domain)
    assert definition_of(problem).grid.volume == pytest.approx(np.ptp(domain))


def test_a_lone_radius_needs_its_weight():
    t, r = np.linspace(0, 1, 5), np.linspace(0, 1, 11)
    dataset = xr.Dataset({"u": (("t", "r"), np.outer(exp(-t), cos(r)))}, {"t": t, "r": r})
    solution = pp.load_solution(dataset)
    with pytest.raises(pp.InputError, match=r"whether r is Cartesian.*--weight"):
        pp.Problem.from_solution(solution, "u_t = u_xx")
    assert pp.Problem.from_solution(solution, "u_t = u_xx", weight=1).weight == 1


def test_cell_volumes_are_conserved_over_and_a_fit_asks_for_their_formula(tmp_path):
    t, x = np.linspace(0, 1, 9), np.linspace(0.025, 0.975, 20)
    weight = x**2 / 20
    np.savez(tmp_path / "u.npz", t=t, x=x, u=x**2 + 6 * t[:, None], weight=weight, format_version=1)
    solution = pp.load_solution(tmp_path / "u.npz")
    model = pp.train(
        pp.Problem.from_solution(solution, "u_t = u_xx + 2*u_x/x"), max_evaluations=5
    ).model
    np.testing.assert_allclose(model(t[:, None], x).detach().numpy() @ weight, solution.u @ weight)
    with pytest.raises(pp.InputError, match="--weight"):
        pp.Problem.from_solution(solution, "u_t = D*u_xx", unknowns={"D": 1})


def comsol_file(path, kind, hole):
    rng = np.random.default_rng(0)
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, 31)] * 2), -1).reshape(-1, 2)
    is_inside = ((nodes > 0) & (nodes < 1)).all(1)
    shape = nodes[is_inside].shape
    nodes[is_inside] = {
        "even": nodes[is_inside] + rng.uniform(-0.008, 0.008, shape),
        "random": rng.random(shape),
        "graded": nodes[is_inside] + rng.uniform(-0.008, 0.008, shape),
    }[kind]
    nodes = nodes**2 if kind == "graded" else nodes
    nodes = nodes[np.hypot(*(nodes - 0.4).T) >= hole]
    table = np.column_stack([nodes, *(sin(nodes.sum(1) + t) for t in range(3))])
    np.savetxt(path, table, header="x y " + " ".join(f"u @ t={t}" for t in range(3)), comments="% ")
    return path


@pytest.mark.filterwarnings("ignore:The nodes form no grid")
@pytest.mark.parametrize(
    ("kind", "hole"), [("even", 0.07), ("graded", 0.1), ("random", 0.15), ("even", 0.3)]
)
def test_a_hole_is_filled_only_on_request(kind, hole, tmp_path):
    assert pp.load_solution(comsol_file(tmp_path / "whole.txt", kind, 0)).u.shape == (3, 31, 31)
    path = comsol_file(tmp_path / "holed.txt", kind, hole)
    with pytest.raises(pp.InputError, match=r"hole near \(0\.[34].*--grid nodes"):
        pp.load_solution(path)
    assert np.isfinite(pp.load_solution(path, grid="nodes").u).all()
