"""Checks the arguments of the ops, and brings them to one form."""

import operator
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, require_choice, require_count
from .._torch_internals import assume, break_graph
from . import _modes
from ._cells import Cells, Segments, batch_shape

# By how much, relatively, targets computed in each precision may miss c_Q ≥ c_L²/V.
ROUNDING = {
    torch.float64: 1e-12,
    torch.complex128: 1e-12,
    torch.float32: 2e-6,
    torch.complex64: 2e-6,
    torch.float16: 4e-3,
    torch.bfloat16: 3e-2,
}
_GRAPHS_HOLD_NUMBERS = torch.__version__ >= "2.10"
_MOST_ROWS = 2**31 - 2
CORRECTIONS = ("shift", "scale")
GRADIENTS = ("exact", "through")
INFEASIBLE = ("raise", "nearest")
LISTS = (list, tuple)  # Dynamo cannot trace a union of types in torch 2.8.
_NUMBERS: tuple[Any, ...] = (float, int, torch.SymFloat, torch.SymInt)


Values = Tensor | np.ndarray | complex | Sequence[Any]


class ProjectionCall(NamedTuple):
    """The arguments of ``project``, checked and as tensors."""

    field: Tensor
    linear: Tensor | None
    quadratic: Tensor | None
    lower: Tensor | None
    upper: Tensor | None
    cells: Cells
    tolerance: float  # The targets' relative rounding error, or infinity if a row may miss them.
    dtype: torch.dtype  # The result's.
    scales: bool = False  # The linear target is met by a factor.
    segments: Segments | None = None
    along: Tensor | None = None
    basis: Tensor | None = None  # The basis, and then ``linear``, have a first axis of functions.

    def changed(self, **changes: Any) -> "ProjectionCall":
        """``_replace``, which the Dynamo of torch 2.8 cannot trace."""
        return ProjectionCall(*[changes.get(name, getattr(self, name)) for name in _CALL_FIELDS])

    def tensors(self) -> tuple[Tensor | None, ...]:
        """The field comes first."""
        cells, rest = self.cells, (self.lower, self.upper, self.along, self.basis)
        return self.field, self.linear, self.quadratic, cells.weight, cells.mask, *rest


_CALL_FIELDS = ProjectionCall._fields


def from_numpy(name: str, array: np.ndarray) -> Tensor:
    """Shares the array's memory wherever torch can."""
    if isinstance(array, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array. Pass its .data, and mask=~array.mask.")
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} holds values of type {array.dtype}. Give numbers.")
    odd_strides = any(step < 0 or step % array.itemsize for step in array.strides)
    if odd_strides or not (array.dtype.isnative and array.flags.aligned):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    if not array.flags.writeable:
        # Torch warns of such an array, though nothing here writes to it. Filtering that warning
        # would make Python repeat the caller's own, so the memory is described as writable.
        interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return torch.from_numpy(array)


def unshared(given: Any) -> Any:
    """A copy of a NumPy array, for a backward pass. Autograd cannot see an array change."""
    return given.copy() if isinstance(given, np.ndarray) else given


def as_field(u: Any) -> Tensor:
    if not isinstance(u, Tensor):
        if not isinstance(u, np.ndarray):
            raise TypeError(f"u must be a tensor or a NumPy array, not {type(u).__name__}.")
        u = from_numpy("u", u)
    if u.dtype not in ROUNDING:
        raise TypeError(f"u has type {u.dtype}. Convert it to float32, float64, a half or complex.")
    if u.layout != torch.strided or u.is_nested:
        raise TypeError("u is sparse or nested. Give a dense tensor.")
    return u


def as_dtype(dtype: Any, u: Tensor) -> torch.dtype:
    """The result's type."""
    if dtype is None:
        return u.dtype
    if (
        not isinstance(dtype, torch.dtype)
        or dtype not in ROUNDING
        or dtype.is_complex != u.is_complex()
    ):
        choices = [str(x) for x in ROUNDING if x.is_complex == u.is_complex()]
        raise TypeError(
            f"dtype is {dtype!r}, and u has {u.dtype}. Give one of {', '.join(choices)}."
        )
    return dtype


