"""Stamps of a date, a clock or both, as seconds."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._request import Spelling
from .._table import factorise
from ._days import DATE, HALF_DAY, MIDNIGHT, midnights, possible_days
from ._jumps import DAY, HOUR, Refuse, past_midnight, to_utc

_AFTER_HOUR = re.compile(
    r"(?s)^(?:([0-5]\d)(?::([0-6]\d))?(?:(?:[.,]|:(?=\d{3}))(\d+))?(?![\d:]))?(.*)"
)


class Stamps(NamedTuple):
    """The parts of each row's stamp. NaN stands for one that it lacks."""

    is_dated: bool
    texts: list[str]  # The different days, with any zone. dateutil is slow, and reads each once.
    day: np.ndarray  # An index into those.
    is_afternoon: np.ndarray
    hour: np.ndarray
    minute: np.ndarray
    second: np.ndarray
    fraction: np.ndarray

    @classmethod
    def of(cls, stamps: Sequence[str], repeats: bool) -> "Stamps":
        """Each different text before a stamp's first colon is read once, and so is each after it.

        ``repeats`` says that whole stamps come again, as they do for several sensors.
        """
        stamps, row = factorise(stamps) if repeats else (stamps, slice(None))
        heads, head = factorise(x[: x.find(":")] if ":" in x else f"{x or '?'} 0" for x in stamps)
        tails, tail = factorise(x[x.find(":") + 1 :] if ":" in x else "00" for x in stamps)
        head, tail = head[row], tail[row]
        dates = [x.rstrip("0123456789") for x in heads]
        hour = np.array([x[len(y) :] or "nan" for x, y in zip(heads, dates, strict=True)], float)
        minute, second, digits, ends = zip(*(_AFTER_HOUR.split(x)[1:5] for x in tails), strict=True)
        (dates, date), (zones, zone) = factorise(dates), factorise(ends)
        pairs, day = np.unique(date[head] * len(zones) + zone[tail], return_inverse=True)
        texts = [dates[k // len(zones)] + MIDNIGHT + zones[k % len(zones)] for k in pairs]
        halves = [bool(found[1]) if found else np.nan for found in map(HALF_DAY.search, texts)]
        rest = [
            [x or "nan" for x in minute],
            [x or "nan" for x in second],
            [f".{x or 0}" for x in digits],
        ]
        is_dated = bool(DATE.match(stamps[0].strip("'")))
        clock = np.array(halves, float)[day], hour[head], *np.array(rest, float)[:, tail]
        return cls(is_dated, texts, day, *clock)

    def later_by(self, seconds: Any) -> "Stamps":
        whole, fraction = np.divmod(np.round(seconds, 6), 1)
        second = np.nan_to_num(self.second) + whole
        return self._replace(second=second, fraction=self.fraction + fraction.round(6))

    @property
    def clock(self) -> np.ndarray:
        """The whole seconds since midnight."""
        hour = np.where(
            np.isnan(self.is_afternoon), self.hour, self.hour % 12 + 12 * self.is_afternoon
        )
        return HOUR * hour + 60 * self.minute + np.nan_to_num(self.second)

    @property
    def has_twelve_hours(self) -> bool:
        """Whether the hours are those of a dial, with nothing to say AM or PM."""
        return bool(
            np.isnan(self.is_afternoon).all() and (self.hour.min(), self.hour.max()) == (1, 12)
        )


def seconds_of(parts: Stamps, series: np.ndarray, spelling: Spelling, refuse: Refuse) -> np.ndarray:
    """The seconds since the earliest stamp. ``series`` tells the rows of each sensor apart."""
    is_dated = parts.is_dated
    is_clock = np.array([is_dated or text.startswith(MIDNIGHT) for text in parts.texts])[parts.day]
    is_bad = np.isnan(parts.clock) | (is_dated & (parts.hour > 24)) | ~is_clock
    refuse(np.flatnonzero(is_bad), "whose time of day cannot be read. Write that as in 14:05:00.")
    whole = (_dated if is_dated else _undated)(parts, series, spelling, refuse)
    seconds = whole - whole.min() + parts.fraction  # Seconds since 1970 would leave few digits.
    return seconds - seconds.min()


def _dated(parts: Stamps, series: np.ndarray, spelling: Spelling, refuse: Refuse) -> np.ndarray:
    if parts.has_twelve_hours:
        falls = (np.diff(parts.hour) == -11) & (np.diff(parts.day) == 0) & (np.diff(series) == 0)
        refuse(np.flatnonzero(falls) + 1, "which follows 12 o'clock with no AM or PM. Add those.")
    readings = []
    for midnight, offset in possible_days(parts.texts, parts.day, spelling.dates, refuse):
        seconds, is_open = midnight + parts.clock, np.isnan(offset)
        in_zone = to_utc(seconds, series, spelling.timezone, refuse) if is_open.any() else seconds
        readings.append(np.where(is_open, in_zone, seconds - offset))
        refuse(
            np.flatnonzero(readings[-1] - readings[-1][0] != readings[0] - readings[0][0]),
            "which may be read in more than one way. Give the order with --dates day-first, "
            "month-first or year-first (dates= in Python).",
        )
    return readings[0]


def _undated(parts: Stamps, series: np.ndarray, spelling: Spelling, refuse: Refuse) -> np.ndarray:
    clock, period = parts.clock, DAY // 2 if parts.has_twelve_hours else DAY
    if np.isnan(parts.second).all() and np.isnan(parts.is_afternoon).all():
        if parts.fraction.any() or spelling.clock == "mm:ss":
            clock, period = clock / 60, HOUR
        elif not spelling.clock and (parts.hour[0] == 0 or parts.hour.max() > 24):
            refuse(
                [clock.size - 1],
                "which may be hours and minutes, or minutes and seconds. Say which with --clock "
                "hh:mm or --clock mm:ss (clock= in Python).",
            )
    offsets = midnights([f"2000-01-01{text}" for text in parts.texts], "year-first")[parts.day, 1]
    return past_midnight(clock, period, series, refuse) - np.nan_to_num(offsets)
