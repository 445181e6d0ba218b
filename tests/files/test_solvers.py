"""Files laid out as py-pde, Dedalus and The Well write them."""

import json

import h5py
import numpy as np
import pytest
from solution_files import U2, T, U, X, Y, assert_holds, notes_of

import pinnproj_fast as pp

SQUARE = U2[..., :7]
BOX = {"class": "CartesianGrid", "bounds": [[-1.25, 2.25], [-0.0625, 0.8125]], "shape": [7, 7]}


def py_pde_field(kind, grid, label=None):
    return {
        name: json.dumps(x) for name, x in {"class": kind, "grid": grid, "label": label}.items()
    }


def write_py_pde(described, data):
    """With a spare frame, as when room was made for more than were written."""
    with h5py.File("data", "w") as file:
        file["times"], file["data"] = np.append(T, 0), [*data, data[0]]
        file.attrs.update({"data_length": "4", "field_attributes": json.dumps(described)})


def test_py_pde_vectors_and_collections():
    vector, both = py_pde_field("VectorField", BOX, "v"), np.stack([SQUARE, -SQUARE], 1)
    write_py_pde(vector, both)
    assert_holds(pp.load_solution("data"), np.moveaxis(both, 1, -1), (X, Y[:7]))
    fields = json.dumps([vector, py_pde_field("ScalarField", BOX, "c")])
    write_py_pde({"fields": fields}, np.stack([SQUARE, -SQUARE, 3 * SQUARE], 1))
    assert pp.load_solution("data").fields == ("v:0", "v:1", "c")
    assert pp.load_solution("data", field="v").fields == ("v:0", "v:1")
    solution = pp.load_solution("data", field="c")
    assert_holds(solution, 3 * SQUARE, (X, Y[:7]))
    assert [[*span] for span in solution.domain.values()] == BOX["bounds"]


@pytest.mark.parametrize(
    ("grid", "volume", "weight"),
    [
        ({"class": "UnitGrid", "shape": [7]}, 7, None),
        ({"class": "PolarSymGrid", "radius": [1, 2], "shape": [7]}, 3 * np.pi, "2*pi*x"),
        ({"class": "SphericalSymGrid", "radius": 3, "shape": [7]}, 36 * np.pi, "4*pi*x^2"),
        (
            {"class": "CylindricalSymGrid", "radius": 2, "bounds_z": [0, 3], "shape": [7, 5]},
            12 * np.pi,
            "2*pi*x",
        ),
    ],
)
def test_py_pde_grids_have_their_volume(grid, volume, weight):
    write_py_pde(py_pde_field("ScalarField", grid), np.ones((4, *grid["shape"])))
    solution = pp.load_solution("data")
    np.testing.assert_allclose(solution.integrals()["linear"], volume)
    assert pp.Problem.from_solution(solution, "u_t = u_xx").weight == weight


@pytest.mark.parametrize("scale_key", ["{}_hash_5e1f", "{}/1.0"], ids=["version 3", "version 2"])
def test_dedalus(scale_key):
    z = 1.5 - 1.5 * np.cos(np.pi * (np.arange(7) + 0.5) / 7)
    tasks = {"b": SQUARE, "u": np.stack([2 * SQUARE, 3 * SQUARE], 1), "modes": SQUARE}
    with h5py.File("data", "w") as file:
        clocks = {"wall_time": T + 9, "sim_time": T, "iteration": np.arange(4)}
        for name, values in {**clocks, scale_key.format("x"): X, scale_key.format("z"): z}.items():
            file.create_dataset(f"scales/{name}", data=values).make_scale(name)
        for name, values in tasks.items():
            task = file.create_dataset(f"tasks/{name}", data=values)
            task.attrs["grid_space"], task.dims[0].label = [name != "modes"] * 2, "t"
            for clock in clocks:
                task.dims[0].attach_scale(file["scales"][clock])
            for k, axis in enumerate("xz", values.ndim - 2):
                task.dims[k].label = axis
                task.dims[k].attach_scale(file["scales"][scale_key.format(axis)])
    solution = pp.load_solution("data")
    assert solution.fields == ("b", "u:0", "u:1")
    assert_holds(solution, np.multiply.outer(SQUARE, [1, 2, 3]), (X, z))
    assert solution.domain["y"] == pytest.approx((0, 3))
    assert "spectral coefficients" in notes_of(solution)
    with pytest.raises(pp.InputError, match="layout='g'"):
        pp.load_solution("data", field="modes")


@pytest.mark.parametrize(
    ("axes", "volume", "weight"),
    [
        (("phi", "r"), 3 * np.pi, "y"),
        (("phi", "theta"), 4 * np.pi, "sin(y)"),
        (("phi", "theta", "r"), 28 / 3 * np.pi, "sin(y)*z^2"),
    ],
    ids=["annulus", "sphere", "shell"],
)
def test_dedalus_in_curved_coordinates(axes, volume, weight):
    scales = {
        "phi": np.arange(8) * np.pi / 4,
        "theta": np.arccos(np.polynomial.legendre.leggauss(64)[0]),
        "r": 1.5 - np.cos(np.pi * (np.arange(32) + 0.5) / 32) / 2,
    }
    with h5py.File("data", "w") as file:
        task = file.create_dataset("tasks/f", data=np.ones([4, *(scales[x].size for x in axes)]))
        for k, name in enumerate(["sim_time", *axes]):
            file.create_dataset(f"scales/{name}", data=scales.get(name, T)).make_scale(name)
            task.dims[k].label = name
            task.dims[k].attach_scale(file["scales"][name])
    solution = pp.load_solution("data")
    assert solution.weight.sum() == pytest.approx(volume, rel=2e-3)
    assert f"have the weight {weight}." in notes_of(solution)


@pytest.mark.parametrize("axes", [None, "sample,t,x,y"])
def test_the_well(axes):
    samples = np.stack([0 * SQUARE, SQUARE])
    with h5py.File("data", "w") as file:
        file["dimensions/time"], file["dimensions/x"], file["dimensions/y"] = [2 * T, T], X, Y[:7]
        file["dimensions"].attrs["spatial_dims"] = ["x", "y"]
        file["scalars/energy"] = U[:2, :4]
        file["t0_fields/density"], file["t0_fields/walls"] = samples, samples[:, 0]
        file["t0_fields/walls"].attrs["time_varying"] = False
        file["t1_fields/velocity"] = np.multiply.outer(samples, [2, 3])
        file["t2_fields/C"] = np.multiply.outer(samples, [[4, 5], [6, 7]])
        condition = file.create_group("boundary_conditions/x_periodic")
        condition.attrs.update({"bc_type": "PERIODIC", "associated_dims": ["x"]})
    solution = pp.load_solution("data", sample=1, axes=axes)
    assert solution.fields[:5] == ("density", "velocity:0", "velocity:1", "C:0:0", "C:0:1")
    assert_holds(solution, np.multiply.outer(SQUARE, range(1, 8)), (X, Y[:7]))
    assert solution.domain["x"] == (-1, 2.5)
    assert "not read: t0_fields/walls" in notes_of(solution)


def test_a_field_of_the_well_that_varies_along_one_axis():
    with h5py.File("data", "w") as file:
        file["dimensions/time"], file["dimensions/x"], file["dimensions/y"] = T, X, Y[:7]
        file["dimensions"].attrs["spatial_dims"] = ["x", "y"]
        file["t0_fields/profile"] = [U]
        file["t0_fields/profile"].attrs["dim_varying"] = [False, True]
    assert_holds(pp.load_solution("data"), U, [Y[:7]])
