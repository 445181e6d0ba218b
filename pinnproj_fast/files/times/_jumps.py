"""Clocks that jump: at midnight, and for daylight saving."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

# Raises an error with a cause and a remedy for the first of some rows, if there are any.
Refuse = Callable[[Sequence[int] | np.ndarray, str], None]

HOUR, DAY, EPOCH = 3600, 86_400, datetime(1970, 1, 1)
# Between them, these zones change their clocks on nearly every night that any zone does.
_CHANGING = (
    "Europe/Paris Europe/London Europe/Helsinki America/New_York America/Mexico_City "
    "America/Sao_Paulo America/Santiago Australia/Sydney Pacific/Auckland Asia/Jerusalem"
)


def _neighbours(seconds: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a sensor's successive rows, the earlier first. A log may run backward."""
    order = np.argsort(series, kind="stable")
    is_pair = np.diff(series[order]) == 0
    above, below = order[:-1][is_pair], order[1:][is_pair]
    is_forward = np.sign(seconds[below] - seconds[above]).sum() >= 0
    return (above, below) if is_forward else (below[::-1], above[::-1])


def past_midnight(clock: np.ndarray, period: int, series: np.ndarray, refuse: Refuse) -> np.ndarray:
    """Clocks with no date, continued where they start again after ``period`` seconds.

    A clock that runs well past its period, as one of 30:00:00 does, is a duration.
    """
    steps = np.diff(clock)
    direction = np.sign(np.sign((steps + period / 2) % period - period / 2).sum()) or 1
    wraps = np.flatnonzero((steps * direction < -period / 2) & (clock.max() < 1.09 * period)) + 1
    seconds = np.unwrap(clock, period=period) if wraps.size else clock
    earlier, later = _neighbours(seconds, series)
    falls = later[(seconds[later] < seconds[earlier] - HOUR / 2) & (clock[later] > 0)]
    # Rows that are in no order at all fall often, and are of one day unless they wrap.
    falls = falls if wraps.size or falls.size < 0.2 * later.size else falls[:0]
    # A sensor whose rows begin after a midnight may belong to the first day or to a later one.
    firsts = np.unique(series, return_index=True)[1]
    restarts = firsts[seconds[firsts] != clock[firsts]]
    refuse(
        [*restarts, *falls], "where the clock may pass midnight or be set back. Give the dates too."
    )
    return seconds


def to_utc(local: np.ndarray, series: np.ndarray, zone: str | None, refuse: Refuse) -> np.ndarray:
    """Dates with no offset, in a zone. Without one, they must show no jump for daylight saving."""
    earlier, later = _neighbours(local, series)
    steps = local[later] - local[earlier]
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    if zone is None:
        jumps = np.abs(np.abs(steps - usual) - HOUR) <= min(60 + 3 * usual, HOUR / 2)
        for k in np.flatnonzero(jumps) if usual <= 6 * HOUR else ():
            for name in _CHANGING.split():
                change = _offset(name, local[later[k]], 1) - _offset(name, local[earlier[k]], 0)
                if change * (steps[k] - usual) > 0:
                    refuse(
                        [later[k]],
                        "where the clock jumps by an hour, as it does for daylight saving. Give "
                        f"its zone, as in --timezone {name}, or --timezone UTC if the clock was "
                        "not changed (timezone= in Python).",
                    )
        return local
    quarters, index = np.unique(local // 900, return_inverse=True)
    offsets = np.array([[_offset(zone, 900 * x, fold) for x in quarters] for fold in (0, 1)])
    first, second = local - offsets[:, index]
    skipped = f"which {zone} skips. If the clock was not changed, give --timezone UTC."
    refuse(np.flatnonzero(first > second), skipped)
    # An hour comes twice in autumn. A row belongs to the one that keeps the pace of its neighbour.
    utc = first.copy()
    for rows, anchors, step in ((earlier[::-1], later[::-1], -usual), (later, earlier, usual)):
        is_twice = first[rows] < second[rows]
        for row, anchor in zip(rows[is_twice], anchors[is_twice], strict=True):
            utc[row] = min(first[row], second[row], key=lambda x: abs(x - utc[anchor] - step))
    return utc


def _offset(zone: str, local: float, fold: int) -> float:
    moment = (EPOCH + timedelta(seconds=local)).replace(fold=fold)
    return (ZoneInfo(zone).utcoffset(moment) or timedelta()).total_seconds()
