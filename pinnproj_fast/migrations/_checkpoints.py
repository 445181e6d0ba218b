"""The contents of checkpoint.npz.

Versions 1 and 2 held the state of one training. Version 3 added the "course" through the windows,
and version 4 the state of a fit. Version 5 holds a history, an action and that action's training.
Version 6 adds what the solve for the error has found.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..settings import PRESETS
from ._versions import require_version

if TYPE_CHECKING:
    from ..conservation import Laws
    from ..training import Request

CHECKPOINT_VERSION = 6

Contents = dict[str, Any]

_ADDED_SETTINGS = {"windows": 1, "activation": "tanh", "harmonics": 1}  # In version 3.
_ATTEMPT_PARTS = ("window", "parameters", "adaptations", "stop_reason", "error", "amplification")


def upgrade_checkpoint(contents: Contents, path: object) -> Contents:
    version = require_version(path, contents["format_version"], CHECKPOINT_VERSION)
    if version == CHECKPOINT_VERSION:
        return contents
    if version == 5:
        return _from_version_5(contents)
    identity = contents["identity"]
    choices = identity["choices"]
    text = json.dumps(identity, sort_keys=True)
    limits = contents.get("limits", [None, None])
    upgraded = {
        "identity": {
            "preset": identity.get("preset") or _nearest_preset(choices),
            "choices": _ADDED_SETTINGS | choices,
            "sketches": identity["sketches"],
            "formulas": {},  # They were not recorded, and so are not compared.
        },
        "fingerprint": hashlib.sha256(text.encode()).hexdigest()[:16],
        # A run that began with version 1 kept that identity in each later checkpoint.
        "origin": {} if "version" in identity else {"conserve": choices.get("conserve")},
        "limits": dict(zip(("max_evaluations", "max_seconds"), limits, strict=True)),
        "last": None,
        "result": None,
        "replaces": None,
        "log": {},
    }
    if "fit" in contents:
        return upgraded | {"history": [], "action": contents["fit"], "training": None}
    training = _training(contents["state"], choices["adam_steps"])
    history, action = (
        _history(contents["course"], contents["unhurried"]) if version > 2 else ([], None)
    )
    return upgraded | {"history": history, "action": action, "training": training}


def as_first_requested(request: "Request", header: Mapping[str, Any]) -> "Request":
    """A run that began with an older version goes on with the problem as that release posed it.

    Before version 6, a fit's points did not crowd at jumps, a file's cell volumes were not used,
    any curve through its frames was enforced, and a degenerate wall spoiled no law. Before version
    5, the scales did not follow the fields' values. With version 1, all points were even, the run
    had the usual cells, and it knew no law whose integral moves.
    """
    if (origin := header["origin"]) is None:
        return request

    def formal_laws(laws: "Laws") -> "Laws":
        false = [pair for pair in laws.false if pair not in laws.formal]
        return laws._replace(found=laws.found | laws.formal, false=false)

    request = request.restated(finds_jumps_in_fits=False, uses_file_volumes=False)
    request = replace(request, trusts_frames=True, usable_laws=formal_laws)
    if origin == {"version": 5}:
        return request
    if "conserve" not in origin:
        return request.restated(sizes_by_values=False)

    def constant_laws(laws: "Laws") -> "Laws":
        laws = formal_laws(laws)
        return laws._replace(found={pair: x for pair, x in laws.found.items() if x.is_constant})

    conserve = request.conserve
    if request.is_automatic and request.problem.reference is None:
        conserve = origin["conserve"] or "none"
    request = request.restated(finds_features=False, sizes_by_values=False)
    return replace(request, conserve=conserve, usable_laws=constant_laws)


def _from_version_5(contents: Contents) -> Contents:
    def padded(attempt: Contents | None) -> Contents | None:
        if attempt is None or attempt.get("review") is None:
            return attempt
        return attempt | {"review": [*attempt["review"], None, None]}

    return contents | {
        "origin": {"version": 5} if contents["origin"] is None else contents["origin"],
        "history": list(map(padded, contents["history"])),
        "last": padded(contents["last"]),
    }


def _nearest_preset(choices: Mapping[str, Any]) -> str:
    """Versions 1 and 2 name no preset. It is the one from which the fewest settings differ."""

    def matches(preset: str) -> int:
        each = (PRESETS[preset](dimensions).as_given() for dimensions in (1, 2, 3))
        return max(sum(choices.get(key, ...) == x for key, x in own.items()) for own in each)

    return max(("accurate", "paper"), key=matches)


def _training(state: Contents, adam_steps: int) -> Contents:
    def point(stored: Contents) -> Contents:
        return {"parameters": stored["point"], **{x: stored[x] for x in ("value", "gradient")}}

    descent = state["descent"]
    budget = descent["search"]
    objective = state["engine"]
    is_warming_up = descent["adam_taken"] < adam_steps
    of_adam = {"steps": descent["adam_taken"], "averages": descent["averages"]}
    return {
        "spent": [budget["evaluations"], budget["seconds"]],
        "best": point(budget["best"]),
        "recent": budget["recent"],
        "current": descent["current"] and point(descent["current"]),
        "memory": of_adam if is_warming_up else descent["hessian"],
        "is_warming_up": is_warming_up,
        "adaptations": {
            "nodes": objective["nodes"],
            "is_deferred": objective["defers"],
            "points": objective["points"],
            "importance": objective["emphasis"],
            "dropped": objective.get("dropped"),
        },
        "schedule": {
            "next_resampling": state["next_move"],
            "next_check": state["next_check"],
            "next_balance_check": state.get("next_balance_check", 0),
            "drifts": state.get("drifts", {}),
            "validation_losses": state["fresh_losses"],
            "amplification": state.get("amplification", 1.0),
            "measured_at": state.get("measured_at"),
        },
    }


def _history(course: Contents, unhurried: Contents | None) -> tuple[list[Contents], Contents]:
    """A course kept its finished windows and the attempts at the next, each with its own cost.

    ``unhurried`` is the course as it was before a limit first changed it.
    """
    history: list[Contents] = []

    def add(fit: Contents, action: Contents) -> int:
        spent = [action["spent"][0] + fit["evaluations"], action["spent"][1] + fit["seconds"]]
        parts = {name: fit[name] for name in (*_ATTEMPT_PARTS, "traits", "facts")}
        history.append(parts | {"action": action | {"window": fit["window"]}, "spent": spent})
        return len(history) - 1

    def following(previous: int | None) -> Contents:
        spent = [0, 0.0] if previous is None else history[previous]["spent"]
        costs = dict.fromkeys(("spent", "spent_before_window", "spent_before_length"), spent)
        return {
            "previous": previous,
            "dropped": course["dropped"],
            "floor": course["floor"],
            **costs,
        }

    def next_action(stored: Contents) -> Contents:
        previous = len(stored["finished"]) - 1 if stored["finished"] else None
        tried = [add(fit, following(previous)) for fit in stored["tried"]]
        return following(previous) | {
            **{name: stored[name] for name in ("window", "floor", "spent", "dropped")},
            "tried": tried,
            "spent_before_length": stored["spent_before_span"],
        }

    for index, fit in enumerate(course["finished"]):
        add(fit, following(index - 1 if index else None))
    action = next_action(course)
    if unhurried is not None and (hurried_at := len(unhurried["finished"])) < len(
        course["finished"]
    ):
        history[hurried_at]["action"] = next_action(unhurried)
        action |= {"hurried_by": course["cut_by"], "hurried_at": hurried_at}
        action["first_hurried_at"] = hurried_at
    return history, action
