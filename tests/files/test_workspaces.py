"""Arrays that do not name their dimensions: workspaces, meshes, folders of NPY and frames."""

import struct
import zlib

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import eye
from solution_files import U2, WRITERS, T, U, X, Y, assert_holds, notes_of, write_hdf5, write_npz

import pinnproj_fast as pp

every_writer = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8)


def matlab_object(name, kind):
    """As MATLAB saves a string, a table or a date: an opaque array, with no dimensions."""
    handle = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1))
    handle += element(1, b"") + element(6, struct.pack("<I", 0xDD000000))
    parts = b"".join(element(1, text) for text in (name, b"MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + parts + element(14, handle))


@pytest.mark.parametrize("compressed", [False, True])
def test_a_workspace_with_objects(compressed):
    others = {"title": "run 3", "ok": U > 0, "D": eye(7), "names": np.array(["a", "bc"], object)}
    arrays = {
        "t": T,
        "x": X,
        "u": U,
        "noise": np.random.default_rng(0).random((50, 60)),
        "empty": np.zeros((0, 0)),
        "options": {"tol": 1e-3},
        **others,
    }
    savemat("data", arrays, appendmat=False, do_compression=compressed)
    objects = [matlab_object(b"label", b"string"), matlab_object(b"log", b"table")]
    if compressed:
        objects = [struct.pack("<II", 15, len(x)) + x for x in map(zlib.compress, objects)]
    with open("data", "r+b") as file:
        whole = file.read()
        file.seek(0)
        file.write(whole[:128] + objects[0] + whole[128:] + objects[1])
    assert_holds(solution := pp.load_solution("data"))
    assert "'log' is not read: it is a MATLAB table" in notes_of(solution)


def test_matlab_s_dates_are_named_as_the_cause():
    savemat("data", {"x": X, "u": U}, appendmat=False)
    with open("data", "ab") as file:
        file.write(matlab_object(b"time", b"datetime"))
    with pytest.raises(pp.InputError, match="'time' is a MATLAB datetime"):
        pp.load_solution("data")
    assert_holds(pp.load_solution("data", t=T))


@every_writer
def test_stray_arrays_are_passed_over_and_named(write):
    strays = {"tspan": T[[0, -1]], "xx": np.linspace(-1, 2, 50), "y": np.sin(X), "A": np.eye(7)}
    write({"t": T, "x": X, "u": U, "z": np.arange(3.0), "T": U + 1, **strays})
    solution = pp.load_solution("data")
    assert sorted(solution.fields) == ["T", "u"]
    assert "A (7, 7)" in notes_of(solution)
    assert_holds(pp.load_solution("data", field="u"))


def test_a_complex_stray_does_not_make_the_problem_complex():
    write_npz({"t": T, "x": X, "u": U, "uhat": np.fft.fft(U)})
    problem = pp.Problem.from_solution(pp.load_solution("data"), "u_t + u_x")
    assert not np.iscomplexobj(problem.reference.u)


@every_writer
@pytest.mark.parametrize("indexing", ["xy", "ij"])
@pytest.mark.parametrize("time_at", [0, 1, 2])
def test_meshes_over_space_tell_the_order(write, indexing, time_at):
    x, y = np.meshgrid(X, Y[:7], indexing=indexing)
    frames = [1500 * np.sin(x - t + 0.3) + y for t in T]
    write({"t": T, "X": x, "Y": y, "u": np.stack(frames, time_at)})
    assert_holds(pp.load_solution("data"), U2[..., :7], (X, Y[:7]))


@every_writer
def test_a_missing_axis_is_not_taken_for_samples_or_fields(write):
    square = U2[..., :7]
    for order, axes in (((2, 1, 0), "y,x,t"), ((0, 1, 2), "t,x,y")):
        write({"t": T, "x": X, "u": square.transpose(order)})
        with pytest.raises(pp.InputError, match=r"y axis that is missing.*--y-key (run/)?x"):
            pp.load_solution("data")
        assert_holds(pp.load_solution("data", y="x", axes=axes), square, (X, X))
    assert pp.load_solution("data", axes="t,x,field").u.shape == square.shape
    write({"t": T, "x": X, "eta": Y, "u": U2.T})
    with pytest.raises(pp.InputError, match=r"--y-key (run/)?eta"):
        pp.load_solution("data")
    assert_holds(pp.load_solution("data", y="eta"), U2)
    assert_holds(pp.load_solution("data", sample=3), U2[..., 3])


def test_a_spare_point_follows_the_option():
    x = np.linspace(0, 2 * np.pi, 17)
    write_npz({"t": T, "x": x, "u": np.sin(x[:-1] - T[:, None])})
    assert_holds(pp.load_solution("data", grid="periodic"), np.sin(x[:-1] - T[:, None]), [x[:-1]])
    assert "--grid periodic" in notes_of(pp.load_solution("data"))
    with pytest.raises(pp.InputError, match="cannot be the nodes"):
        pp.load_solution("data", grid="nodes")


@pytest.mark.parametrize("length", [128, 37, 22 * np.pi])
@pytest.mark.parametrize("shape", [np.cos, np.sin, np.exp])
def test_nodes_on_both_ends_are_found(length, shape):
    x = np.linspace(0, length, 65 if length != 37 else 38 * 2 - 1)
    write_npz({"t": T, "x": x, "u": 1 + np.outer(1 + T, shape(2 * np.pi * x / length))})
    assert pp.load_solution("data").domain["x"] == pytest.approx((0, length))


def test_the_rounding_of_an_fft_is_dropped_and_more_is_named():
    write_npz({"t": T, "x": X, "u": U + 3e-3j})
    assert_holds(solution := pp.load_solution("data"))
    assert "taken for rounding" in notes_of(solution)
    write_npz({"t": T, "x": X, "u": U + 1j})
    assert_holds(solution := pp.load_solution("data"), U + 1j)
    assert "tiny imaginary part" in notes_of(solution)


def test_parts_keep_their_name_and_replace_no_field():
    write_npz({"t": T, "x": X, "Psi_re": U, "Psi_im": -U, "V": U})
    assert pp.load_solution("data").fields == ("Psi", "V")
    write_npz({"t": T, "x": X, "u": 2 * U, "u_real": U, "u_imag": -U})
    assert pp.load_solution("data").fields == ("u", "u_real", "u_imag")


@pytest.mark.parametrize("form", ["{}_long", "long_{}", "{}2", "{}Long", "run-2-{}.v3"])
def test_an_npy_takes_the_axes_of_its_own_run(form):
    for name, own, other in (("t", T, 3 * T), ("x", X, X + 1), ("u", U, -U)):
        np.save(f"{form.format(name)}.npy", own)
        np.save(name, other)
    assert_holds(pp.load_solution(f"{form.format('u')}.npy"))
    assert_holds(pp.load_solution("u.npy", t=T, x=X), -U)
    np.testing.assert_array_equal(pp.load_solution("u.npy").t, 3 * T)


@pytest.mark.parametrize("form", ["{}", "u_{:04d}", "u/{}", "{}/u", "step{}/u"])
def test_an_array_for_each_frame(form):
    frames = {form.format(5 * k): frame for k, frame in enumerate(U)}
    write_hdf5({"t": T, "x": X, **frames})
    assert_holds(pp.load_solution("data"))
    write_hdf5({"x": X, **frames})
    with pytest.raises(pp.InputError, match="--t-key"):
        pp.load_solution("data")
    with h5py.File("data", "r+") as file:
        for name, t in zip(frames, T, strict=True):
            file[name.removesuffix("/u")].attrs["time"] = t
    assert_holds(pp.load_solution("data"))


def test_a_cell_array_of_frames():
    savemat("data", {"t": T, "x": X, "u": np.array([*U, None], object)[:-1]}, appendmat=False)
    assert_holds(pp.load_solution("data"))


def test_flat_columns():
    t, x = np.meshgrid(T, X)
    write_npz({"t": t.ravel(), "x": x.ravel(), "u": U.T.ravel()})
    assert_holds(pp.load_solution("data"))


def test_a_radius_is_weighed_only_where_the_file_settles_how():
    write_npz({"t": T, "r": Y, "u": U2[:, 0]})
    assert "--weight" in notes_of(solution := pp.load_solution("data"))
    assert solution.weight.sum() == pytest.approx(1)
    write_npz({"t": T, "r": Y, "z": X, "u": U2})
    assert pp.load_solution("data").weight.sum() == pytest.approx(3 * np.pi)


def test_a_whole_file_is_not_called_damaged(monkeypatch):
    with h5py.File("data", "w") as file:
        file["t"], file["x"] = T, X
        file.create_dataset("u", data=U, compression="lzf")
    with monkeypatch.context() as patch:
        patch.setattr(h5py.h5z, "filter_avail", lambda _: False)
        with pytest.raises(pp.InputError, match=r"filter lzf.*h5repack"):
            pp.load_solution("data")
    write_npz({"t": T, "x": X, "u": U})
    monkeypatch.setattr("pinnproj_fast.files.arrays._read.assemble", lambda *_: [].index(0))
    with pytest.raises(pp.InputError, match="the reader's own") as caught:
        pp.load_solution("data")
    assert "damaged" not in str(caught.value)
    assert isinstance(caught.value.__cause__, ValueError)


@every_writer
@pytest.mark.parametrize("order", ["by rows", "shuffled"])
def test_nodes_that_fill_a_grid(write, order):
    x, y = (a.ravel() for a in np.meshgrid(X, Y, indexing="ij"))
    nodes = (
        np.arange(x.size) if order == "by rows" else np.random.default_rng(0).permutation(x.size)
    )
    write({"t": T, "x": x[nodes], "y": y[nodes], "u": U2.reshape(4, -1)[:, nodes]})
    assert_holds(pp.load_solution("data"), U2, (X, Y))


@every_writer
def test_scattered_nodes_do_not_lose_their_y(write):
    mixed, y = [3, 0, 6, 2, 5, 1, 4], np.random.default_rng(0).random(7)
    write({"t": T, "x": X[mixed], "y": y, "u": U[:, mixed]})
    with pytest.raises(pp.InputError, match=r"fill no grid.*--axes t,x"):
        pp.load_solution("data")
    assert_holds(pp.load_solution("data", axes="t,x"), U)
    write({"t": T, "x": X, "y": y, "u": U})
    solution = pp.load_solution("data")
    assert_holds(solution, U)
    assert "y has as many entries" in notes_of(solution)
