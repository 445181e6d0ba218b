"""Solution files, written here by other libraries or published by others."""

import json
import pickle

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from public_files import public_file
from solution_files import U2, WRITERS, T, U, X, Y, assert_holds, write_hdf5, write_npz, write_text

import pinnproj_fast as pp
from pinnproj_fast.cli import main

netCDF4 = pytest.importorskip("netCDF4")


def write_netcdf(kind, u, **attributes):
    with netCDF4.Dataset("data", "w", format=kind) as file:
        for name, axis in (("lat", X), ("time", T), ("lon", X)):
            file.createDimension(name, axis.size)
            file.createVariable(name, "f8", name)[:] = axis
        variable = file.createVariable("height", "i2" if attributes else "f8", [*file.dimensions])
        variable.setncatts(attributes)
        variable[:] = u.transpose(2, 0, 1)


def csv_rows():
    return [(t, x, U[i, j]) for i, t in enumerate(T) for j, x in enumerate(X)]


def clean_csv():
    return "t,x,u\n" + "".join(f"{t},{x},{u}\n" for t, x, u in csv_rows())


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_keys_and_order_come_from_names_and_lengths(write):
    write({"tt": T, "X": X[::-1], "usol": (1 + 2j) * U[:, ::-1].T, "nu": np.array([0.1])})
    assert_holds(pp.load_solution("data"), (1 + 2j) * U)
    write({"time": np.append(T, 2), "x": X, "y": Y, "c": U2.transpose(2, 0, 1) + 1e-12j})
    assert_holds(pp.load_solution("data"), U2)


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_square_array_needs_a_flag_or_a_mesh(write):
    write({"t": T, "x": X[:4], "u": U[:, :4].T})
    with pytest.raises(pp.InputError, match=r"ambiguous.*--axes t,x or --axes x,t"):
        pp.load_solution("data")
    assert_holds(pp.load_solution("data", axes="x,t"), U[:, :4], [X[:4]])
    times, places = np.meshgrid(T, X[:4])
    write({"T": times, "X": places, "u": U[:, :4].T})
    assert_holds(pp.load_solution("data"), U[:, :4], [X[:4]])


def test_keys_and_fields_can_be_named():
    write_npz({"when": T, "where": X, "h": U, "hu": 2 * U})
    with pytest.raises(pp.InputError, match="--t-key"):
        pp.load_solution("data")
    assert pp.load_solution("data", t="when", x="where").fields == ("h", "hu")
    assert_holds(pp.load_solution("data", t=T, x="where", field="hu"), 2 * U)


def test_npy_with_uneven_edges():
    edges = np.array([0, 1, 3, 4, 7, 8, 9, 11.0])
    for name, values in {"run_u": U, "run_t": T, "run_x": edges, "x": X}.items():
        np.save(name, values)
    solution = pp.load_solution("run_u.npy")
    assert_holds(solution, coords=[(edges[1:] + edges[:-1]) / 2])
    np.testing.assert_allclose(solution.integrals()["linear"], U @ np.diff(edges))


def test_pdebench_reads_only_the_sample_asked_for():
    with h5py.File("data", "w") as file:
        file.create_dataset("tensor", (10**8, 4, 7), "f8", chunks=(1, 4, 7))[5] = U
        file["x-coordinate"], file["t-coordinate"] = X, np.append(T, 2)
    assert_holds(pp.load_solution("data", sample=5))
    square = U[..., None] - X**2
    axes = {"t-coordinate": T, "x-coordinate": X, "y-coordinate": X, "z-coordinate": [0.0]}
    write_hdf5({"density": [square, 2 * square], "Vx": [square, square], **axes})
    assert_holds(pp.load_solution("data", field="density", sample=1), 2 * square, (X, X))
    both = np.stack([square, -square], -1)
    grid = {"grid/t": T, "grid/x": X, "grid/y": X}
    write_hdf5(
        {f"000{k}/{key}": x for k in (0, 1) for key, x in {"data": k * both, **grid}.items()}
    )
    assert_holds(pp.load_solution("data", sample=1), both, (X, X))
    assert_holds(pp.load_solution("data", sample=1, field="data:1"), -square, (X, X))
    with pytest.raises(pp.InputError, match="from 0 to 1"):
        pp.load_solution("data", sample=2)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_goes_by_its_dimensions(kind):
    square = np.round(U[..., None] - 9 * X**2)
    for attributes in ({}, {"scale_factor": 0.5, "add_offset": 10.0}):
        write_netcdf(kind, square, **attributes)
        assert_holds(pp.load_solution("data"), square, (X, X))
    write_netcdf(kind, np.ma.masked_greater(square, 1400))
    with pytest.raises(pp.InputError, match="missing values"):
        pp.load_solution("data")


