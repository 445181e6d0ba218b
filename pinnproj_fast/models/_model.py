"""The trained solution that users call."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._errors import InputError, public, require_choice
from .._host import on_host
from ..conservation import Target
from ..equations import evaluate
from ..grids import Array, Fields, Grid, Span
from ..migrations import upgrade_pickled_model
from ._chunks import is_transformed, map_rows
from ._error_map import ErrorMap
from ._fitted import FittedUnknown
from ._network import Network, at_times
from ._projection import output_maps
from ._range import TrainedRange
from ._windows import evaluate_windows

# Network points in one chunk, times the neurons that each passes: about 20 MB of activations.
_CHUNK_ACTIVATIONS = 2_500_000
VERDICT_KEYS = ("status", "verdict", "checked_error")


@public
class Model(torch.nn.Module):
    """A solution u(t, x[, y, z]), as ``train`` and ``load_model`` return it.

    With the projection, its sums over the problem's grid meet the targets at every time. They are
    taken afresh, over every cell, at each time asked for. The work is done in float64 and rounded
    once to the precision of the arguments. Each window in time has a network of its own.

    Attributes:
        fields: the fields' names. With several, the result has a last axis over them.
        theta: the parameters of all windows, one after another.
        status, verdict, checked_error: as in its run's metrics. They are None in a model that was
            stored without them.
    """

    def __init__(
        self,
        network: Network,
        parameters: Array,
        grid: Grid,
        targets: Mapping[str, Target],
        fields: Fields | None = None,
        earlier: Sequence[Network] = (),
        end: float | None = None,
        estimates: Sequence[FittedUnknown] = (),
    ) -> None:
        """``network`` is the last window's. It serves until ``end``, if a run stopped short."""
        super().__init__()
        self._earlier, self._end, self._estimates = tuple(earlier), end, tuple(estimates)
        self._fields = fields or Fields()
        self.fields = self._fields.names
        self.theta = torch.nn.Parameter(torch.tensor(parameters))
        self._network, self._grid, self._targets = network, grid, dict(targets)
        self.status: str | None = None
        self.verdict: str | None = None
        self.checked_error: float | None = None
        self._error_map: ErrorMap | None = None
        self._chunk = max(1, _CHUNK_ACTIVATIONS // sum(network.layer_sizes))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade_pickled_model(state))

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the arguments, time first."""
        return ("t", *self._grid.axes)

    @property
    def windows(self) -> tuple[Span, ...]:
        """The first and last time of each window."""
        *earlier, (start, end) = (network.spans[0] for network in (*self._earlier, self._network))
        return (*earlier, (start, end if self._end is None else self._end))

    @property
    def reached(self) -> float:
        """The last time that was trained. It is before the problem's if the run stopped short."""
        return min(self._network.spans[0][1], self.windows[-1][1])

    @property
    @on_host
    def unknowns(self) -> dict[str, dict[str, Any]]:
        """Each fitted unknown's ``value`` and ``standard_error``, as in the fit's metrics."""
        return {estimate.unknown.name: estimate.report() for estimate in self._estimates}

    @on_host
    def unknown(self, name: str, *coords: Tensor | ArrayLike) -> Tensor:
        """A fitted function, such as k(x), at the points that its own coordinates give."""
        found = {estimate.unknown.name: estimate for estimate in self._estimates}
        require_choice("fitted name", name, found)
        unknown, coefficients, _ = found[name]
        if len(coords) != len(unknown.axes):
            raise TypeError(f"Call this as unknown({', '.join([repr(name), *unknown.axes])}).")
        tensors, dtype = _as_tensors(*coords)
        arguments = self._widened(tensors)
        values = evaluate(unknown.at(coefficients), dict(zip(unknown.axes, arguments, strict=True)))
        return torch.as_tensor(values, dtype=dtype).to(self._device_of(*coords))

    @on_host
    def forward(
        self, t: Tensor | ArrayLike, *coords: Tensor | ArrayLike, extrapolate: bool = False
    ) -> Tensor:
        """u at the points that the arguments give when broadcast together.

        Each distinct time costs one pass over the grid. To differentiate by ``t`` it is each entry
        of ``t``, so pass a column of times and a row of places in preference to a full mesh.

        A place or a time that was not trained raises, or is NaN under ``torch.compile``. With
        ``extrapolate`` it gets the network's guess, and the targets keep their values at the ends.

        Returns:
            A tensor of the broadcast shape, with a last axis over the fields if there are several.
        """
        axes = self.axes
        if len(coords) != len(axes) - 1:
            raise TypeError(f"Call this model as model({', '.join(axes)}), one argument an axis.")
        given, dtype = _as_tensors(t, *coords)
        arguments, trained = self._widened(given), trained_range(self)
        if not (extrapolate or torch.compiler.is_compiling()):
            trained.require_inside(given)
        try:
            points = torch.stack(torch.broadcast_tensors(*arguments), dim=-1)
        except RuntimeError as error:
            shapes = ", ".join(str(tuple(argument.shape)) for argument in arguments)
            raise InputError(
                f"The shapes {shapes} do not broadcast. For a grid, pass t[:, None] and x[None, :]."
            ) from error
        theta = self.theta.double()
        (u,) = map_rows(self._raw, points.reshape(-1, len(axes)), theta, self._chunk)
        u = u.reshape(*points.shape[:-1], self._fields.outputs)
        u = self._project(u, arguments[0], theta, extrapolate) if self._targets else u
        if torch.compiler.is_compiling() and not extrapolate:
            for axis, values in enumerate(given):
                u = torch.where(trained.outside(axis, values).to(u.device)[..., None], torch.nan, u)
        if self._fields.is_complex:  # Torch has no complex bfloat16.
            dtype = torch.promote_types(dtype, torch.float32)
        return self._fields.join(u.to(self._device_of(t, *coords), dtype))

    def _device_of(self, *given: Tensor | ArrayLike) -> torch.device:
        """The answer goes to the arguments' accelerator, if they are on one."""
        devices = [x.device for x in given if isinstance(x, Tensor) and not x.is_cpu]
        return devices[0] if devices else self.theta.device

    def _widened(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [x.to(self.theta.device, torch.float64) for x in tensors]

    def _raw(self, points: Tensor, theta: Tensor) -> tuple[Tensor]:
        return (evaluate_windows((*self._earlier, self._network), theta, points),)

    def _project(self, u: Tensor, t: Tensor, theta: Tensor, extrapolate: bool) -> Tensor:
        times, index = t.reshape(-1), None
        if not (is_transformed(t) or (t.requires_grad and torch.is_grad_enabled())):
            times, index = times.unique(return_inverse=True)
        cells = theta.new_tensor(self._grid.points(np.zeros(1))[:, 1:])
        weights = theta.new_tensor(self._grid.weight.ravel() / self._grid.volume)

        def moments(times: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            frames = self._raw(at_times(times, cells), theta)[0].mT
            mean = frames @ weights
            centred = frames - mean[..., None]
            return mean, centred.square() @ weights, centred @ weights

        found = map_rows(moments, times, theta, max(1, self._chunk // len(cells)))
        shape = *t.shape, self._fields.outputs
        means, variances, remainders = (
            (x if index is None else x[index]).reshape(shape).unbind(-1) for x in found
        )
        known = t.clamp(self.windows[0][0], self.windows[-1][1]) if extrapolate else t
        wanted = {name: target(known) / self._grid.volume for name, target in self._targets.items()}
        maps = output_maps(self._fields, means, variances, wanted, remainders)
        outputs = enumerate(u.unbind(-1))
        return torch.stack([maps[k].apply(x) if k in maps else x for k, x in outputs], -1)

    def extra_repr(self) -> str:
        windows = f"windows={len(self.windows)}, " if self._earlier else ""
        return f"{windows}widths={self._network.layer_sizes}, conserves={list(self._targets)}"


def _as_tensors(*given: Tensor | ArrayLike) -> tuple[list[Tensor], torch.dtype]:
    """The arguments in their own types, and the result's precision. Numbers have no say in it."""
    tensors = [x if isinstance(x, Tensor) else torch.from_numpy(np.array(x)) for x in given]
    if any(x.is_complex() for x in tensors):
        raise TypeError("Times and coordinates must be real.")
    precisions = [
        tensor.dtype
        for tensor, x in zip(tensors, given, strict=True)
        if tensor.is_floating_point() and not isinstance(x, float)
    ]
    return tensors, reduce(torch.promote_types, precisions or [torch.float64])


def trained_range(model: Model) -> TrainedRange:
    windows, network = model.windows, model._network
    spans = (windows[0][0], model.reached), *network.spans[1:]
    return TrainedRange(model.axes, spans, (False, *network.periodic[1:]), windows[-1][1])


def give_verdict(model: Model, facts: Mapping[str, Any]) -> None:
    """``facts`` are a run's metrics, or what a file keeps of them."""
    for name in VERDICT_KEYS:
        setattr(model, name, facts.get(name))


def give_error_map(model: Model, error_map: ErrorMap | None) -> None:
    model._error_map = error_map


class ModelParts(NamedTuple):
    networks: tuple[Network, ...]
    grid: Grid
    targets: Mapping[str, Target]
    fields: Fields
    estimates: tuple[FittedUnknown, ...]
    error_map: ErrorMap | None


def parts_of(model: Model) -> ModelParts:
    return ModelParts(
        (*model._earlier, model._network),
        model._grid,
        model._targets,
        model._fields,
        model._estimates,
        model._error_map,
    )
