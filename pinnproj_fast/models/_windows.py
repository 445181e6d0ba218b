"""Several networks as one function, each for its own window in time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._torch_internals import entries
from ._network import Network


def window_of(networks: Sequence[Network], times: Tensor) -> Tensor:
    """The index of each time's window. The first and the last reach beyond their spans."""
    starts = times.new_tensor([network.spans[0][0] for network in networks[1:]])
    return torch.bucketize(times.detach().contiguous(), starts, right=True)


def evaluate_windows(networks: Sequence[Network], theta: Tensor, points: Tensor) -> Tensor:
    """The outputs in the problem's units, along a last axis."""
    thetas = theta.split_with_sizes([network.size for network in networks])

    def outputs(k: int, at: Tensor) -> Tensor:
        network = networks[k]
        scales, offsets = theta.new_tensor(network.scales), theta.new_tensor(network.offsets)
        return network(thetas[k], at) * scales + offsets

    if len(networks) == 1 or not points.numel():
        return outputs(0, points)
    times = points[..., 0]
    # Under a compiler or vmap, no shape may depend on the values, so every network sees all points.
    if torch.compiler.is_compiling() or torch.func.debug_unwrap(times).shape != times.shape:
        index, found = window_of(networks, times)[..., None], outputs(0, points)
        for k in range(1, len(networks)):
            found = torch.where(index == k, outputs(k, points), found)
        return found
    index, order = window_of(networks, times).flatten().sort(stable=True)
    present, counts = map(entries, index.unique(return_counts=True))
    groups = points.reshape(-1, points.shape[-1])[order].split(counts)
    found = torch.cat([outputs(k, group) for k, group in zip(present, groups, strict=True)])
    return found[order.argsort()].reshape(*times.shape, -1)