def comsol(nodes, field, separator="  "):
    columns = [f"{name} (kg/(m*s)) @ t={t}" for t in T for name in ("c", "mod1.v")]
    rows = [[x, y, *(k * field(t, x, y) for t in T for k in (1, 2))] for x, y in nodes]
    lines = [separator.join(map(str, row)) for row in (["% X", "Y", *columns], *rows)]
    return "\n".join(["% Dimension: 2", f"% Nodes: {len(nodes)}", "% Description: 因变量", *lines])


@pytest.mark.parametrize("separator", ["   ", ","])
def test_comsol_in_two_dimensions(separator):
    nodes = [(x, y) for y in Y for x in X[::-1]]
    text = comsol(nodes, lambda t, x, y: 1500 * np.sin(x - t + 0.3) + y, separator)
    write_text(text, "gbk")
    assert_holds(pp.load_solution("data"), np.stack([U2, 2 * U2], -1))
    write_text(text.rpartition("\n")[0])
    with pytest.raises(pp.InputError, match="truncated"):
        pp.load_solution("data")


def test_a_comsol_mesh_is_resampled_and_says_so():
    nodes = [(0, 0), (0, 1), (1, 0), (1, 1), *np.random.default_rng(0).random((30, 2))]
    write_text(comsol(nodes, lambda t, x, y: t + 2 * x - y))
    with pytest.warns(RuntimeWarning, match="interpolated"):
        solution = pp.load_solution("data", field="c")
    t, x, y = np.ix_(solution.t, *solution.coords)
    np.testing.assert_allclose(solution.u, t + 2 * x - y, atol=1e-8)


@settings(max_examples=150)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "|"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    names=st.sampled_from(["t,x,u", "T,X,U", "Time (s),x [m],température", "# t,x,u"]),
    title=st.sampled_from(["", "Résultats, run 3", "sep=;", "u of t and x"]),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\xa0", ",")]),
    quoted=st.booleans(),
    order=st.permutations(range(3)),
    rows=st.permutations(csv_rows()),
)
def test_csv_as_people_save_it(
    encoding, separator, newline, names, title, marks, quoted, order, rows
):
    def cell(number):
        text = f"{number:_}".replace(".", marks[1]).replace("_", marks[0])
        return f'"{text}"' if quoted or separator[0] in text or "\xa0" in text else text

    order = range(3) if names.startswith("#") else order
    table = [names.split(","), *([*map(cell, row)] for row in rows)]
    lines = [separator.join(row[k] for k in order) for row in table]
    write_text(newline.join([title, *lines, separator * 2]), encoding)
    assert_holds(pp.load_solution("data"))


def test_csv_with_an_index_units_complex_parts_or_no_header():
    lines = [f"{k},{t},{x},{u},{-u},a\n" for k, (t, x, u) in enumerate(csv_rows())]
    write_text(",t,x,Re(u),Im(u),label\n,s,m,V,V,\n" + "".join(lines))
    assert_holds(pp.load_solution("data"), U - 1j * U)
    np.savetxt("data", csv_rows())
    assert_holds(pp.load_solution("data", axes="t,x,u"))


def test_an_ambiguous_number_is_not_guessed():
    write_text("t;x;u\n" + "".join(f"{t};{x};1,{t}{x}5\n" for t in range(3) for x in range(3)))
    with pytest.raises(pp.InputError, match=r"line 2, '1,005'.*--decimal"):
        pp.load_solution("data")
    assert [pp.load_solution("data", decimal=mark).u[0, 0] for mark in ",."] == [1.005, 1005]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: lines[:-2], "t = 1.5, x = 1.5 is missing"),
        (lambda lines: [*lines[:-1], "1.5,2.0"], "Line 29"),
        (lambda lines: [*lines[:-1], "1.5,2.0,"], "line 29, u is ''"),
        (lambda lines: [*lines[:-1], "1.5,2.0,NaN"], "line 29, u is 'NaN'"),
        (lambda lines: [*lines[:-1], "1.5,2.0,(3.0)"], "not a number"),
        (lambda lines: [*lines, "1.5,2.0,7"], "two different values"),
        (lambda lines: lines[:1], "no rows"),
        (lambda lines: [], "empty"),
    ],
)
def test_a_bad_csv_is_explained(change, message):
    write_text("\n".join(change(clean_csv().splitlines())))
    with pytest.raises(pp.InputError, match=message):
        pp.load_solution("data")