def as_cells(
    u: Tensor, dim: int | Sequence[int], weight: Any, mask: Any, as_given: bool = False
) -> Cells:
    """With ``as_given``, a number stays on the host."""
    dims = as_dims(u.shape, dim)
    weight = as_tensor("weight", weight, u, as_given)
    if weight.is_complex():
        raise TypeError("The weight is complex. Give real cell volumes.")
    if weight.dtype not in ROUNDING:
        weight = weight.double()
    if weight.ndim:
        weight = along_cells("weight", weight, u, dims)
    if mask is not None:
        mask = as_tensor("mask", mask, u)
        if mask.dtype != torch.bool:
            raise TypeError(
                f"The mask has type {mask.dtype}. Give booleans, True where cells count."
            )
        mask = along_cells("mask", mask, u, dims)
    return Cells(dims, weight, mask)


def as_along(u: Tensor, dims: tuple[int, ...], along: Any) -> Tensor | None:
    if along is None:
        return None
    along = _real("along", along, u)
    return along_cells("direction along=", along, u, dims) if along.ndim else along


def as_basis(u: Tensor, dims: tuple[int, ...], basis: Any) -> Tensor | None:
    """The functions on a first axis, and then the field's axes."""
    if basis is None:
        return None
    basis = as_functions(u, basis)
    spatial = [u.shape[axis] for axis in dims]
    if not broadcasts(basis.shape[1:], spatial) and list(basis.shape[:-1]) == spatial:
        raise InputError(
            f"The basis has shape {tuple(basis.shape)}, and its functions must be on the first "
            "axis. Use basis.movedim(-1, 0)."
        )
    return basis.reshape(len(basis), *along_cells("basis's function", basis[0], u, dims).shape)


def as_functions(u: Tensor, basis: Any) -> Tensor:
    if isinstance(basis, LISTS) and any(isinstance(x, Tensor) for x in basis):
        basis = torch.stack(torch.broadcast_tensors(*[_real("basis", x, u) for x in basis]))
    basis = _real("basis", basis, u)
    if basis.ndim < 2 or not len(basis):
        raise InputError(
            f"The basis has shape {tuple(basis.shape)}. Give it a first axis over one or more "
            "functions, and then those of the cells. For one function, use basis[None]."
        )
    return basis


def by_function(linear: Any, u: Tensor, count: int) -> Tensor:
    """The linear targets of a call with a basis, with a last axis over its functions."""
    values = as_tensor("linear", linear, u)
    if values.ndim and values.shape[-1] != count:
        raise InputError(
            f"linear has shape {tuple(values.shape)}, and the basis has {count} functions. Give "
            "it a last axis with one target for each."
        )
    return values if values.ndim else values.expand(count)


def _real(name: str, given: Any, u: Tensor) -> Tensor:
    values = as_tensor(name, given, u)
    if values.is_complex():
        raise TypeError(f"{name} is complex. Give real values.")
    return values if values.dtype in ROUNDING else values.double()


def as_scales(correction: str, u: Tensor, linear: Any, quadratic: Any) -> bool:
    """Whether the linear target is met by a factor. A quadratic one alone always is."""
    if correction == "shift":
        return False
    require_choice("correction", correction, CORRECTIONS)
    if linear is not None and quadratic is not None:
        raise InputError("One factor cannot meet both targets. Drop one, or correction='scale'.")
    if linear is not None and u.is_complex():
        raise TypeError("correction='scale' is for real fields. Use correction='shift'.")
    return linear is not None


