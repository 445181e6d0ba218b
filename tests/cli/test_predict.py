"""``pinnproj predict``, against the model itself and other libraries' readers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from click.testing import CliRunner

import pinnproj_fast as pp
from pinnproj_fast.cli import main
from pinnproj_fast.problems import definition_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
BOX = {"time": (0, 1), "boundary": "neumann", "cells": 8}
PROBLEMS = {
    "complex": {"pde": "1j*psi_t + psi_xx", "domain": {"x": (-1, 2)}, "initial": "cos(x)"},
    "sphere": {
        "pde": "T_t = T_rr + 2/r*T_r",
        "domain": {"r": (1, 2)},
        "initial": "r",
        "weight": "r^2",
    },
    "odd names": {
        "pde": "file_t = y_SS; y_t = file_vv",
        "domain": {"S": (0, 1), "v": (1, 3)},
        "initial": {"file": "S*v", "y": "S"},
    },
}
ENDINGS = ["nc", "csv", "npz"]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name, arguments in PROBLEMS.items():
        problem = pp.Problem(**arguments, **BOX)
        options = {"preset": "paper", "collocation_points": 50, "max_evaluations": 2}
        pp.train(problem, method="pinn", **options, out=folder / name)
    return folder


def predict(run, line):
    return CliRunner().invoke(main, ["predict", str(run), *line.split()], catch_exceptions=False)


@pytest.mark.parametrize("times", ["0:1:4", "0.5"])
@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_grid_is_read_back(runs, name, ending, times):
    assert predict(runs / name, f"--times {times} --cells 20 --out u.{ending}").exit_code == 0
    solution, model = pp.load_solution(f"u.{ending}"), pp.load_model(runs / name)
    spans = PROBLEMS[name]["domain"].values()
    coords = [low + (np.arange(20) + 0.5) * (high - low) / 20 for low, high in spans]
    t = np.linspace(0, 1, 4) if ":" in times else np.array([0.5])
    np.testing.assert_allclose(solution.u, model(*np.ix_(t, *coords)).detach(), 1e-12, 1e-14)
    np.testing.assert_allclose(solution.coords, coords)
    np.testing.assert_allclose([*solution.domain.values()], [*spans], atol=1e-12)
    assert solution.fields == (model.fields if len(model.fields) > 1 else ("u",))
    if name == "sphere" and ending != "csv":
        np.testing.assert_allclose(solution.weight, coords[0] ** 2 / 20)
        if t.size > 1:
            problem = definition_of(pp.Problem.from_solution(solution, "u_t = u_xx"))
            np.testing.assert_allclose(problem.grid.weight, solution.weight)


def test_xarray_and_pandas_see_the_problem_s_names(runs):
    for ending in ENDINGS[:2]:
        predict(runs / "odd names", f"--cells 3,5 --out u.{ending}")
    dataset = xr.load_dataset("u.nc")
    assert [*dataset.data_vars] == ["file", "y"]
    assert dict(dataset["y"].sizes) == {"t": 101, "S": 3, "v": 5}
    assert dataset["cell_volume"].sum() == pytest.approx(2)
    table = pd.read_csv("u.csv", index_col=["t", "S", "v"])
    xr.testing.assert_allclose(table.to_xarray(), dataset.reset_coords()[["file", "y"]], rtol=1e-14)


def test_the_integrals_hold_on_the_run_s_own_cells():
    stored = np.load(FIXTURES / "v3" / "prediction.npz")
    predict(
        FIXTURES / "v3", f"--times {stored['t'][0]}:{stored['t'][-1]}:{stored['t'].size} --out u.nc"
    )
    found = pp.load_solution("u.nc").integrals()["linear"]
    np.testing.assert_allclose(found, stored["linear"], 1e-9)


@pytest.mark.parametrize("ending", ENDINGS)
def test_points_keep_their_order_and_are_read_back(runs, ending):
    Path("at.csv").write_text("Probes\nlabel;v (m/s);Time;S\n=1+1;2,5;0,5;0,25\nb;1;0;1\nc;2;1;0\n")
    assert predict(runs / "odd names", f"--points at.csv --out u.{ending}").exit_code == 0
    table = pp.load_observations(f"u.{ending}")
    found, points = table.numbers([*table.columns]), [[0.5, 0, 1], [0.25, 1, 0], [2.5, 1, 2]]
    assert [*found] == ["t", "S", "v", "file", "y"]
    expected = pp.load_model(runs / "odd names")(*np.array(points)).detach().T
    np.testing.assert_array_equal([*found.values()], [*points, *expected])


def test_points_without_times_are_taken_at_each(runs):
    Path("at.csv").write_text("r\n1.5\n1\n")
    predict(runs / "sphere", "--points at.csv --times 1/2,0 --out u.csv")
    assert pd.read_csv("u.csv")[["t", "r"]].values.tolist() == [
        [0.5, 1.5],
        [0.5, 1],
        [0, 1.5],
        [0, 1],
    ]


def test_an_open_decimal_mark_is_settled_by_the_flag_that_the_error_names(runs):
    Path("at.csv").write_text("t;r\n0;1,005\n")
    assert "--decimal ," in predict(runs / "sphere", "--points at.csv --out u.csv").stderr
    predict(runs / "sphere", "--points at.csv --out u.csv --decimal ,")
    assert pd.read_csv("u.csv")["r"].tolist() == [1.005]


def test_text_below_the_points_is_not_dropped_in_silence(runs):
    Path("at.csv").write_text("r\n1.5\n1\nsurface\n")
    done = predict(runs / "sphere", "--points at.csv --times 0 --out u.csv")
    assert "at.csv: The text from line 4 on is not read." in done.stderr
    assert len(pd.read_csv("u.csv")) == 2


@pytest.mark.parametrize("name", ["grid.nc", "points.nc", "points.npz"])
def test_stored_predictions_open(name):
    solution = pp.load_solution(FIXTURES / "v1" / "predicted" / name)
    model = pp.load_model(FIXTURES / "v3")
    np.testing.assert_allclose(
        solution.u, model(*np.ix_(solution.t, *solution.coords)).detach(), 1e-9
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--out u.txt", ".nc, .csv or .npz"),
        ("--out at.csv", "--overwrite"),
        ("--out u.nc --times 2", "t = 2 is outside"),
        ("--out u.nc --times 0:1", "FIRST:LAST:COUNT"),
        ("--out u.nc --times 0:1:0", "whole number"),
        ("--out u.nc --times soon", "soon"),
        ("--out u.nc --cells 2", "--cells is 2"),
        ("--out u.nc --cells 4,4", "one for each of r"),
        ("--out u.nc --cells 99999999", "the limit is"),
        ("--out u.nc --points at.csv", "give --times"),
        ("--out u.nc --points at.csv --times 0", "r = 3 is outside"),
        ("--out u.nc --points at.csv --cells 5", "does not go with"),
        ("--out u.nc --decimal ,", "the file of --points"),
        ("--out u.nc --points other.csv", "no header with the columns r"),
        ("--out u.nc --points gap.csv", "line 3"),
        ("--out u.nc --points none.csv", "does not exist"),
    ],
)
def test_mistakes_are_explained(runs, line, words):
    texts = {"at.csv": "r\n3\n", "other.csv": "t,x\n0,1\n", "gap.csv": "t,r\n0,1\n0,\n"}
    for name, text in texts.items():
        Path(name).write_text(text)
    done = predict(runs / "sphere", line)
    assert done.exit_code == 2
    assert words in done.stderr
    assert {path.name: path.read_text() for path in Path().iterdir()} == texts


def test_a_name_never_becomes_a_formula():
    contents = torch.load(FIXTURES / "v3" / "model.pt", weights_only=True)
    torch.save(contents | {"fields": ["=1+1"]}, "model.pt")
    assert "which no equation can have" in predict("model.pt", "--out u.csv").stderr
    assert not Path("u.csv").exists()
