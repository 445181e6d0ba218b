"""checkpoint.npz: a run's whole state, as arrays and one JSON header. Reading it runs no code."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._errors import InputError
from .._files import check_archive, replacing
from ..optimizers import State
from ..problems import Problem, as_tensor
from ._loss import Loss

FORMAT = "pinnproj-fast checkpoint"
FORMAT_VERSION = 1
FILE_NAME = "checkpoint.npz"
MAX_BYTES = 16 << 30

_REMEDY = "Start afresh with --overwrite (overwrite=True), or choose another folder."
_PROBES = 64


def identify(problem: Problem, loss: Loss, choices: Mapping[str, Any]) -> dict[str, Any]:
    """What makes a run this run: its choices, and numbers that any change to the problem moves.

    They are compared to rounding, since another machine may go on with the run.
    """
    rng, sketches = np.random.default_rng(0), {}

    def sketch(name: str, *arrays: Any) -> None:
        flat = np.concatenate([np.ravel(array) for array in arrays] or [np.zeros(1)])
        flat = np.nan_to_num(np.abs(flat) + flat.real / 2 + flat.imag / 3, posinf=0, neginf=0)
        sketches[name] = [float((flat * rng.random(flat.size)).sum()), float(np.abs(flat).sum())]

    sketch("grid", problem._times, *problem._grid.coords, *problem._grid.widths)
    sketch(
        "set of initial or boundary values", *(t.values for t in loss.terms if t.values is not None)
    )
    times = torch.tensor(problem._times)
    sketch("target", *(target(times) for target in loss.targets.values()))
    for index, term in enumerate(term for term in loss.terms if term.equation is not None):
        assert term.equation is not None
        at = term.points[:_PROBES].unbind(1)
        known = {u: torch.tensor(rng.uniform(0.1, 1, len(at[0]))) for u in term.equation.unknowns}
        found = [as_tensor(x, at[0]) for x in term.equation.residuals(known, at)]
        orders = [unknown.derivative for unknown in term.equation.unknowns]
        sketch(f"condition {index}" if index else "equation", *found, orders, *at)
    exact = {**choices, "periodic": problem._boundary.periodic, "targets": list(loss.targets)}
    exact["fields"] = [*problem.fields, *["complex"] * problem._fields.is_complex]
    return {"choices": json.loads(json.dumps(exact)), "sketches": sketches}


def fingerprint(identity: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]


def write_checkpoint(path: Path, identity: Mapping[str, Any], state: State) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(array: np.ndarray) -> dict[str, str]:
        arrays[name := f"array_{len(arrays)}"] = array
        return {"__array__": name}

    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "identity": identity}
    text = json.dumps({**header, "state": state}, default=set_aside)
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_checkpoint(path: Path, identity: Mapping[str, Any]) -> tuple[dict[str, Any], State]:
    """The stored identity and state, if they are of the same run."""
    try:
        contents = _read(path)
        if contents["format"] != FORMAT:
            raise ValueError("it is not a checkpoint")
        if contents["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {contents['format_version']}, and this release reads "
                f"up to version {FORMAT_VERSION}. Upgrade pinnproj-fast."
            )
        _require_same(path, contents["identity"], identity)
        return contents["identity"], contents["state"]
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, NumPy and JSON each have errors of their own.
        raise damaged(path, error) from error


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"The checkpoint {path} is damaged: {error!r}. {_REMEDY}")


def _read(path: Path) -> Any:
    check_archive(path, MAX_BYTES)
    with np.load(path, allow_pickle=False) as arrays:
        return json.loads(
            arrays["header"].tobytes(),
            object_hook=lambda found: arrays[found["__array__"]] if "__array__" in found else found,
        )


def _require_same(path: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """A setting that the stored run does not know has a default that leaves runs as they were."""
    differences = [
        f"it has {name} = {was}, and this one has {now}"
        for name, now in wanted["choices"].items()
        if (was := stored["choices"].get(name, now)) != now
    ]
    for name in {**wanted["sketches"], **stored["sketches"]}:
        was, now = (side["sketches"].get(name, [np.nan, 0]) for side in (stored, wanted))
        if not abs(was[0] - now[0]) <= 1e-11 * now[1]:
            differences.append(f"it has another {name}")
    if differences:
        raise InputError(
            f"The checkpoint {path} is from another problem or run: {differences[0]}. Repeat the "
            f"command that made it. {_REMEDY.replace('Start', 'Or start')}"
        )
