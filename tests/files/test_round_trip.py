"""Random solutions in random layouts, through other libraries' writers.

Each is read back exactly, or refused with a flag that then works.
"""

from typing import NamedTuple

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from solution_files import WRITERS, notes_of

import pinnproj_fast as pp

netCDF4 = pytest.importorskip("netCDF4")

NAMES = (("t", "time", "tt"), ("x", "xs", "x_coord"), ("y", "yy"), ("z", "zc"))
STRANGE = ("when", "s", "eta", "zeta")


class Case(NamedTuple):
    axes: dict  # By their keys, in the order that they are stored.
    fields: dict  # Likewise stored.
    roles: list
    u: np.ndarray
    coords: list


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.lists(st.integers(3, 5), min_size=2, max_size=4))
    coords = [rng.normal() + np.cumsum(rng.uniform(0.1, 1, n)) for n in shape]
    names = draw(st.sampled_from([["u"], ["phi"], ["h", "hu"], ["T", "c", "rho"]]))
    u = rng.normal(size=(*shape, len(names)))
    order = draw(st.permutations(range(len(shape))))
    keys = [draw(st.sampled_from([*NAMES[k], STRANGE[k]])) for k in range(len(shape))]
    steps = [slice(None, None, draw(st.sampled_from([1, -1]))) for _ in shape]
    fields = {name: u[(*steps, k)].transpose(order) for k, name in enumerate(names)}
    axes = {keys[k]: coords[k][steps[k]] for k in order}
    return Case(axes, fields, ["txyz"[k] for k in order], u, coords)


def as_dataset(case):
    return xr.Dataset({name: ([*case.axes], u) for name, u in case.fields.items()}, case.axes)


def by_netcdf(case, draw):
    kind = draw(st.sampled_from(["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"]))
    with netCDF4.Dataset("data", "w", format=kind) as file:
        for k, (key, x) in enumerate(case.axes.items()):
            file.createDimension(key, None if k == 0 and draw(st.booleans()) else x.size)
            file.createVariable(key, "f8", key)[:] = x
        for name, u in case.fields.items():
            file.createVariable(name, "f8", [*case.axes])[:] = u


def by_xarray(case, draw):
    engine = draw(st.sampled_from([None, "scipy", "netcdf4"]))
    return as_dataset(case).to_netcdf("data", engine=engine) if engine else as_dataset(case)


def by_scales(case, _):
    with h5py.File("data", "w") as file:
        for key, x in case.axes.items():
            file.create_dataset(key, data=x).make_scale()
        for name, u in case.fields.items():
            for axis, key in zip(file.create_dataset(name, data=u).dims, case.axes, strict=True):
                axis.attach_scale(file[key])


def by_arrays(case, draw):
    axes = case.axes
    if draw(st.booleans()):
        axes = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    WRITERS[draw(st.sampled_from([*WRITERS]))]({**axes, **case.fields, "nu": np.array([0.1])})


def by_pandas(case, draw):
    table = as_dataset(case).to_dataframe().reset_index()
    table = table[draw(st.permutations([*table]))].sample(frac=1, random_state=0)
    style = draw(st.sampled_from([{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}]))
    pd.DataFrame(table).to_csv("data", index=draw(st.booleans()), **style)


@settings(max_examples=300)
@given(
    case=cases(),
    write=st.sampled_from([by_netcdf, by_xarray, by_scales, by_arrays, by_pandas]),
    data=st.data(),
)
def test_what_is_written_is_read_back(case, write, data):
    source = write(case, data.draw)
    source, options = "data" if source is None else source, {}
    keys = dict(zip(case.roles, case.axes, strict=True))
    while True:
        try:
            solution = pp.load_solution(source, **options)
            if "Otherwise give --axes" in notes_of(solution):  # The order of pinnproj's own NPZ.
                solution = pp.load_solution(source, **options, axes=case.roles)
            break
        except pp.InputError as error:
            # A flag for any axis in space is taken as the cue to name them all.
            remedies = {"-key": keys, "--axes": {"axes": case.roles}}
            named = [x for flag, x in remedies.items() if flag in str(error) and x.keys() - options]
            if not named:
                raise
            options |= named[0]
    names = ["u"] if len(case.fields) == 1 else [*case.fields]
    assert sorted(solution.fields) == sorted(names)
    found = solution.u.reshape(case.u.shape)[..., [solution.fields.index(name) for name in names]]
    np.testing.assert_array_equal(found, case.u)
    np.testing.assert_equal([solution.t, *solution.coords], case.coords)
