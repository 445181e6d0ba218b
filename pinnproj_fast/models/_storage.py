"""model.pt: tensors, numbers and strings only, so that reading it runs no code."""

import io
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._disk import check_archive, replacing
from .._errors import InputError, warn
from .._host import on_host
from ..conservation import NearestFrameTarget, PiecewiseTarget, SmoothTarget, SplineTarget, Target
from ..grids import INTEGRAL_NAMES, MAX_VALUES, Array, Fields, Grid, Span
from ..migrations import MODEL_VERSION, upgrade_model
from ._error_map import ErrorMap
from ._fitted import pack_estimates, unpack_estimates
from ._model import VERDICT_KEYS, Model, give_error_map, give_verdict, parts_of
from ._network import Network

FORMAT = "pinnproj-fast model"
MAX_BYTES = 1 << 30


def save_model(model: Model, path: Path) -> None:
    networks, grid, targets, fields, estimates, error_map = parts_of(model)
    whole = model.windows[0][0], model.windows[-1][1]
    contents = {
        "format": FORMAT,
        "format_version": MODEL_VERSION,
        "spans": [list(span) for span in (whole, *networks[0].spans[1:])],
        "periodic": list(networks[0].periodic),
        "windows": list(map(_pack_window, networks)),
        "fields": list(model.fields),
        "complex": fields.is_complex,
        "parameters": model.theta.detach().to("cpu", torch.float64),
        "axes": list(grid.axes),
        "factor": None if grid.factor is None else torch.tensor(grid.factor).flatten(),
        "coords": list(map(torch.tensor, grid.coords)),
        "widths": list(map(torch.tensor, grid.widths)),
        "targets": {name: _pack(target) for name, target in targets.items()},
        "unknowns": pack_estimates(estimates),
        "outcome": {name: getattr(model, name) for name in VERDICT_KEYS},
        "error_map": error_map and _pack_error_map(error_map),
    }
    buffer = io.BytesIO()  # torch.save would hide a full disk behind an error of its own.
    torch.save(contents, buffer)
    with replacing(path) as file:
        file.write(buffer.getbuffer())


@on_host
def load_model(path: str | os.PathLike[str]) -> Model:
    """Reads the model.pt that ``Result.save`` or ``pinnproj train --out`` wrote, or its folder.

    It warns with the run's verdict, unless that run was solved.
    """
    file = Path(path, "model.pt") if os.path.isdir(path) else Path(path)
    remedy = "Give the model.pt that Result.save or `pinnproj train --out` wrote."
    if not os.path.isfile(file):
        raise InputError(f"There is no file {file} that can be read. {remedy}")
    try:
        contents = _read(file)
    except Exception as error:  # torch.load has no one error for bytes that it cannot read.
        raise InputError(f"{file} is damaged, or is not a model: {error}. {remedy}") from error
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise InputError(f"{file} was not written by pinnproj-fast. {remedy}")
    try:
        model = _unpack_model(upgrade_model(contents, file))
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{file} is damaged: {error!r}. {remedy}") from error
    if model.status not in (None, "solved"):
        warn(f"The run of {file} was not solved. {model.verdict}")
    return model