def as_segments(
    u: Tensor, dims: tuple[int, ...], index: Any, rows: Any, *targets: Any
) -> Segments | None:
    """The number of rows is ``rows``, or else a target's, or else the largest index plus one."""
    if index is None:
        if rows is not None:
            raise InputError("rows= counts the rows of index=. Give that too, or drop it.")
        return None
    index = as_tensor("index", index, u)
    if index.is_floating_point() or index.is_complex() or index.dtype == torch.bool:
        raise TypeError(f"The index has type {index.dtype}. Give integers.")
    index = index.long().contiguous()
    if len(dims) != 1 or index.shape != (u.shape[dims[0]],):
        raise InputError(
            f"The index has shape {tuple(index.shape)}, u has {tuple(u.shape)}, and dim is {dims}. "
            "Name one axis as dim, and give a row's number for each entry along it."
        )
    for target in targets:
        shape = () if target is None else as_tensor("A target", target, u, True).shape
        if 0 < len(shape) < u.ndim and dims[0] != u.ndim - 1:
            raise InputError(
                f"A target has shape {tuple(shape)}. With index=, give it all {u.ndim} axes of u, "
                f"with one entry a row on axis {dims[0]}."
            )
        if rows is None and 0 < len(shape) <= u.ndim and shape[dims[0] - u.ndim] > 1:
            rows = shape[dims[0] - u.ndim]
    if rows is None:
        return Segments(index, _count_rows(index))
    rows = rows if isinstance(rows, torch.SymInt) else require_count("rows", rows, 1, _MOST_ROWS)
    return Segments(index, rows)


def _count_rows(index: Tensor) -> int:
    if not index.shape[0]:
        return 1
    if _modes.is_captured(index):
        raise InputError("A CUDA graph cannot wait for the largest index. Give rows= too.")
    if not _GRAPHS_HOLD_NUMBERS:
        break_graph("One graph can count the rows of index= only from torch 2.10. Give rows= too.")
    count: Any = index.max().clamp(min=0).item() + 1
    if not torch.compiler.is_compiling():
        return require_count("The number of rows in index", count, 1, _MOST_ROWS)
    assume(count >= 1)
    return count


def as_targets(
    u: Tensor,
    cells: Cells,
    linear: Any,
    quadratic: Any,
    segments: Segments | None = None,
    as_given: bool = False,
) -> tuple[Tensor | None, Tensor | None, float]:
    """Each target with the batch's shape, after an axis for any segments, and their rounding.

    They keep their precision, since short rows have nearly as many targets as cells. With
    ``as_given``, numbers stay on the host.
    """
    # A field or a weight in half precision is exact as it is given, and excuses no larger miss.
    rounding = min(max(ROUNDING[u.dtype], ROUNDING[cells.weight.dtype]), ROUNDING[torch.float32])
    targets: list[Tensor | None] = []
    for name, given in (("linear", linear), ("quadratic", quadratic)):
        if given is None:
            targets.append(None)
            continue
        target = as_tensor(name, given, u, as_given)
        rounding = max(rounding, ROUNDING.get(target.dtype, 0.0))
        dtype = torch.complex128 if name == "linear" and u.is_complex() else torch.float64
        if target.is_complex() and not dtype.is_complex:
            raise TypeError(f"{name} is complex, but this integral is real. Give a real target.")
        if target.dtype not in ROUNDING or dtype.is_complex > (
            as_given and not target.requires_grad
        ):
            target = target.to(dtype)
        targets.append(_along_rows(name, target, u, cells.dims, segments))
    return targets[0], targets[1], rounding


def _along_rows(
    name: str, target: Tensor, u: Tensor, dims: tuple[int, ...], segments: Segments | None
) -> Tensor:
    batch = batch_shape(u.shape, dims)
    if segments is None and broadcasts(target.shape, batch):
        return target if list(target.shape) == batch else target.expand(batch)
    count = 1 if segments is None else segments.total
    kept = [count if axis in dims else size for axis, size in enumerate(u.shape)]
    if segments is not None and broadcasts(target.shape, kept):
        return target.expand(kept).movedim(dims[0], 0)
    if target.ndim == u.ndim and broadcasts(target.shape, kept):
        return target.expand(kept).squeeze(dims)
    wanted = f"{tuple(kept)}: the shape {tuple(u.shape)} of u with its rows on axis {dims[0]}"
    if segments is None:
        wanted = (
            f"{tuple(batch)}: the shape {tuple(u.shape)} of u without the axes {dims}. "
            f"Nor does it keep them, as {tuple(kept)} does"
        )
    raise InputError(
        f"{name} has shape {tuple(target.shape)}, which does not broadcast to {wanted}. "
        "Give one target for each row, or check dim."
    )