@pytest.mark.parametrize("kind", [*WRITERS, "NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("share", [0.3, 0.6, 0.97])
def test_a_truncated_file_is_refused(kind, share):
    if kind in WRITERS:
        WRITERS[kind]({"t": T, "x": X, "y": Y, "u": U2})
    else:
        write_netcdf(kind, U[..., None] + X)
    with open("data", "r+b") as file:
        file.truncate(int(share * len(file.read())))
    with pytest.raises(pp.InputError, match="truncated"):
        pp.load_solution("data")


def test_pickles_gaps_and_giants_are_refused(tmp_path):
    write_npz({"t": T, "x": X, "u": U.astype(object)})
    np.save("objects", {"u": U})
    (tmp_path / "plain").write_bytes(pickle.dumps(U))
    for name in ("data", "objects.npy", "plain"):
        with pytest.raises(pp.InputError, match="pickled"):
            pp.load_solution(name)
    write_npz({"t": T, "x": X, "u": np.where(X > 1.9, np.nan, U)})
    with pytest.raises(pp.InputError, match=r"4 missing values.*t = 0, x = 2"):
        pp.load_solution("data")
    with h5py.File("data", "w") as file:
        file["t"], file["x"] = np.arange(10**5), np.arange(10**6)
        file.create_dataset("u", (10**5, 10**6), "f4", chunks=True)
    with pytest.raises(pp.InputError, match="too large"):
        pp.load_solution("data")


@pytest.mark.parametrize(
    ("x", "rule"),
    [
        (np.linspace(0, 2, 33), "trapezoid"),
        (np.arange(32) / 16, "plain sum"),
        ((np.arange(32) + 0.5) / 16, "midpoint"),
    ],
)
def test_the_quadrature_fits_the_grid(x, rule):
    write_npz({"t": T, "x": x, "u": 1 + np.sin(np.pi * (x - T[:, None]))})
    solution = pp.load_solution("data")
    assert rule in solution.quadrature["x"]
    assert solution.domain["x"] == pytest.approx((0, 2))
    np.testing.assert_allclose(solution.integrals()["quadratic"], 3)


BURGERS = "u_t+u*u_x=0.01/pi*u_xx"


@pytest.mark.parametrize(
    ("name", "shape", "domain", "drifts", "pde", "boundary"),
    [
        ("raissi/KdV.mat", [201, 512], [-1, 1], (0, 0), "u_t+u*u_x+0.0025*u_xxx", "periodic"),
        ("raissi/burgers_shock.mat", [100, 256], [-1, 1], (0, 0.635), BURGERS, "dirichlet"),
        ("raissi/NLS.mat", [201, 256], [-5, 5], (6.7, 0), "1j*u_t+u_xx/2+abs(u)^2*u", "periodic"),
        ("pinnacle/burgers1d.dat", [11, 101], [-1, 1], (0, 0.632), BURGERS, "data"),
        ("pinn-proj/Advection_beta0.1.npy", [100, 256], [0, 2], (0, 0), "u_t+0.1*u_x", "periodic"),
    ],
)
def test_published_files(name, shape, domain, drifts, pde, boundary):
    def run(*words):
        return json.loads(
            CliRunner().invoke(main, [*words, "--json"], catch_exceptions=False).stdout
        )

    path = str(public_file(name))
    facts = run("inspect", path)
    assert (facts["shape"], facts["domain"]["x"]) == (shape, pytest.approx(domain))
    found = [integral["drift"] for integral in facts["integrals"].values()]
    assert found == pytest.approx(drifts, rel=1e-2, abs=2e-7)
    assert bool(facts["warnings"]) == name.endswith(".npy")
    metrics = run(
        *("train", "--pde", pde, "--data", path, "--boundary", boundary),
        *("--max-evaluations=5", "--conserve=both"),
    )
    assert metrics["error_linear"] + metrics["error_quadratic"] < 1e-11


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_the_caller_has_open(mode):
    write_hdf5({"t": T, "x": X, "u": U})
    with h5py.File("data", mode) as file:
        assert_holds(pp.load_solution("data"))
        assert file["u"].shape == U.shape


def test_the_parts_of_a_complex_field_may_have_units():
    rows = "".join(f"{t},{x},{u},{-u}\n" for t, x, u in csv_rows())
    write_text("t,x,E_re (V/m),E_im (V/m)\n" + rows)
    assert_holds(pp.load_solution("data"), U - 1j * U)


def test_a_solution_takes_the_options_of_a_log():
    rows = "".join(
        f"0{k + 1}/02/2024,09:00,{x},{U[k, j]}\n" for k in range(4) for j, x in enumerate(X)
    )
    write_text("Datum,Uhrzeit,x,u\n" + rows)
    with pytest.raises(pp.InputError, match="--dates"):
        pp.load_solution("data")
    assert pp.load_solution("data", dates="day-first", t=1).t.tolist() == [0, 86400, 172800, 259200]
    for code, options in ((-9999, {}), (5, {"missing": 5})):
        write_npz({"t": T, "x": X, "u": np.where(X > 1.9, code, U)})
        with pytest.raises(pp.InputError, match="4 missing values"):
            pp.load_solution("data", **options)
