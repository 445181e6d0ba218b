"""Measurements as people save them."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import pinnproj_fast as pp
from pinnproj_fast.problems import definition_of

HEAT = {"pde": "T_t = D*T_xx", "domain": {"x": (0, 1)}, "unknowns": {"D": 1}}
PAIR = {"pde": "h_t + q_x; q_t + g*h_x", "unknowns": {"g": 1}}
ROWS = [(0, 0.25, 20.5), (0, 0.5, 21), (10, 0.25, 22.25), (20, 0.5, 23)]
PLACES = {"sensors": {"A": 0.25, "B": 0.5}}


def observed(source, **more):
    return definition_of(pp.Problem(**HEAT | more, observations=source)).observations


def rows_of(observations, field="T"):
    points, values, *_ = observations.measured[field]
    return sorted(
        (*point, value) for point, value in zip(points.tolist(), values.tolist(), strict=True)
    )


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (path := tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    ("text", "more"),
    [
        ("t,x,T\n0,.25,20.5\n0,.5,21\n10,.25,22.25\n10,.5,\n20,.5,23\n", {}),
        ("T,t,x\r\n20.5,0,.25\r\n21,0,.5\r\n22.25,10,.25\r\nNaN,10,.5\r\n23,20,.5", {}),
        (
            "Rod 7\n\nTime (s);Position [m];Temp\ns;m;°C\n"
            "0;0,25;20,5\n0;0,5;21\n10;0,25;22,25\n20;0,5;23",
            {},
        ),
        ("# t x T\n0 .25 20.5\n0 .5 21\n10 .25 22.25\n20 .5 23\n", {}),
        (",t,x,T,remark\n0,0,.25,20.5,\n1,0,.5,21,odd\n2,10,.25,22.25,\n3,20,.5,23,\n", {}),
        ("time,A,B\n0,20.5,21\n10,22.25,\n20,#N/A,23\nmean,21,22\n", PLACES),
        ("time\tA (C)\tB (C)\tair\n0\t20.5\t21\t5\n10\t22.25\t\t5\n20\t\t23\t5\n", PLACES),
        ("t,T (x=0.25),T (x=0.5)\n0,20.5,21\n10,22.25,\n20,,23\n", {}),
        ("t,sensor,value\n0,A,20.5\n0,B,21\n10,A,22.25\n20,B,23\n", PLACES),
        ("t,x,variable,value\n0,.25,T,20.5\n0,.5,T,21\n10,.25,T,22.25\n20,.5,T,23\n", {}),
        (
            "Timestamp,A,B\n2024-02-29 23:59:50,20.5,21\n2024-03-01 00:00:00,22.25,\n"
            "2024-03-01T01:00:10+01:00,,23",
            PLACES,
        ),
        ("time,A,B\n23:59:55,20.5,21\n00:00:05,22.25,\n00:00:15,,23\n", PLACES),
        ("time,A,B\n09:59:55,20.5,21\n10:00:05,22.25,\n10:00:15,,23\n", PLACES),
        (
            "date,time (s),A,B\n01/02/2024,0,20.5,21\n01/02/2024,10,22.25,\n01/02/2024,20,,23\n",
            PLACES,
        ),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_layouts(saved, text, more, encoding):
    assert rows_of(observed(saved(text, encoding), **more)) == ROWS


def test_frames_mappings_and_archives(tmp_path):
    frame = pd.DataFrame(ROWS, columns=["t", "x", "T"])
    np.savez(tmp_path / "points.npz", **frame)
    tensors = {name: torch.tensor(frame[name].to_numpy())[:, None] for name in frame}
    sources = [frame, frame.set_index("t"), frame.convert_dtypes(), frame.to_dict("list"), tensors]
    for source in (*sources, frame.to_records(index=False), tmp_path / "points.npz"):
        assert rows_of(observed(source)) == ROWS
    wide = pd.DataFrame({"A": [20.5, 22.25, None], "B": [21, None, 23]})
    for index in (
        pd.date_range("2024-01-01", periods=3, freq="10s", tz=zone) for zone in (None, "UTC")
    ):
        assert rows_of(observed(wide.set_index(index), **PLACES)) == ROWS
    assert rows_of(observed(wide.convert_dtypes().assign(t=[0, 10, 20]), **PLACES)) == ROWS


def test_named_columns(saved):
    path = saved(
        "Zeit;Ort;Wert;Druck\n0;0,250;20,500;1\n0;0,500;21,000;1\n10;0,250;22,250;1\n20;0,500;23,000;1\n"
    )
    table = pp.load_observations(path, columns={"t": "Zeit", "x": "Ort", "T": "Wert"}, decimal=",")
    assert rows_of(found := observed(table)) == ROWS
    assert found.notes == ("These columns are not read: Druck.",)


def test_a_temperature_is_not_taken_for_the_time(saved):
    found = observed(saved("time,x,T\n0,.5,7\n1,.5,8\n"), pde="u_t = D*u_xx")
    assert rows_of(found, "u") == [(0, 0.5, 7), (1, 0.5, 8)]


def test_each_field_has_its_own_gaps_and_uncertainties(saved):
    found = observed(saved("t,x,h,q,h_err\n0,.1,1,,.5\n1,.2,,2,\n2,.3,3,4,.25\n"), **PAIR)
    assert rows_of(found, "h") == [(0, 0.1, 1), (2, 0.3, 3)]
    assert rows_of(found, "q") == [(1, 0.2, 2), (2, 0.3, 4)]
    assert dict(zip(*found.measured["h"][1:3], strict=True)) == {1: 0.5, 3: 0.25}
    assert not found.has_noise("q")


def test_sensors_of_a_system_in_a_plane(saved):
    sensors = {"A": {"x": 0.1, "y": 0.2, "field": "h"}, "B": "q@0.3:0.4"}
    domain = {"x": (0, 1), "y": (0, 1)}
    found = observed(saved("t,A,B\n0,1,2\n1,3,\n"), **PAIR, domain=domain, sensors=sensors)
    assert rows_of(found, "h") == [(0, 0.1, 0.2, 1), (1, 0.1, 0.2, 3)]
    assert rows_of(found, "q") == [(0, 0.3, 0.4, 2)]


@pytest.mark.parametrize(("noise", "level"), [(0.5, 0.5), ({"T": "1/4"}, 0.25), ("10%", 0.1)])
def test_stated_noise(noise, level):
    found = observed({"t": [0, 1], "x": 0.5, "T": [1, 3]}, noise=noise)
    assert found.measured["T"].noise.tolist() == [level, level]


def test_a_sample_of_a_solution_file(tmp_path):
    t, x = np.linspace(0, 1, 11), np.linspace(0, 2, 20, endpoint=False)
    savemat(tmp_path / "u.mat", {"t": t, "x": x, "usol": np.sin(np.pi * x[:, None] + t)})
    table = pp.load_observations(tmp_path / "u.mat", count=50, seed=3)
    problem = pp.Problem("T_t = c*T_x", boundary="periodic", observations=table, unknowns={"c": 1})
    t, x, u = np.array(rows_of(definition_of(problem).observations)).T
    assert (len({*zip(t, x, strict=True)}), problem.time) == (50, (0, 1))
    assert np.ptp(problem.domain["x"]) == pytest.approx(2)
    np.testing.assert_allclose(u, np.sin(np.pi * x + t), atol=1e-15)


@given(
    cells=st.lists(
        st.tuples(*[st.none() | st.floats(-1e6, 1e6).map(lambda x: x + 0.0)] * 2),
        min_size=1,
        max_size=8,
    ),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ",")]),
    missing=st.sampled_from(["", "NaN", "NA"]),
)
def test_what_pandas_writes_is_read_back(tmp_path, cells, style, missing):
    frame = pd.DataFrame([(0.5, 1.5), *cells], columns=["A", "B"], dtype=float).rename_axis("time")
    frame.to_csv(tmp_path / "log.csv", sep=style[0], decimal=style[1], na_rep=missing)
    pairs = frame.stack().dropna().items()
    expected = sorted((t, PLACES["sensors"][name], value) for (t, name), value in pairs)
    assert rows_of(observed(tmp_path / "log.csv", **PLACES, time=(0, 9))) == expected


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("t,x,T\n0,.5,1\n1,1.5,2\n2,7,2\n", {}, r"line 3, x is 1.5, outside 0 to 1.*1 more"),
        ("t,x,T\n0,.5,1\n3,.5,2\n", {"time": (0, 2)}, "line 3, t is 3, outside 0 to 2"),
        ("t,x,T\n0,.5,1\n1,,2\n", {}, "line 3, x is missing"),
        ("t,x,T\n0,.5,1\n,.5,2\n2,.5,1\n", {}, "line 3, t is missing"),
        ("t,x,T\n0,.5,1\n1,.5,warm\n", {}, "line 3, T is 'warm'"),
        ("t,x,T\n0,.5,1\n1,.5\n", {}, "truncated"),
        ("t,x,T,sigma\n0,.5,1,1\n1,.5,2,0\n", {}, "line 3, the uncertainty of T is 0"),
        ("t,x,T,sigma\n0,.5,1,1\n1,.5,2,\n", {}, "uncertainty of T is missing"),
        ("t,x,T\n0,.5,\n1,.5,\n", {}, "no values"),
        ("t,x,a,b\n0,.5,1,2\n1,.5,1,2\n", {}, "no column for T.*--field"),
        ("t,1,2\n0,1,2\n1,1,2\n", {}, "no column for x.*--sensor"),
        ("t,A\n0,1\n1,1\n", PLACES, "no 'B'"),
        ("t,A,B\n0,1,2\n1,1,2\n", PAIR | PLACES, "could measure any of h, q"),
        ("t,sensor,T\n0,A,1\n1,C,2\n", PLACES, "line 3, the sensor 'C' has no place"),
        ("t,A,B\n01/02/2024 10:00,1,2\n02/02/2024 11:00,1,2\n", PLACES, "more than one way"),
        ("t;x;T\n0;1;1,234\n1;1;1,250\n", {}, "--decimal"),
        ("t,x,T\n#DIV/0!,.5,1\n1,.5,2\n", {}, "line 2, t is '#DIV/0!'"),
        ("time,x,t\n0,.5,1\n1,.5,2\n", {}, "no column for T"),
        ("0,.5,1\n1,.5,2\n", {}, "no header"),
        ("", {}, "no header"),
        ("t,x,T\n0,.5,1\n1,.5,2\n", {"noise": 0}, "above zero"),
        ("t,x,T\n0,.5,1\n1,.5,2\n", {"pde": "1j*T_t = D*T_xx"}, "observations are real"),
    ],
)
def test_refusals(saved, text, more, message):
    with pytest.raises(pp.InputError, match=message):
        observed(saved(text), **more)


def test_refusals_in_memory():
    for source, message in [
        ({"t": [0, 1], "x": [0, 1, 0.5], "T": 1}, "one length"),
        (np.ones((5, 3)), "DataFrame"),
        ({"t": [0, 1], "x": [0.5, 2], "T": 1}, "row 1, x is 2"),
        ({"t": np.arange(1e6 + 1), "x": 0.5, "T": 1}, "limit is 1,000,000"),
        ("nowhere.csv", "does not exist"),
    ]:
        with pytest.raises(pp.InputError, match=message):
            observed(source)
