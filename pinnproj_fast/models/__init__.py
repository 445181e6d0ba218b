"""The network, and the conserving model that users call and save."""

from ._error_map import ErrorMap
from ._fitted import FittedUnknown
from ._mirror import mirrored_model, mirrored_parameters
from ._model import Model, give_error_map, give_verdict, parts_of, trained_range
from ._network import Network, at_times
from ._projection import output_maps, sum_squares
from ._reshaping import carry_over
from ._sampling import field_at, predict_at, predict_on_grid, with_errors
from ._storage import load_model, save_model
from ._windows import window_of

__all__ = [
    "ErrorMap",
    "FittedUnknown",
    "Model",
    "Network",
    "at_times",
    "carry_over",
    "field_at",
    "give_error_map",
    "give_verdict",
    "load_model",
    "mirrored_model",
    "mirrored_parameters",
    "output_maps",
    "parts_of",
    "predict_at",
    "predict_on_grid",
    "save_model",
    "sum_squares",
    "trained_range",
    "window_of",
    "with_errors",
]