def as_bounds(
    u: Tensor, dims: tuple[int, ...], lower: Any, upper: Any, as_given: bool = False
) -> tuple[Tensor | None, Tensor | None]:
    """Each with the field's number of axes, or with none. ``as_given`` is as in ``as_cells``."""
    bounds: list[Tensor | None] = [None, None]
    for index, (name, given) in enumerate((("lower bound", lower), ("upper bound", upper))):
        if given is None:
            continue
        if isinstance(given, LISTS) and any(x is None for x in given):
            raise TypeError(f"The {name} lists None. Give ±math.inf for a side that is open.")
        bound = as_tensor(name, given, u, as_given)
        if bound.is_complex() or u.is_complex():
            raise TypeError("Complex values have no order. Give bounds to a real field alone.")
        bound = bound if bound.dtype in ROUNDING else bound.double()
        if 0 < bound.ndim <= len(dims):
            bound = along_cells(name, bound, u, dims)
        elif not broadcasts(bound.shape, u.shape):
            raise InputError(
                f"The {name} has shape {tuple(bound.shape)}. Give it one that broadcasts to u's, "
                f"{tuple(u.shape)}, or to that of its spatial axes."
            )
        bounds[index] = bound[(None,) * (u.ndim - bound.ndim)] if bound.ndim else bound
    return bounds[0], bounds[1]


def as_dims(shape: Sequence[int], dim: int | Sequence[int]) -> tuple[int, ...]:
    count = len(shape)
    try:
        given = [operator.index(d) for d in (dim if isinstance(dim, Sequence) else [dim])]
    except TypeError:
        raise TypeError(f"dim is {dim!r}. Give an integer, or a tuple of them.") from None
    dims = sorted({axis % count for axis in given if -count <= axis < count})
    if not dims or len(dims) != len(given):
        raise InputError(
            f"dim is {dim!r}, and u has shape {tuple(shape)}. Name one or more of its axes, "
            "each once."
        )
    return tuple(dims)


def as_tensor(name: str, given: Any, u: Tensor, keeps_numbers: bool = False) -> Tensor:
    home = "cpu" if keeps_numbers else u.device
    if isinstance(given, _NUMBERS) and name != "mask":
        return torch.scalar_tensor(given, dtype=torch.float64, device=home)
    if isinstance(given, complex):
        return torch.scalar_tensor(given, dtype=torch.complex128, device=home)
    if given is None:
        raise TypeError(f"{name} is None. Give a number or a tensor, or leave it out.")
    if not isinstance(given, Tensor):
        array = given if isinstance(given, np.ndarray) else np.asarray(given)
        given = torch.as_tensor(array) if torch.compiler.is_compiling() else from_numpy(name, array)
        return given.to(u.device, non_blocking=True)
    if given.device == u.device:
        return given
    if given.ndim == 0 and given.is_cpu:
        return given.to(u.device, non_blocking=True)
    raise InputError(
        f"{name} is on {given.device}, and u on {u.device}. Move it with .to(u.device)."
    )


def broadcasts(shape: Sequence[int], to: Sequence[int]) -> bool:
    axes = range(-len(shape), 0)
    return len(shape) <= len(to) and all(shape[i] == 1 or shape[i] == to[i] for i in axes)


def along_cells(name: str, values: Tensor, u: Tensor, dims: tuple[int, ...]) -> Tensor:
    """A view with the field's number of axes."""
    spatial = [u.shape[axis] for axis in dims]
    if values.ndim == u.ndim and broadcasts(values.shape, u.shape):
        return values
    if not broadcasts(values.shape, spatial):
        raise InputError(
            f"The {name} has shape {tuple(values.shape)}, which does not broadcast to "
            f"{tuple(spatial)}: the axes {dims} of u, whose shape is {tuple(u.shape)}. Give it "
            f"those axes alone, in that order, or all {u.ndim} of u's. For one value a row of a "
            "grid, use values[:, None]."
        )
    sizes = {dims[axis]: values.shape[axis] for axis in range(-values.ndim, 0)}
    return values.reshape([sizes.get(axis, 1) for axis in range(u.ndim)])
