"""Writing a model's values as NetCDF, CSV or NPZ, in forms that the readers take back."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._disk import replacing, replacing_path
from .._errors import InputError, importing_for
from ..equations import AXIS_NAMES, NAME
from ..grids import FORMAT_VERSION, Prediction, naming_arrays, write_arrays, write_npz

_ROWS_AT_ONCE = 1 << 16


def writer_for(path: Path) -> Callable[[Prediction], None]:
    """By the name's ending."""
    writers = {".nc": _write_netcdf, ".csv": _write_csv, ".npz": _write_npz}
    if (write := writers.get(path.suffix.lower())) is None:
        raise InputError(f"--out is {path}. End its name in .nc, .csv or .npz, for that format.")
    return partial(write, path)


def require_plain_names(names: Iterable[str]) -> None:
    """Any other could be a formula to a spreadsheet, or a path to NetCDF."""
    for name in (x for x in names if not NAME.fullmatch(x)):
        raise InputError(
            f"The model has the name {name[:40]!r}, which no equation can have. Train it again."
        )


def _real_parts(prediction: Prediction) -> dict[str, np.ndarray]:
    parts: dict[str, np.ndarray] = {}
    for name, u in {**prediction.fields, **prediction.errors}.items():
        parts |= (
            {f"{name}_real": u.real, f"{name}_imag": u.imag} if np.iscomplexobj(u) else {name: u}
        )
    return parts


def _write_csv(path: Path, prediction: Prediction) -> None:
    """Long form, with the digits that give each number back exactly."""
    axes, parts = [*prediction.axes.values()], _real_parts(prediction)
    places = axes if prediction.grid is None else np.meshgrid(*axes, indexing="ij", copy=False)
    columns = [*places, *parts.values()]
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*prediction.axes, *parts])
        for start in range(0, columns[0].size, _ROWS_AT_ONCE):
            some = (column.flat[start : start + _ROWS_AT_ONCE].tolist() for column in columns)
            writer.writerows(zip(*some, strict=True))
        text.detach()


def _write_npz(path: Path, prediction: Prediction) -> None:
    """A grid is laid out as prediction.npz is, and points as one column for each name."""
    fields, grid = prediction.fields, prediction.grid
    if grid is None:
        return write_npz(path, {**prediction.axes, **fields, **prediction.errors})
    u = np.stack([*fields.values()], axis=-1) if len(fields) > 1 else next(iter(fields.values()))
    names = naming_arrays(list(fields), grid, prediction.errors) | dict(prediction.errors)
    write_arrays(path, prediction.axes["t"], grid.coords, u, weight=grid.weight, **names)


@contextmanager
def _new_netcdf(path: Path) -> Iterator[Any]:
    with importing_for("Writing NetCDF"):
        import netCDF4

    with replacing_path(path) as unfinished:
        try:
            with netCDF4.Dataset(unfinished.resolve(), "w") as file:
                yield file
        except RuntimeError as error:  # The library's word for a full disk.
            raise OSError(0, str(error)) from error


def _write_netcdf(path: Path, prediction: Prediction) -> None:
    axes, parts, grid = prediction.axes, _real_parts(prediction), prediction.grid
    roles = [*axes] if {*axes} <= {*AXIS_NAMES} else AXIS_NAMES

    def unused(name: str) -> str:
        return unused(f"{name}_") if name in (*axes, *parts) else name

    with _new_netcdf(path) as file:

        def add(name: str, values: np.ndarray, along: list[str], **attributes: Any) -> None:
            for dimension, length in zip(along, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            variable = file.createVariable(name, "f8", along, fill_value=False)
            variable.setncatts(attributes)
            variable[...] = values

        file.source = "pinnproj-fast"  # CF is not declared, since a model has no units.
        file.format_version = np.int32(FORMAT_VERSION)
        along = [unused("point")] if grid is None else [*axes]
        for (name, x), role in zip(axes.items(), roles, strict=False):
            add(name, x, along if grid is None else [name], axis=role.upper())
        links = {"coordinates": " ".join(axes)}
        if grid is not None:
            volume, bounds = unused("cell_volume"), {x: unused(f"{x}_bounds") for x in grid.axes}
            for name, edges in zip(grid.axes, prediction.edges, strict=True):
                add(bounds[name], np.column_stack([edges[:-1], edges[1:]]), [name, unused("side")])
                file[name].bounds = bounds[name]
            add(volume, grid.weight, along[1:])
            links = {"cell_measures": f"volume: {volume}", "coordinates": volume}
            file.coordinates = " ".join(bounds.values())  # So that xarray lists only the fields.
        for name, values in parts.items():
            add(name, values, along, **links)
