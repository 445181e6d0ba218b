"""The same function in another network, so that training goes on from where it was."""

import numpy as np
import torch

from ..grids import Array
from ._network import Network


def carry_over(old: Network, parameters: Array, new: Network, start: Array) -> Array:
    """Parameters with which ``new`` gives the fields that ``old`` does, at any time.

    It may have another span in time, other scales, wider layers and other harmonics. New neurons
    keep their weights from ``start``, and nothing reads them yet. Harmonics that it lacks are lost.
    """
    carried = start.copy()
    before, after = (
        [(weight.numpy(), bias.numpy()) for weight, bias in network.layers(torch.from_numpy(theta))]
        for network, theta in ((old, parameters), (new, carried))
    )
    for depth, ((weight, bias), (wider, biases)) in enumerate(zip(before, after, strict=True)):
        rows = len(bias)
        wider[:rows], biases[:rows] = 0, bias
        if depth:
            wider[:rows, : weight.shape[1]] = weight
            continue
        for had, has in zip(old.input_columns, new.input_columns, strict=True):
            wider[:rows, has[: len(had)]] = weight[:, had[: len(has)]]
        middle = (sum(new.spans[0]) - sum(old.spans[0])) / 2
        biases[:rows] += weight[:, 0] * middle * old.rates[0]
        wider[:rows, 0] *= old.rates[0] / new.rates[0]
    (weight, bias), scales = after[-1], np.array(new.scales)
    weight *= (old.scales / scales)[:, None]
    bias[:] = (bias * old.scales + old.offsets - new.offsets) / scales
    return carried
