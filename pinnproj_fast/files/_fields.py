"""Which of the values that were read are the solution's fields, and under what names."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from .._errors import InputError
from ._names import bare, find_key
from ._request import Request

# An imaginary part below the first share of a field is an FFT's rounding. Below the second, it may
# be.
_ROUNDING, _SMALL = 1e-5, 1e-2
_REAL_PART = re.compile(r"^(?:re|real)(?![a-z])|(?<![a-z])(?:re|real)$", re.IGNORECASE)

Fields = dict[str, np.ndarray]


def name_fields(
    found: Mapping[str, np.ndarray], request: Request, shorten: Callable[[str], str]
) -> Fields:
    """``shorten`` takes from a key what is no part of the name, such as a unit."""
    fields = _join_parts(found, request.notes)
    if request.fields:
        keys = _wanted(request.fields, list(fields))
    elif len(fields) == 1:
        keys = {"u": next(iter(fields))}
    else:
        short = {shorten(key): key for key in fields}
        keys = short if len(short) == len(fields) else {key: key for key in fields}
        request.notes.append(
            f"It has the fields {', '.join(keys)}. Choose among them with --field."
        )
    for name, key in keys.items():
        if name != shorten(key) and request.fields.get(name) not in (key, shorten(key)):
            request.notes.append(f"{key} is the field {name}.")
    return {name: _without_rounding(name, fields[key], request.notes) for name, key in keys.items()}


def _wanted(wanted: Mapping[str, str], keys: list[str]) -> dict[str, str]:
    """The key of a vector stands for all its components."""
    found = {}
    for name, key in wanted.items():
        try:
            found[name] = find_key(key, keys)
        except InputError:
            parts = [x for x in keys if bare(x).partition(":")[0] == bare(key)]
            if not parts:
                raise
            found |= {bare(part): part for part in parts}
    return found


def _join_parts(fields: Mapping[str, np.ndarray], notes: list[str]) -> Fields:
    """``u_real`` and ``u_imag``, or ``Re(u)`` and ``Im(u)``, are one complex field."""
    joined, stems = dict(fields), {re.sub(r"\s+[(\[].*", "", key): key for key in fields}
    keys = {stem.lower(): key for stem, key in stems.items()} | stems
    for stem, key in stems.items():
        imaginary = _REAL_PART.sub(lambda part: "im" if len(part[0]) == 2 else "imag", stem)
        partner = keys.get(imaginary, keys.get(imaginary.lower(), key))
        name = _REAL_PART.sub("", stem).strip("_() ") or "u"
        if partner != key and name not in joined and {key, partner} <= joined.keys():
            value = fields[key] + 1j * fields[partner]
            joined = {name if k == key else k: value if k == key else x for k, x in joined.items()}
            del joined[partner]
            notes.append(f"{key} and {partner} are the parts of the complex field {name}.")
    return joined


def _without_rounding(name: str, values: np.ndarray, notes: list[str]) -> np.ndarray:
    if not np.iscomplexobj(values) or not np.isfinite(values).all():
        return values
    imaginary, real = np.abs(values.imag).max(), np.abs(values.real).max()
    if imaginary <= _ROUNDING * real:
        if imaginary:
            notes.append(
                f"The imaginary part of {name}, at most {imaginary:.0e}, is taken for rounding and "
                "dropped."
            )
        return values.real
    if imaginary <= _SMALL * real:
        notes.append(
            f"{name} is complex only by a tiny imaginary part, at most {imaginary:.0e}. If that "
            "is an error of the solver, save the real part alone."
        )
    return values
