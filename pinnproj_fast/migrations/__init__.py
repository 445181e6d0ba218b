"""All that is known of earlier formats. Each function turns what was stored into today's form.

They work on plain values, so that every folder may import them. docs/files.md lists the versions.
"""

from ._checkpoints import CHECKPOINT_VERSION, as_first_requested, upgrade_checkpoint
from ._conserving import CONSERVING_VERSION, upgrade_conserving_state, upgrade_pickled_conserving
from ._models import MODEL_VERSION, upgrade_model
from ._modules import register_moved_modules
from ._optimizers import OPTIMIZER_VERSION, upgrade_optimizer_state
from ._pickles import (
    PICKLE_VERSION,
    upgrade_pickled_layer,
    upgrade_pickled_model,
    upgrade_pickled_problem,
    upgrade_pickled_result,
    upgrade_pickled_solution,
)

__all__ = [
    "CHECKPOINT_VERSION",
    "CONSERVING_VERSION",
    "MODEL_VERSION",
    "OPTIMIZER_VERSION",
    "PICKLE_VERSION",
    "as_first_requested",
    "register_moved_modules",
    "upgrade_checkpoint",
    "upgrade_conserving_state",
    "upgrade_model",
    "upgrade_optimizer_state",
    "upgrade_pickled_conserving",
    "upgrade_pickled_layer",
    "upgrade_pickled_model",
    "upgrade_pickled_problem",
    "upgrade_pickled_result",
    "upgrade_pickled_solution",
]
