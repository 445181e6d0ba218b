"""Random logs. Each is read back exactly, or refused with an option that then works."""

import csv
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from hypothesis import given, note, settings
from hypothesis import strategies as st
from logs import readings

import pinnproj_fast as pp

DATES = {
    "year-first": ["%Y-%m-%d", "%Y/%-m/%-d", "%Y.%m.%d", "%y-%m-%d"],
    "day-first": ["%d/%m/%Y", "%-d.%-m.%y", "%d-%m-%Y", "%d-%b-%Y", "%-d %B %Y"],
    "month-first": ["%m/%d/%Y", "%-m/%-d/%y", "%b %-d, %Y"],
}
CLOCKS = ["%H:%M:%S", "%-H:%M:%S", "%I:%M:%S|%p", "%-I:%M:%S %p", "%H:%M:%S.%f", "%H:%M:%S%z"]
NAMES = [
    ("Date", "Time", "AM/PM"),
    ("Datum", "Uhrzeit", ""),
    ("日付", "時刻", "午前"),
    ("p", "q", "r"),
]
# Most starts are near a midnight, a month's end or a change of the clocks.
STARTS = ["2024-03-30 22:00", "2024-10-26 22:00", "2023-11-05 04:00", "2019-12-31 20:00"]


@st.composite
def logs(draw):
    """The file is written. This gives its readings, and the options that settle it."""

    def pick(choices):
        return draw(st.sampled_from([*choices]))

    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    start = datetime.fromisoformat(pick(STARTS)).replace(tzinfo=UTC)
    start += timedelta(days=pick([0, 0, 0, int(rng.integers(9, 120))]), minutes=pick([0, 35]))
    seconds = pick([1, 60, 600, 3600, 86_400]) * np.arange(draw(st.integers(8, 60)))
    zone = pick(["UTC", "Europe/Berlin", "America/New_York"][: 3 if seconds[1] <= 3600 else 1])
    order, (separator, mark) = pick(DATES), pick([",.", ";,", "\t.", "|,", ";.", ",,"])
    form = pick(DATES[order]) + pick([" ", "|"]) + pick(CLOCKS)
    stamps = [(start + timedelta(seconds=int(s))).astimezone(ZoneInfo(zone)) for s in seconds]
    stamps = [stamp.strftime(form).split("|") for stamp in stamps]
    values = np.round(rng.normal(20, 5, (len(seconds), 2)), pick([1, 2, 3]))
    values[1:][rng.random(values[1:].shape) < 0.1] = np.nan
    values[-1] = 17.0
    gap, unit = pick(["", "NaN", "-9999", "OPEN", "n/a"]), pick(["", "", " °C"])
    cells = [[gap if np.isnan(x) else f"{x}{unit}".replace(".", mark) for x in y] for y in values]
    if draw(st.booleans()):
        names, rows = ["A", "B (°C)"], [[*x, *y] for x, y in zip(stamps, cells, strict=True)]
    else:
        names = ["sensor", "value"]
        rows = [[*x, "AB"[k], y[k]] for x, y in zip(stamps, cells, strict=True) for k in (0, 1)]
        rows = sorted(rows, key=lambda row: row[-2]) if draw(st.booleans()) else rows
    names = [*pick(NAMES)[: len(stamps[0])], *names]
    if draw(st.booleans()):
        names, rows = ["record", *names, "status"], [[k, *x, "ok"] for k, x in enumerate(rows)]
    title = pick([[], [["Logger 7"], []], [["Started", "2024-01-01 12:00"], ["Interval", "10"]]])
    footer = pick([[], [[], ["End"]], [[""] * (len(names) - 1) + ["21.5"]]])
    with open("log.csv", "w", encoding=pick(["utf-8", "utf-8-sig", "utf-16"]), newline="") as file:
        quoting = pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        writer = csv.writer(file, delimiter=separator, quoting=quoting)
        writer.writerows([*title, names, *rows[:: pick([1, 1, -1])], *footer])
    found = zip(np.repeat(seconds, 2), [0.25, 0.5] * len(seconds), values.flat, strict=True)
    options = {"dates": order, "timezone": zone, "decimal": mark}
    return sorted(row for row in found if not np.isnan(row[2])), options


@settings(max_examples=400)
@given(log=logs())
def test_what_is_logged_is_read_back(log):
    expected, remedies = log
    options = {}
    note(repr(Path("log.csv").read_bytes()[:500]))
    while True:
        try:
            assert readings(**options) == expected
            return
        except pp.InputError as error:
            named = {
                x: y for x, y in remedies.items() if f"--{x}" in str(error) and x not in options
            }
            if not named:
                raise
            options |= named
