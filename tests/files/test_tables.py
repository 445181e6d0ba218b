"""Solutions in text, as COMSOL, ParaView and pandas write them."""

import numpy as np
import pandas as pd
import pytest
from solution_files import U2, T, U, X, Y, assert_holds, notes_of, write_text

import pinnproj_fast as pp

LONG = pd.DataFrame({"t": np.repeat(T, 7), "x": np.tile(X, 4), "u": U.ravel()})
DATES = pd.Timestamp("2024-03-01 23:59:59") + pd.to_timedelta(T, "s")


def write_comsol(nodes, fields, separator=" ", at="@ t={}", top=""):
    """``nodes`` has a row of coordinates for each name, and each field a row for each time."""
    names = [f"{name} {at.format(t)}" for t in T for name in fields]
    columns = [*nodes.values(), *(u[k] for k in range(len(T)) for u in fields.values())]
    rows = [[*nodes, *names], *zip(*columns, strict=True)]
    text = "\n".join(separator.join(map(str, row)) for row in rows)
    write_text(f"% Nodes: {len(columns[0])}\n{top}% {text}")


@pytest.mark.parametrize("separator", [" ", "     ", ",", ";", "\t"])
@pytest.mark.parametrize("at", ["@ t={}", "@1: t={}", "@ t={}, k=2E-3", "@ k=2, t={}"])
@pytest.mark.parametrize(
    "first", ["u - v", "d(u,x)", "u/v", "(u + v)*2", "if(x>0, u, v)", "u*1[m]"]
)
def test_a_comsol_expression_is_its_name(separator, at, first):
    write_comsol(
        {"x": X}, {f"{first} (mol/(m*s))": U, "v (1)": 2 * U, "sqrt(v)": 3 * U}, separator, at
    )
    solution = pp.load_solution("data")
    assert solution.fields == (first, "v", "sqrt(v)")
    assert_holds(solution, np.multiply.outer(U, [1, 2, 3]))


def test_a_comsol_sweep_has_samples():
    header = " ".join(f"u (1) @ t={t}, D={d}" for d in (1, 2) for t in T)
    np.savetxt("data", np.column_stack([X, U.T, -U.T]), header=f"x {header}", comments="% ")
    with pytest.raises(pp.InputError, match=r"2 solutions.*--sample"):
        pp.load_solution("data")
    assert "sample 0 of 2" in notes_of(pp.load_solution("data", sample=0))
    assert_holds(pp.load_solution("data", sample=1), -U)


def test_comsol_cuts():
    noise = 1e-17 * (-1) ** np.arange(7)
    write_comsol({"x": noise, "y": X, "z": 0.3 + noise}, {"u": U})
    assert_holds(pp.load_solution("data"))
    x, y = np.meshgrid(X, Y, indexing="ij")
    write_comsol({"x": x.ravel(), "y": 0 * x.ravel(), "z": y.ravel()}, {"u": U2.reshape(4, -1)})
    assert_holds(pp.load_solution("data"), U2)
    write_comsol({"x": X, "y": np.round(X / 3, 6)}, {"u": U})
    with pytest.raises(pp.InputError, match=r"one line.*--x-key x"):
        pp.load_solution("data")
    assert_holds(pp.load_solution("data", x="x"))


def test_an_axisymmetric_export_has_its_weight_and_unit():
    write_comsol({"R": Y}, {"c": 1 + 0 * U2[:, 0]}, top="% Length unit: mm\n")
    solution = pp.load_solution("data")
    np.testing.assert_allclose(solution.integrals()["linear"], np.pi)
    assert "R is in mm" in notes_of(solution)
    assert pp.Problem("u_t = u_xx", observations=solution).weight == "2*pi*x"


@pytest.mark.parametrize(("section", "kind"), [("Coordinates", "Sectionwise"), ("Grid", "Grid")])
def test_comsol_s_other_formats_are_named(section, kind):
    write_text(f"% Nodes: 3\n% {section}\n0\n1\n2\n% Data (u @ t=0)\n1\n2\n3\n")
    with pytest.raises(pp.InputError, match=f"{kind} format.*Spreadsheet"):
        pp.load_solution("data")


