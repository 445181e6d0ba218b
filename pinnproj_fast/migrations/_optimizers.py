"""The stored states of ``pp.optim``'s optimizers."""

import math
from typing import Any

OPTIMIZER_VERSION = 2


def upgrade_optimizer_state(state: dict[str, Any]) -> dict[str, Any]:
    """Version 1 did not hold the latest fall of the loss, so its next search tries a whole step."""
    return state | {"version": 2, "decrease": math.inf} if state.get("version") == 1 else state
