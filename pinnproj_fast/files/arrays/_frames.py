"""Files with an array for each frame, such as ``u_0``, ``u_1`` and so on, as arrays over time."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from .._names import axis_named
from ._catalog import Entry, Index

_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)")
_LEAST_FRAMES = 3


def stack_frames(entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """With each family of numbered arrays of one shape as one array."""
    families: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for key in entries:
        if found := _NUMBERED.fullmatch(key):
            families[found[1], found[3]][int(found[2])] = key
    stacked = dict(entries)
    for (before, after), numbered in families.items():
        keys = [numbered[number] for number in sorted(numbered)]
        frames = [entries[key] for key in keys]
        if len(keys) < _LEAST_FRAMES or len({frame.shape for frame in frames}) > 1:
            continue
        for key in keys:
            del stacked[key]
        name = (after if "/" in after else before + after).strip("/_- ") or "frames"
        name = f"{name} frames" if name in stacked else name
        shape = len(frames), *frames[0].shape
        stacked[name] = Entry(shape, partial(_read, frames), is_time_first=True)
        clock = next((x for x in frames[0].attributes if axis_named(x) == "t"), "")
        if all(np.size(frame.attributes.get(clock, ())) == 1 for frame in frames):
            times = np.ravel([frame.attributes[clock] for frame in frames])
            stacked.setdefault(clock, Entry.of(times))
    return stacked


def _read(frames: Sequence[Entry], index: Index) -> np.ndarray:
    if isinstance(index[0], int):
        return frames[index[0]].read(index[1:])
    return np.stack([frame.read(index[1:]) for frame in frames[index[0]]])
