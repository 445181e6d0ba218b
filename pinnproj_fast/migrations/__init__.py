"""All that is known of earlier formats. Each function turns what was stored into today's form.

They work on plain values, so that every folder may import them. docs/files.md lists the versions.
"""

from ._checkpoints import CHECKPOINT_VERSION, as_first_requested, upgrade_checkpoint
from ._models import MODEL_VERSION, upgrade_model
from ._modules import register_moved_modules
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
    "MODEL_VERSION",
    "PICKLE_VERSION",
    "as_first_requested",
    "register_moved_modules",
    "upgrade_checkpoint",
    "upgrade_model",
    "upgrade_pickled_layer",
    "upgrade_pickled_model",
    "upgrade_pickled_problem",
    "upgrade_pickled_result",
    "upgrade_pickled_solution",
]
