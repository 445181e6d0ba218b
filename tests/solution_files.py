"""A small solution, and other libraries' writers for it. Each writes the file "data"."""

import h5py
import numpy as np
from scipy.io import savemat

T, X, Y = np.linspace(0, 1.5, 4), np.linspace(-1, 2, 7), np.linspace(0, 1, 9)
U = 1500 * np.sin(X - T[:, None] + 0.3)
U2 = U[..., None] + Y


def assert_holds(solution, u=U, coords=(X, Y)):
    np.testing.assert_allclose(solution.u, u, rtol=1e-13)
    for found, axis in zip((solution.t, *solution.coords), (T, *coords), strict=False):
        np.testing.assert_allclose(found, axis, atol=1e-15)


def write_hdf5(arrays, **options):
    with h5py.File("data", "w", **options) as file:
        for name, values in arrays.items():
            file[name] = values


def write_matlab73(arrays):
    pairs = np.dtype([("real", float), ("imag", float)])
    arrays = {name: np.ascontiguousarray(np.atleast_2d(x).T) for name, x in arrays.items()}
    write_hdf5(
        {name: x.view(pairs) if np.iscomplexobj(x) else x for name, x in arrays.items()},
        userblock_size=512,
    )
    with open("data", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_npz(arrays):
    with open("data", "wb") as file:
        np.savez_compressed(file, **arrays)


def write_text(text, encoding="utf-8"):
    with open("data", "w", encoding=encoding, newline="") as file:
        file.write(text)


WRITERS = {
    "npz": write_npz,
    "hdf5": write_hdf5,
    "mat5": lambda arrays: savemat("data", arrays, appendmat=False),
    "mat73": write_matlab73,
    "struct": lambda arrays: savemat("data", {"run": arrays}, appendmat=False),
}


def notes_of(solution):
    return " ".join(solution.notes)
