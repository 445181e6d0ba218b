"""The network, and the conserving model that users call and save."""

from ._fitted import FittedUnknown
from ._model import Model, give_verdict
from ._network import Network, at_times
from ._projection import output_maps, sum_squares
from ._reshaping import carry_over
from ._sampling import field_at, predict_at, predict_on_grid
from ._storage import load_model, save_model
from ._windows import window_of

__all__ = [
    "FittedUnknown",
    "Model",
    "Network",
    "at_times",
    "carry_over",
    "field_at",
    "give_verdict",
    "load_model",
    "output_maps",
    "predict_at",
    "predict_on_grid",
    "save_model",
    "sum_squares",
    "window_of",
]
