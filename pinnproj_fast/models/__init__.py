"""The network, and the conserving model that users call and save."""

from ._model import Model
from ._network import Network, at_times
from ._projection import output_maps, sum_squares
from ._storage import load_model, save_model

__all__ = ["Model", "Network", "at_times", "load_model", "output_maps", "save_model", "sum_squares"]
