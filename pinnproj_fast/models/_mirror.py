"""A model in time that runs the other way. A problem with final values is trained so."""

from dataclasses import replace

import numpy as np
import torch

from ..conservation import NearestFrameTarget, PiecewiseTarget, SmoothTarget, SplineTarget, Target
from ..grids import Array
from ._error_map import ErrorMap
from ._model import VERDICT_KEYS, Model, give_error_map, give_verdict, parts_of
from ._network import Network


def mirrored_model(model: Model) -> Model:
    """The model at the times first + last − t, over those that it was trained for."""
    networks, grid, targets, fields, estimates, error_map = parts_of(model)
    first, last = model.windows[0][0], model.windows[-1][1]

    def turned(times: Array) -> Array:
        """In increasing order. Rounding must not move the ends."""
        return np.select([times == first, times == last], [last, first], first + last - times)[::-1]

    def of_network(network: Network) -> Network:
        start, end = turned(np.array(network.spans[0])).tolist()
        return replace(network, spans=((start, end), *network.spans[1:]))

    def of_target(target: Target) -> Target:
        if isinstance(target, NearestFrameTarget | SplineTarget):
            return type(target)(turned(target.times), target.values[::-1].copy())
        if isinstance(target, SmoothTarget):  # A piece keeps its span if the model's is shorter.
            target = PiecewiseTarget(np.array(target.span), target.coefficients[None])
        signs = (-1.0) ** np.arange(target.coefficients.shape[1])
        return PiecewiseTarget(turned(target.edges).copy(), target.coefficients[::-1] * signs)

    parameters = mirrored_parameters(networks, model.theta.detach().cpu().numpy())
    *earlier, latest = map(of_network, reversed(networks))
    targets = {name: of_target(target) for name, target in targets.items()}
    mirror = Model(latest, parameters, grid, targets, fields, earlier, last, estimates)
    give_verdict(mirror, {name: getattr(model, name) for name in VERDICT_KEYS})
    if error_map is not None:
        (times, *places), values = error_map
        give_error_map(mirror, ErrorMap((turned(times).copy(), *places), values[::-1].copy()))
    return mirror


def mirrored_parameters(networks: tuple[Network, ...], parameters: Array) -> Array:
    """The windows change their order, and each network's weights on the time change their sign."""
    thetas = torch.tensor(parameters).split([network.size for network in networks])
    for network, theta in zip(networks, thetas, strict=True):
        network.layers(theta)[0][0][:, 0] *= -1
    return torch.cat(thetas[::-1]).numpy()
