"""Whether a module computes a plain network: affine maps, with tanh or the sine between them.

The module is run on two rows of zeros while its torch calls are followed. That is done at every
call, so nothing is assumed from its class, and no change to it is missed.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._torch_internals import has_hooks, is_compiled

Layer = tuple[Tensor, Tensor]  # A weight, shaped outputs × inputs, and a bias.

_ACTIVATIONS = {"tanh": "tanh", "sin": "sine"}
_QUESTIONS = {"dim", "size", "numel", "__len__", "is_floating_point", "is_complex", "is_contiguous"}
_PROPERTIES = {"shape", "dtype", "device", "ndim", "requires_grad", "is_cuda", "is_cpu"}
_RESHAPES = {"reshape", "view", "squeeze", "unsqueeze", "flatten", "contiguous", "clone"}
_CASTS = {"to", "float", "double", "type", "type_as"}
_SIGNS = {"add": (1, 1), "__radd__": (1, 1), "sub": (1, -1), "__rsub__": (-1, 1)}


class PlainNetwork(NamedTuple):
    layers: list[Layer]
    activation: str
    shape: tuple[int, ...]  # The shape of one row's result.


class _Affine(NamedTuple):
    """A tensor that is an affine map of the latest activations, or of the rows before any."""

    layers: tuple[Layer, ...]  # The layers from the rows to the latest activations.
    weight: Tensor | None  # None stands for the identity.
    bias: Tensor | None = None  # If it is known without a look at the tensor's values.


class _NotPlain(Exception):
    pass


def is_opaque(module: torch.nn.Module) -> bool:
    """A hook may do anything with real values, and compiled code cannot be followed."""
    return has_hooks(module) or is_compiled(module)


def recognise(module: Any, call: Callable[[Tensor], Any], rows: Tensor) -> PlainNetwork | None:
    """``call`` runs the module on rows. The layers are differentiable by its parameters."""
    if isinstance(module, torch.nn.Module) and any(map(is_opaque, module.modules())):
        return None
    zeros = rows.new_zeros(2, rows.shape[1])
    follower = _Follower(zeros)
    try:
        with torch.enable_grad(), follower:
            result = call(zeros)
        with torch.enable_grad():
            last = follower.layer_of(result)
    except Exception:  # If the fault is the module's own, it comes again on the real rows.
        return None
    if follower.has_failed or len(follower.activations) > 1:
        return None
    layers = [*follower.known[id(result)][1].layers, last]
    return PlainNetwork(layers, (*follower.activations, "tanh")[0], tuple(result.shape[1:]))


class _Follower(TorchFunctionMode):
    """Each activation's result is replaced by zeros, so a followed tensor's values are its bias."""

    def __init__(self, rows: Tensor) -> None:
        super().__init__()
        # Each tensor is kept beside its map, so that no other takes its id.
        self.known = {id(rows): (rows, _Affine((), None))}
        self.activations: set[str] = set()
        self.has_failed = False  # The module might catch the exception.

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.__name__
        flat = [
            x
            for arg in (*args, *kwargs.values())
            for x in (arg if type(arg) in (list, tuple) else (arg,))
        ]
        followed = [x for x in flat if id(x) in self.known]
        if (
            not followed
            or name in _QUESTIONS
            or (name == "__get__" and func.__self__.__name__ in _PROPERTIES)
        ):
            return func(*args, **kwargs)
        was_failed, self.has_failed = self.has_failed, True
        first = self.known[id(followed[0])][1]
        if not torch.is_grad_enabled() or any(
            self.known[id(x)][1].layers is not first.layers for x in followed
        ):
            raise _NotPlain
        if name in _ACTIVATIONS and not kwargs:
            self.activations.add(_ACTIVATIONS[name])
            result, found = (
                torch.zeros_like(args[0]),
                _Affine((*first.layers, self.layer_of(args[0])), None),
            )
        elif (
            name == "linear"
            and len(args) == 3
            and first.weight is None
            and _is_plain_layer(followed, *args)
        ):
            result, found = func(*args), _Affine(first.layers, *args[1:])
        else:
            result = func(*args, **kwargs)
            if result is followed[0] and (
                name in _CASTS | _RESHAPES or _is_idle_dropout(name, kwargs)
            ):
                self.has_failed = was_failed
                return result
            found = _Affine(first.layers, self._weight(name, func, args, kwargs, followed))
        parts = result if isinstance(result, tuple) else (result,)
        weights = found.weight if isinstance(result, tuple) else (found.weight,)
        for part, weight in zip(parts, weights, strict=True):
            if part.dtype != followed[0].dtype or part.ndim > 2 or len(part) != 2:
                raise _NotPlain
            self.known[id(part)] = part, found._replace(weight=weight)
        self.has_failed = was_failed
        return result

    def layer_of(self, tensor: Tensor) -> Layer:
        bias = self.known[id(tensor)][1].bias
        return self._matrix(tensor), tensor[0].reshape(-1) if bias is None else bias

    def _matrix(self, tensor: Tensor) -> Tensor:
        weight = self.known[id(tensor)][1].weight
        if weight is None:
            return torch.eye(tensor[0].numel(), dtype=tensor.dtype, device=tensor.device)
        return weight

    def _weight(self, name: str, func: Any, args: Any, kwargs: Any, followed: list[Tensor]) -> Any:
        """The weight of a call's result, by the same call on the images of the unit vectors."""

        def images(x: Any) -> Any:
            if type(x) in (list, tuple):
                return type(x)(map(images, x))
            return self._matrix(x).T.reshape(-1, *x.shape[1:]) if id(x) in self.known else x

        def as_weight(x: Any) -> Any:
            return tuple(map(as_weight, x)) if isinstance(x, tuple) else x.reshape(len(x), -1).T

        only, is_first = followed[0], len(followed) == 1 and args[0] is followed[0]
        constants = [x for x in args if isinstance(x, Tensor) and id(x) not in self.known]
        is_by_column = all(
            x.ndim < only.ndim or x.numel() == 1 or (x.ndim == 2 == only.ndim and len(x) == 1)
            for x in constants
        )
        axis = kwargs.get(
            "dim",
            kwargs.get(
                "axis",
                args[-1]
                if isinstance(args[-1], int) and len(args) > 1 + (name in ("split", "chunk"))
                else 0,
            ),
        )
        if name in _RESHAPES and is_first:
            return self._matrix(only)
        if name in _SIGNS and not kwargs and is_by_column and len({x.ndim for x in followed}) == 1:
            width = func(*args)[0].numel()
            terms = (
                sign * self._matrix(x)
                for sign, x in zip(_SIGNS[name], args, strict=True)
                if id(x) in self.known
            )
            return reduce(torch.add, terms).expand(width, -1)
        if name == "linear" and is_first and only.ndim == 2:
            return args[1] @ self._matrix(only)
        if (
            (
                name in ("mul", "__rmul__", "neg")
                and len(followed) == 1
                and is_by_column
                and not kwargs
            )
            or (name == "div" and is_first and is_by_column and not kwargs)
            or (name in ("matmul", "mm") and is_first and only.ndim == 2 and not kwargs)
            or (name == "__getitem__" and is_first and _takes_columns(args[1], only))
            or (
                name in ("split", "chunk", "unbind")
                and is_first
                and only.ndim == 2
                and axis in (1, -1)
            )
            or (
                name in ("cat", "concat", "stack")
                and len(followed) == len(args[0])
                and axis in (1, -1)
                and only.ndim + (name == "stack") == 2
            )
        ):
            return as_weight(func(*images(args), **kwargs))
        raise _NotPlain


def _is_plain_layer(followed: list[Tensor], rows: Tensor, weight: Tensor, bias: Any) -> bool:
    is_whole = bias is None or bias.shape == weight.shape[:1]
    return len(followed) == 1 and followed[0] is rows and rows.ndim == weight.ndim == 2 and is_whole


def _is_idle_dropout(name: str, kwargs: Any) -> bool:
    return name == "dropout" and not (kwargs["training"] and kwargs["p"])


def _takes_columns(index: Any, tensor: Tensor) -> bool:
    if not (isinstance(index, tuple) and len(index) == 2):
        return False
    keeps_rows = index[0] is Ellipsis or index[0] == slice(None)
    return keeps_rows and (
        isinstance(index[1], int | slice) if tensor.ndim == 2 else index[1] is None
    )