def _read(file: Path) -> Any:
    # torch.load skips the checksums, and would take a flipped bit for a weight.
    check_archive(file, MAX_BYTES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError("it holds something other than tensors and numbers") from error


def _unpack_model(contents: dict[str, Any]) -> Model:
    spans = tuple((float(low), float(high)) for low, high in contents["spans"])
    periodic = tuple(map(bool, contents["periodic"]))
    networks = [_unpack_window(window, spans, periodic) for window in contents["windows"]]
    starts, ends = zip(*(network.spans[0] for network in networks), strict=True)
    fields = Fields(tuple(map(str, contents["fields"])), bool(contents["complex"]))
    keys = {key for f in fields.names for name in INTEGRAL_NAMES for key in fields.keys(f, name)}
    coords, widths = (tuple(map(_row, contents[name])) for name in ("coords", "widths"))
    factor = contents["factor"]
    factor = None if factor is None else _row(factor).reshape([x.size for x in coords])
    grid = Grid(coords, widths, factor, tuple(map(str, contents["axes"])))
    parameters = _row(contents["parameters"])
    if (
        parameters.size != sum(network.size for network in networks)
        or starts != (spans[0][0], *ends[:-1])
        or not len(spans) == len(periodic) == len(grid.shape) + 1 == len(grid.axes) + 1
        or grid.shape != tuple(axis.size for axis in grid.widths)
        or np.prod(grid.shape, dtype=float) > MAX_VALUES
        or not set(contents["targets"]) <= keys
        or not all(len(x.offsets) == len(x.scales) == fields.outputs for x in networks)
    ):
        raise ValueError("its parts do not fit together")
    targets = {name: _unpack(packed, spans[0]) for name, packed in contents["targets"].items()}
    more = networks[:-1], spans[0][1], unpack_estimates(contents["unknowns"])
    model = Model(networks[-1], parameters, grid, targets, fields, *more)
    give_verdict(model, contents["outcome"])
    if contents["error_map"] is not None:
        give_error_map(model, _unpack_error_map(contents["error_map"], len(spans), fields.outputs))
    if not (
        isinstance(model.verdict, str | None) and isinstance(model.checked_error, float | None)
    ):
        raise ValueError("its verdict is not one that training gives")
    return model


def _pack_error_map(error_map: ErrorMap) -> dict[str, Any]:
    coords, values = error_map
    return {"coords": list(map(torch.tensor, coords)), "values": torch.tensor(values).flatten()}


def _unpack_error_map(packed: dict[str, Any], axes: int, outputs: int) -> ErrorMap:
    coords = tuple(map(_row, packed["coords"]))
    if len(coords) != axes or not all((np.diff(x) > 0).all() and x.size > 1 for x in coords):
        raise ValueError("the axes of its error's map do not increase")
    return ErrorMap(coords, _row(packed["values"]).reshape(*(x.size for x in coords), outputs))


def _pack_window(network: Network) -> dict[str, Any]:
    return {
        "time": list(network.spans[0]),
        "hidden": list(network.hidden),
        # A pickle refers back to a string that it has seen, so equal models give equal bytes.
        "activation": sys.intern(network.activation),
        "harmonics": [len(columns) // 2 for columns in network.input_columns],
        "offsets": list(network.offsets),
        "scales": list(network.scales),
    }


def _unpack_window(
    window: dict[str, Any], spans: tuple[Span, ...], periodic: tuple[bool, ...]
) -> Network:
    (first, last), activation = map(float, window["time"]), window["activation"]
    offsets, scales = (tuple(map(float, window[name])) for name in ("offsets", "scales"))
    hidden, harmonics = (tuple(map(int, window[name])) for name in ("hidden", "harmonics"))
    if (
        not first < last
        or activation not in ("tanh", "sine")
        or periodic != tuple(x > 0 for x in harmonics)
    ):
        raise ValueError("a window is not one that training gives")
    spans = ((first, last), *spans[1:])
    return Network(spans, periodic, hidden, offsets, scales, activation, harmonics)


def _pack(target: Target) -> dict[str, torch.Tensor]:
    if isinstance(target, SmoothTarget):
        return {"chebyshev": torch.tensor(target.coefficients)}
    if isinstance(target, PiecewiseTarget):
        return {"edges": torch.tensor(target.edges), "pieces": torch.tensor(target.coefficients)}
    kind = "spline" if isinstance(target, SplineTarget) else "values"
    return {"times": torch.tensor(target.times), kind: torch.tensor(target.values)}


def _unpack(packed: dict[str, torch.Tensor], span: Span) -> Target:
    if "chebyshev" in packed:
        return SmoothTarget(_row(packed["chebyshev"]), span)
    if "pieces" in packed:
        edges = _row(packed["edges"])
        if not (np.diff(edges) > 0).all():
            raise ValueError("a target's edges do not increase")
        return PiecewiseTarget(edges, _row(packed["pieces"].flatten()).reshape(edges.size - 1, -1))
    if "spline" in packed:
        return SplineTarget(_row(packed["times"]), _row(packed["spline"]))
    return NearestFrameTarget(_row(packed["times"]), _row(packed["values"]))


def _row(tensor: torch.Tensor) -> Array:
    if tensor.ndim != 1 or not 0 < len(tensor) <= MAX_VALUES or not tensor.isfinite().all():
        raise ValueError("an array is empty, misshapen or not finite")
    return tensor.double().numpy()
