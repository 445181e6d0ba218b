"""The state and the pickles of ``Conserving``."""

from typing import Any

from .._errors import InputError

CONSERVING_VERSION = 2


def upgrade_conserving_state(state: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had no nodes in space. They start from the fewest, and the first call adds more."""
    if state.get("version") not in range(1, CONSERVING_VERSION + 1):
        raise InputError("This state is from a later release of Conserving. Upgrade to load it.")
    return {"space_level": 0} | state


def upgrade_pickled_conserving(state: dict[str, Any]) -> dict[str, Any]:
    later: dict[str, Any] = {"_level": 0, "_memory": None}
    later |= {} if "along" in state["_modules"] else {"along": None}
    return later | {name: value for name, value in state.items() if name != "_calls"}
