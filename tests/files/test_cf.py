"""NetCDF and xarray's objects, by the CF conventions."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from solution_files import U2, T, U, X, Y, assert_holds, notes_of

import pinnproj_fast as pp

netCDF4 = pytest.importorskip("netCDF4")

KINDS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


@pytest.fixture(params=["file", "object", "undecoded object"])
def load(request):
    def through(dataset, **options):
        dataset.to_netcdf("data")
        if request.param == "file":
            return pp.load_solution("data", **options)
        return pp.load_solution(
            xr.load_dataset("data", decode_cf=request.param == "object"), **options
        )

    return through


def plain(**coords):
    return xr.Dataset({"u": (("time", "x"), U)}, {"time": T, "x": X} | coords)


def write_raw(kind, dtype, stored, fill=None, records=False, **attributes):
    with netCDF4.Dataset("data", "w", format=kind) as file:
        for name, axis in (("time", T), ("x", X)):
            file.createDimension(name, None if records and name == "time" else axis.size)
            file.createVariable(name, "f8", name)[:] = axis
        variable = file.createVariable("u", dtype, ("time", "x"), fill_value=fill)
        variable.setncatts(attributes)
        variable.set_auto_maskandscale(False)
        variable[:] = stored


@pytest.mark.parametrize("kind", KINDS)
def test_unsigned_bytes(kind):
    counts = (9 * np.arange(28).reshape(4, 7)).astype("u1")
    write_raw(kind, "i1", counts.view("i1"), -1, _Unsigned="true", scale_factor=0.5)
    for source in ("data", xr.load_dataset("data"), xr.load_dataset("data", decode_cf=False)):
        assert_holds(pp.load_solution(source), counts / 2)


@pytest.mark.parametrize(
    ("dtype", "mark", "attributes"),
    [
        ("f4", 1e20, {"valid_range": np.array([0, 10], "f4")}),
        ("i2", 11, {"valid_max": np.int16(10), "scale_factor": 0.1}),
        ("i2", -3, {"valid_min": np.int16(0)}),
        ("f4", -9999.9, {"missing_value": np.float32(-9999.9)}),
        ("f8", netCDF4.default_fillvals["f8"], {}),
    ],
)
def test_a_missing_value_is_found(dtype, mark, attributes):
    stored = np.ones((4, 7), dtype)
    stored[2, 3] = mark
    write_raw("NETCDF4", dtype, stored, **attributes)
    for source in ("data", xr.load_dataset("data")):
        with pytest.raises(pp.InputError, match=r"1 missing.*t = 1, x = 0\.5"):
            pp.load_solution(source)


def test_an_unwritten_integer_is_missing():
    write_raw("NETCDF4", "i2", np.full((4, 7), netCDF4.default_fillvals["i2"]))
    with pytest.raises(pp.InputError, match="28 missing"):
        pp.load_solution("data")


@pytest.mark.parametrize("records", [False, True])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_classic_file_that_lacks_its_last_value_is_truncated(kind, records):
    write_raw(kind, "i2", np.round(U), records=records, long_name="odd")
    assert_holds(pp.load_solution("data"), np.round(U))
    with open("data", "r+b") as file:
        file.truncate(len(file.read()) - 3)
    with pytest.raises(pp.InputError, match="truncated"):
        pp.load_solution("data")


@pytest.mark.parametrize(
    "time",
    [
        pd.Timestamp("2020-01-01 06:00") + pd.to_timedelta(T, "s"),
        pd.to_timedelta(T, "s"),
        xr.date_range("2001-02-30", periods=4, freq="500ms", calendar="360_day", use_cftime=True),
        ("time", 1e3 * T + 7, {"units": "msec since 1970-01-01"}),
    ],
    ids=["dates", "durations", "a model's calendar", "an offset"],
)
def test_times_come_in_seconds(load, time):
    assert_holds(load(plain(time=time)))


def test_other_units_stay_and_are_named(load):
    solution = load(plain(time=("time", T, {"units": "years"}), x=("x", X, {"units": "km"})))
    assert_holds(solution)
    assert "time is in years" in notes_of(solution)
    assert "x is in km" in notes_of(solution)


def test_bounds_give_the_cells(load):
    edges = np.array([3, 1.7, 1.2, 0.9, 0.3, -0.1, -0.6, -1.1])
    dataset = plain(x=("x", X, {"bounds": "cell"})).isel(x=slice(None, None, -1))
    dataset["cell"] = ("x", "side"), np.column_stack([edges[:-1], edges[1:]])
    solution = load(dataset)
    assert_holds(solution)
    assert solution.domain == {"x": (-1.1, 3)}
    np.testing.assert_allclose(solution.weight, -np.diff(edges)[::-1])
    overruled = load(dataset, grid="nodes")
    assert overruled.domain == {"x": (-1, 2)}
    assert "--grid says nodes" in notes_of(overruled)


@pytest.mark.parametrize(
    ("name", "attributes"),
    [("depth", {}), ("sigma", {"positive": "down"}), ("p", {"units": "hPa"}), ("k", {"axis": "Z"})],
)
def test_a_vertical_axis_is_no_sample(load, name, attributes):
    dataset = xr.Dataset(
        {"u": (("time", "x", name), U2)}, {"time": T, "x": X, name: (name, Y, attributes)}
    )
    assert_holds(load(dataset.transpose(name, ...)), U2)
    assert_holds(load(dataset), U2)


def test_an_unknown_dimension_needs_a_flag(load):
    dataset = xr.Dataset({"u": (("time", "x", "eta"), U2)}, {"time": T, "x": X, "eta": Y})
    dataset = dataset.transpose("eta", ...)
    with pytest.raises(pp.InputError, match=r"--y-key eta.*--axes sample,t,x"):
        load(dataset)
    assert_holds(load(dataset, y="eta"), U2)
    assert_holds(load(dataset, sample=2), U2[..., 2])
    assert_holds(load(dataset.rename(eta="member"), sample=0), U2[..., 0])
    assert_holds(load(dataset.isel(x=0)), U2[:, 0], [Y])
    with pytest.raises(pp.InputError, match="add its coordinates"):
        load(dataset.drop_vars("eta").rename(eta="y"))
    assert_holds(load(dataset.drop_vars("eta").rename(eta="y"), y=Y), U2)


@pytest.mark.parametrize(
    "lat", [np.linspace(-88, 88, 45), np.linspace(90, -90, 46)], ids=["cells", "poles"]
)
def test_a_latitude_weighs_the_cells(load, lat):
    lon = np.arange(0, 360, 30.0)
    u = 1 + T[:, None, None] * (3 * np.sin(np.radians(lat))[:, None] ** 2 - 1) + 0 * lon
    coords = {
        "time": T,
        "b": ("b", lat, {"units": "degrees_N"}),
        "l": ("l", lon, {"units": "degrees_east"}),
    }
    solution = load(xr.Dataset({"u": (("time", "b", "l"), u)}, coords))
    assert solution.domain == {"x": (0, 360), "y": (-90, 90)}
    np.testing.assert_allclose(solution.integrals()["linear"] * np.radians(1) ** 2, 4 * np.pi, 2e-3)
    assert pp.Problem.from_solution(solution, "u_t = u_xx").weight == "cos(pi/180*y)"
    assert pp.Problem.from_solution(solution, "u_t = u_xx", weight=1).weight == 1


def test_a_staggered_field_is_named_and_can_be_chosen(load):
    faces = np.linspace(-1.25, 2.25, 8)
    dataset = (
        plain(x_face=faces).rename(u="h").assign(u=(("time", "x_face"), np.add.outer(T, faces)))
    )
    solution = load(dataset)
    assert_holds(solution)
    assert "not read: u (4, 8)" in notes_of(solution)
    assert "h is the field u" in notes_of(solution)
    assert_holds(load(dataset, field="u"), np.add.outer(T, faces), [faces])
    with pytest.raises(pp.InputError, match="not on the grid of h"):
        load(dataset, field=["h", "u"])


def test_labels_name_the_fields(load):
    both = plain().assign(hu=(("time", "x"), 2 * U)).rename(u="h").to_dataarray(name="state")
    solution = load(both.to_dataset().transpose(..., "variable"))
    assert solution.fields == ("h", "hu")
    assert_holds(solution, np.stack([U, 2 * U], -1))
    assert_holds(pp.load_solution(both), np.stack([U, 2 * U], -1))
    assert_holds(pp.load_solution(both, field="hu"), 2 * U)


def test_groups_and_a_data_array():
    plain().to_netcdf("data", group="run/output")
    assert_holds(pp.load_solution("data"))
    assert_holds(pp.load_solution(xr.DataArray(U.T, {"x": X, "t": T})))
    assert pp.load_observations(plain(), count=5).rows.size == 5


def test_cdo_s_absolute_times_do_not_jump_at_a_month_s_end(load):
    days = [20200228.5, 20200229.25, 20200301.0, 20200301.75]
    solution = load(plain(time=("time", days, {"units": "day as %Y%m%d.%f"})))
    assert solution.t.tolist() == [0, 64800, 129600, 194400]


def test_nodes_on_several_levels(load):
    x, y = (a.ravel() for a in np.meshgrid(X, Y))
    u = np.multiply.outer(U2, [1, 2, 3])
    coords = {"time": T, "z": [0.5, 1.5, 2.5], "x": ("node", x), "y": ("node", y)}
    stored = u.transpose(0, 3, 2, 1).reshape(4, 3, -1)
    solution = load(xr.Dataset({"u": (("time", "z", "node"), stored)}, coords))
    assert_holds(solution, u, (X, Y, coords["z"]))


def test_a_file_without_frames(load):
    with pytest.raises(pp.InputError, match="no frames"):
        load(plain().isel(time=slice(0)))


def test_a_curved_mesh_is_not_taken_for_samples(load):
    x, y = np.meshgrid(X, Y, indexing="ij")
    coords = {"time": T, "x": (("i", "j"), x + y / 2), "y": (("i", "j"), y)}
    with pytest.raises(pp.InputError, match="the mesh is curved"):
        load(xr.Dataset({"u": (("time", "i", "j"), U2)}, coords))


def test_a_moving_mesh_is_named(load):
    moving = xr.Dataset({"u": (("time", "i"), U), "x": (("time", "i"), np.outer(1 + T, X))})
    with pytest.raises(pp.InputError, match="curved or moves"):
        load(moving.assign_coords(time=T))


def test_scattered_nodes_with_other_names(load):
    first, second = (("node", x) for x in np.random.default_rng(0).random((2, 7)))
    nodes = xr.Dataset({"u": (("time", "node"), U)}, {"time": T})
    with pytest.raises(pp.InputError, match="fill no grid"):
        load(nodes.assign(x=first, depth=second))
    assert "node only counts" in notes_of(load(nodes.assign(node=range(7), east=first)))


def test_unsigned_limits_in_plain_hdf5():
    counts = (9 * np.arange(28).reshape(4, 7)).astype("u1")
    with h5py.File("data", "w") as file:
        file["t"], file["x"], file["u"] = T, X, counts.view("i1")
        file["u"].attrs.update({"_Unsigned": "true", "valid_range": np.array([0, -6], "i1")})
    assert_holds(pp.load_solution("data"), counts)


def test_a_quality_flag_is_no_field(load):
    dataset = plain().assign(quality=(("time", "x"), np.zeros(U.shape, "i1")))
    dataset["u"].attrs["ancillary_variables"] = "quality"
    assert_holds(load(dataset))


@pytest.mark.parametrize("measures", ["volume: V area: A", "area: A volume: V"])
def test_the_measure_that_fits_the_axes_is_used(load, measures):
    dataset = plain().assign(V=("x", 2 + X), A=((), 3.0))
    dataset["u"].attrs["cell_measures"] = measures
    np.testing.assert_allclose(load(dataset).weight, 2 + X)
