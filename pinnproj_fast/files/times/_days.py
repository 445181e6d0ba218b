"""Dates, as dateutil reads them in each order of day, month and year."""

import re
from collections.abc import Iterator
from datetime import datetime
from functools import cache, partial
from typing import Any

import numpy as np

from ..._errors import importing_for
from ...settings import SPELLINGS
from ._jumps import EPOCH, HOUR, Refuse

MIDNIGHT = " 0:00 "  # Takes the clock's place in a stamp, so that a day's stamps are all alike.
CLOCK = re.compile(r"\d+:[0-5]\d(?!\d)")
HALF_DAY = re.compile(
    r"(?i)(?<![a-z])(?:(p\.? ?m\b\.?|下午|午後|오후)|a\.? ?m\b\.?|上午|午前|오전)"
)
DATE = re.compile(
    r"(?:[^\W\d]{2,9}[.,]? +){0,2}(?:"  # A weekday or a month may come first.
    r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}(?![\d/]|\.\d)"  # 2024-03-15 and 15.3.24
    r"|\d{1,4}[-/. ]*[^\W\d]{3,10}[-/., ]*\d{2,4}(?!\d)"  # 15-Mar-2024
    r"|(?<= )\d\d?,? (?:[\d:]{5,8} (?:[A-Z]+ )?)?\d{4}|\d{4}年\d\d?月)"  # Mar 15, 2024
)
# The hours ahead of UTC. Only differences count, so a log with one other name is read too.
ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
ZONES |= {f"{x}{y}T": k + (y == "D") for k, x in enumerate("PMCEA", -8) for y in "SD"}
_OTHER_MONTHS = (
    "januar jän janv janvier ene enero gen gennaio,februar févr février febrero fev febbraio,"
    "märz mär mrz mars marzo mrt maart março,avr avril abr abril aprile,mai mayo mag maggio mei,"
    "juni juin junio giu giugno,juli juil juillet julio lug luglio,août ago agosto augustus,"
    "septembre septiembre set settembre,oktober okt octobre octubre ott ottobre out,"
    "novembre noviembre,dezember dez déc décembre dic diciembre dicembre"
)


def is_stamp(cell: str) -> bool:
    """Whether the cell begins with a date or a clock."""
    return len(cell) < 60 and bool(DATE.match(cell) or CLOCK.match(cell))


def possible_days(
    texts: list[str], day: np.ndarray, stated: str | None, refuse: Refuse
) -> Iterator[np.ndarray]:
    """Each row's midnight and offset from UTC, under every order in which all the dates exist."""
    orders = [stated] if stated else SPELLINGS["dates"]
    orders = orders[:1] if all(re.match(r"\d{4}", text) for text in texts) else orders
    found = {order: midnights(texts, order) for order in orders}
    under = f" under --dates {stated}" * bool(stated)
    gaps = min((np.isnan(x[:, 0]) for x in found.values()), key=np.sum)
    refuse(np.flatnonzero(gaps[day]), f"which is no date{under}. Write it as 2024-03-01 14:05:00.")
    spans = {order: np.ptp(x[:, 0]) for order, x in found.items() if not np.isnan(x[:, 0]).any()}
    # Read year first, 15/03/24 and 16/03/24 are a year apart. No log is meant that way.
    orders = [x for x in spans if x != "year-first" or spans[x] == min(spans.values())]
    return (found[order][day].T for order in orders)


def midnights(texts: list[str], order: str) -> np.ndarray:
    """The seconds to each day's start, and its offset from UTC. Both are NaN for no date."""
    names = {
        name for text in texts for name in re.findall(rf"{MIDNIGHT}.*?\b([A-Z]{{3,5}})$", text)
    }
    zones = {x: HOUR * ZONES.get(x, 0) for x in (*ZONES, *(names if len(names) == 1 else ()))}
    parse = partial(_parser().parse, tzinfos=lambda x, y: zones[x] if x and y is None else y)
    found = np.full((len(texts), 2), np.nan)
    for k, text in enumerate(texts):
        # dateutil follows POSIX, in which GMT+1 is behind UTC. No logger means that.
        text = re.sub(r"(UTC|GMT) ?(?=[+-])|(?<=\d)[T_](?= )|'", "", HALF_DAY.sub("", text))
        first = "year" if re.match(r"\d{4}", text) else order.removesuffix("-first")
        try:
            date = parse(text, datetime.min, dayfirst=first == "day", yearfirst=first == "year")
        except (ValueError, OverflowError, KeyError):
            continue
        # Where an order gives no date, dateutil silently takes another.
        numbers = [int(x) % 100 for x in re.findall(r"\d+", text.partition(MIDNIGHT)[0])]
        keeps_order = len(numbers) == 3 and numbers[0] == getattr(date, first) % 100
        if date.year > 1 and (keeps_order or len(numbers) < 3):
            offset = date.utcoffset()
            found[k, 0] = (date.replace(tzinfo=None) - EPOCH).total_seconds()
            found[k, 1] = np.nan if offset is None else offset.total_seconds()
    return found


@cache
def _parser() -> Any:
    with importing_for("Reading dates"):
        from dateutil.parser import parser, parserinfo

    months = zip(parserinfo.MONTHS, _OTHER_MONTHS.split(","), strict=True)

    class Words(parserinfo):
        JUMP = (*parserinfo.JUMP, *"年月日", "Uhr")
        MONTHS = tuple((*english, *others.split()) for english, others in months)

    return parser(Words())