@pytest.mark.parametrize(
    "names",
    [
        ("Time (s)", "x (m)", "T (K)"),
        ("t", "x", "y"),
        ("TIME (S)", "X (M)", "t (k)"),
        ("time", "z", "Y"),
        ("time", "x", "X"),
        ("t", "depth", "c"),
        ("t", "S", "V"),
    ],
)
def test_a_column_of_values_is_no_axis(names):
    LONG.set_axis(names, axis=1).to_csv("data", index=False)
    assert_holds(pp.load_solution("data"))


def test_parameters_and_counters_are_no_fields():
    more = {
        "nu": 0.01,
        "D": 2,
        "step": np.repeat(range(4), 7),
        "i": np.tile(range(7), 4),
        "mass": LONG.t,
    }
    LONG.assign(**more).to_csv("data")
    assert_holds(solution := pp.load_solution("data"))
    assert "not read: nu, D, i, mass" in notes_of(solution)
    assert_holds(pp.load_solution("data", field="D"), 2 + 0 * U)
    LONG.assign(**{"v": 0.0, "abs(u)": abs(LONG.u), "u/u0 [-]": LONG.u / 2}).to_csv("data")
    assert pp.load_solution("data").fields == ("u", "v", "abs(u)", "u/u0")


def test_a_sweep_is_not_taken_for_an_axis():
    pd.concat([LONG.assign(nu=nu, u=nu * LONG.u) for nu in (1, 2, 3)]).to_csv("data", index=False)
    with pytest.raises(pp.InputError, match="another column tells them apart"):
        pp.load_solution("data")


@pytest.mark.parametrize("mark", [":", "_"])
def test_paraview(mark):
    points = {f"Points{mark}0": 0.0, f"Points{mark}1": LONG.x, f"Points{mark}2": 0.25}
    columns = {"TimeStep": np.repeat(range(4), 7), "Time": LONG.t, "p": LONG.u, **points}
    pd.DataFrame({**columns, "vtkValidPointMask": 1, "arc_length": LONG.x + 1}).to_csv(
        "data", index=False, quoting=2
    )
    assert_holds(pp.load_solution("data"))


def test_one_of_paraview_s_frames_keeps_its_axes():
    """Its temperature happens to rise from row to row, as an axis would."""
    points = {"Points:0": X, "Points:1": 0.0, "Points:2": 0.0}
    pd.DataFrame({"Time": 0.5, "T": np.exp(X), **points}).to_csv("data", index=False)
    solution = pp.load_solution("data")
    np.testing.assert_allclose([solution.u[0], *solution.coords], [np.exp(X), X])


def test_a_temperature_is_not_taken_for_a_missing_time():
    columns = {"TimeStep": np.repeat(range(4), 7), "T": LONG.u, "Points:0": LONG.x}
    pd.DataFrame(columns).to_csv("data", index=False)
    with pytest.raises(pp.InputError, match=r"no time, since T .*--t-key"):
        pp.load_solution("data")
    np.testing.assert_allclose(pp.load_solution("data", t="TimeStep").u, U)
    LONG.rename(columns={"t": "T", "u": "y"}).to_csv("data", index=False)
    assert_holds(pp.load_solution("data"))


def test_octave_s_text_is_named():
    write_text("# Created by Octave 10.3.0\n# name: x\n# type: matrix\n# rows: 1\n 0 0.5 1\n")
    with pytest.raises(pp.InputError, match="save -v7"):
        pp.load_solution("data")


@pytest.mark.parametrize("name", ["time", "Date", "timestamp"])
def test_dates(name):
    LONG.assign(t=DATES.repeat(7)).rename(columns={"t": name}).to_csv("data", index=False)
    assert_holds(pp.load_solution("data"))


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}], ids=str)
def test_wide_form(style):
    wide = LONG.pivot(index="t", columns="x", values="u")
    labelled = wide.rename(columns="c (x={})".format)
    for table in (
        wide,
        wide.T,
        labelled,
        wide.reset_index(),
        wide.set_axis(DATES.rename("time")),
        wide.rename_axis("x\\t").T.rename_axis("x\\t"),
    ):
        table.to_csv("data", **style)
        assert_holds(pp.load_solution("data"))
    wide.rename(columns={0.5: ""}).to_csv("data", **style)
    with pytest.raises(pp.InputError, match="column 5 has values, but no coordinate"):
        pp.load_solution("data")
    wide.T.rename_axis(None).to_csv("data", **style)
    with pytest.raises(pp.InputError, match=r"wide form.*--axes x,t"):
        pp.load_solution("data")
    assert_holds(pp.load_solution("data", axes="x,t"))
