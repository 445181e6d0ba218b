"""A small log of two sensors, and how to read one back."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

import pinnproj_fast as pp
from pinnproj_fast.problems import definition_of

SENSORS = {"A": 0.25, "B": 0.5}
SECONDS = 10.0 * np.arange(61)
A, B = np.round(20 + np.sqrt(SECONDS), 2), np.round(20 - SECONDS / 97, 2)
EXPECTED = sorted(
    [*zip(SECONDS, [0.25] * 61, A, strict=True), *zip(SECONDS, [0.5] * 61, B, strict=True)]
)


def log(header, row, start="2024-03-15 14:05", encoding="utf-8", below=""):
    """Writes log.csv. ``row`` formats the date d, the seconds s, the count k, and a and b."""
    first = datetime.fromisoformat(start)
    rows = [
        row.format(
            d=first + timedelta(seconds=s), s=int(s), serial=45366.5 + s / 86_400, k=k, a=a, b=b
        )
        for k, (s, a, b) in enumerate(zip(SECONDS, A, B, strict=True))
    ]
    Path("log.csv").write_bytes("\n".join([header, *rows, below]).encode(encoding))
    return rows


def observations(source="log.csv", sensors=SENSORS, **options):
    table = pp.load_observations(source, **options)
    fit = {"observations": table, "sensors": sensors, "unknowns": {"D": 1}}
    return definition_of(pp.Problem("T_t = D*T_xx", {"x": (0, 1)}, **fit)).observations


def readings(*arguments, **options):
    """Each reading's time, place and value, in order."""
    points, values, *_ = observations(*arguments, **options).measured["T"]
    return sorted(zip(*points.T.tolist(), values.tolist(), strict=True))


def times(*arguments, **options):
    return [t for t, x, _ in readings(*arguments, **options) if x == 0.25]
