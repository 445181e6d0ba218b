"""Checks of the ops against the plain formula, which runs on the CPU in float64."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._torch_internals import compiler_errors
from ..ops import Between, divergence_free, integrals, project, project_onto
from ._workers import Job

Call = tuple[Tensor, dict[str, Any]]
_EPSILONS = {torch.float64: 1000, torch.complex128: 1000}  # Any other type is held to 8.


def _field(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.randn(shape, dtype=dtype) + 1


def _on_a_grid(u: Tensor, **changes: Any) -> Call:
    grid = {"dim": (1, 2), "weight": 1 / (u.shape[1] * u.shape[2])}
    return u, {"linear": 0.5 + torch.rand(len(u)) / 4, "quadratic": 2.0, **grid} | changes


def _with_a_constant_row(u: Tensor) -> Tensor:
    return u.index_fill(0, torch.tensor([0]), 0.3)


def _on_meshes(**changes: Any) -> Call:
    meshes = {"dim": 0, "index": torch.randint(7, (30_000,)), "weight": torch.rand(30_000) / 2000}
    return _field(30_000, 4), {"linear": 0.5 + torch.rand(7, 4) / 4, **meshes} | changes


_LATITUDES = torch.linspace(90, -90, 181, device="cpu").deg2rad().cos()[:, None] / 41_000
_POWERS = torch.linspace(-2, 2, 64, device="cpu") ** torch.arange(3, device="cpu")[:, None]
_CALLS: dict[str, Callable[[], Call]] = {
    "long rows": lambda: _on_a_grid(_field(40, 512, 512)),
    "one very long row": lambda: _on_a_grid(_field(1, 4096, 2048)),
    "short rows": lambda: _on_a_grid(_with_a_constant_row(_field(100, 32, 32))),
    "rows of 8,192 cells": lambda: _on_a_grid(_field(9, 128, 64), quadratic=None),
    "rows of a few cells": lambda: _on_a_grid(_field(999, 3, 5), linear=None),
    "weights and a mask": lambda: _on_a_grid(
        _with_a_constant_row(_field(3, 181, 360)),
        weight=_LATITUDES,
        mask=torch.rand(181, 360) < 0.9,
    ),
    "channels last": lambda: _on_a_grid(_field(2, 70, 70, 6), linear=0.5),
    "a factor": lambda: _on_a_grid(_field(4, 128, 128).relu(), quadratic=None, correction="scale"),
    "float64": lambda: _on_a_grid(_field(4, 128, 128, dtype=torch.float64) + 1e9),
    "complex": lambda: _on_a_grid(_field(4, 128, 128, dtype=torch.complex64)),
    "bfloat16": lambda: _on_a_grid(_field(2, 512, 512, dtype=torch.bfloat16)),
    "float16 to float32": lambda: _on_a_grid(_field(4, 64, 64).half(), dtype=torch.float32),
    "bounds": lambda: _on_a_grid(_field(4, 256, 256), quadratic=None, lower=0),
    "bounds and both targets": lambda: _on_a_grid(
        _with_a_constant_row(_field(4, 64, 64)), quadratic=0.9, lower=0
    ),
    "an index": _on_meshes,
    "an index and both targets": lambda: _on_meshes(quadratic=2.0),
    "means of blocks": lambda: _on_a_grid(
        _field(4, 96, 96), linear=torch.rand(4, 24, 32), quadratic=None, block=(4, 3)
    ),
    "the simplex": lambda: (_field(4, 4, 9000), {"linear": 1.0, "dim": 1, "lower": 0}),
    "a direction": lambda: _on_a_grid(
        _field(3, 181, 360), quadratic=None, along=_LATITUDES.clamp(min=0), upper=2.0
    ),
    "a basis": lambda: (_field(9000, 64), {"linear": 60 + torch.rand(9000, 3), "basis": _POWERS}),
    "a basis and a bound": lambda: (
        _field(900, 64),
        {"linear": torch.rand(900, 64) @ _POWERS.T, "basis": _POWERS, "lower": 0},
    ),
    "a variance": lambda: _on_a_grid(_field(4, 128, 128), quadratic=None, variance=2.0),
    "a range": lambda: _on_a_grid(_field(9, 4, 4), linear=Between(0.9, 1.1), quadratic=None),
    "a free row": lambda: _on_a_grid(_field(3, 64, 64), linear=[0.5, None, 0.7]),
    "a gradient through bounds": lambda: _on_a_grid(
        _field(4, 64, 64), quadratic=None, lower=0, gradient="through"
    ),
    "targets out of reach": lambda: (
        _field(900, 8),
        {"linear": torch.randn(900), "lower": 0, "infeasible": "nearest"},
    ),
}
_IN_EVERY_MODE = "long rows", "bounds", "an index", "the simplex"


def op_checks(device: torch.device) -> dict[str, Job]:
    modes: dict[str, Callable[..., Any]] = {"under torch.compile": _compiled}
    if device.type == "cuda":
        modes |= {"on a side stream": _on_a_side_stream, "in a CUDA graph": _in_a_graph}
    checks = {name: partial(_check_call, name, _eagerly, device) for name in _CALLS}
    for label, mode in modes.items():
        for name in _IN_EVERY_MODE:
            checks[f"{name} {label}"] = partial(_check_call, name, mode, device)
    others = {
        "integrals, and every gradient": _check_every_gradient,
        "project_onto": _check_onto,
        "divergence_free": _check_divergence,
        "an impossible target is refused": _check_refusal,
    }
    return {**checks, **{name: partial(check, device) for name, check in others.items()}}


def _require_near(what: str, found: Tensor, expected: Tensor, tolerance: float) -> None:
    """The tolerance is relative to the largest expected value."""
    error = ((found.cpu() - expected).abs().max() / expected.abs().max()).item()
    if not error <= tolerance:
        raise AssertionError(f"{what}: off by {error:.1e}, and {tolerance:.1e} is allowed.")


def _moved(arguments: dict[str, Any], device: torch.device) -> dict[str, Any]:
    return {name: x.to(device) if isinstance(x, Tensor) else x for name, x in arguments.items()}


def _check_call(name: str, mode: Callable[..., Any], device: torch.device) -> None:
    torch.manual_seed(0)
    u, arguments = _CALLS[name]()
    wide = torch.promote_types(u.dtype, torch.float64)
    exact = u.to(wide, copy=True).requires_grad_()
    of_formula: dict[str, Any] = arguments | {"dtype": wide, "backend": "torch"}
    expected = project(exact, **of_formula)
    cotangent = torch.randn_like(u, dtype=arguments.get("dtype"))
    (expected_gradient,) = torch.autograd.grad(expected, exact, cotangent.to(wide))

    function = partial(project, **_moved(arguments, device))
    (y, gradient), again = (mode(function, u.to(device), cotangent.to(device)) for _ in range(2))
    for what, found, wanted in (
        ("The result", y, expected),
        ("The gradient", gradient, expected_gradient),
    ):
        epsilons = _EPSILONS.get(found.dtype, 8 if found.element_size() > 2 else 2)
        _require_near(what, found, wanted.detach(), epsilons * torch.finfo(found.dtype).eps)
    if not (torch.equal(y, again[0]) and (mode is _compiled or torch.equal(gradient, again[1]))):
        raise AssertionError("The same call gave other bits the second time.")
    names = {"dim", "block", "weight", "mask", "index", "basis"}
    cells = {key: arguments[key] for key in arguments.keys() & names}
    sums = (integrals(x.detach().cpu(), **cells, backend="torch") for x in (y, expected))
    tolerance = {2: 2e-5, 4: 2e-7, 8: 1e-13}[y.real.element_size()]
    for target, found, wanted in zip(("linear", "quadratic"), *sums, strict=True):
        if arguments.get(target) is not None:
            _require_near(f"The {target} integral", found, wanted, tolerance)


def _eagerly(
    function: Callable[..., Tensor], u: Tensor, cotangent: Tensor
) -> tuple[Tensor, Tensor]:
    y = function(u := u.detach().requires_grad_())
    return y.detach(), torch.autograd.grad(y, u, cotangent)[0]


def _compiled(
    function: Callable[..., Tensor], u: Tensor, cotangent: Tensor
) -> tuple[Tensor, Tensor]:
    try:
        return _eagerly(torch.compile(function), u, cotangent)
    except compiler_errors():
        if u.is_cuda:
            raise
        # Torch's own code generator needs a C++ compiler. The graph can be checked without it.
        return _eagerly(torch.compile(function, backend="aot_eager"), u, cotangent)


def _on_a_side_stream(function: Callable[..., Tensor], u: Tensor, cotangent: Tensor) -> Any:
    """The field is written late on that stream, so a kernel on another one would miss it."""
    late, busy = torch.zeros_like(u), torch.ones(4096, 4096, device=u.device)
    _eagerly(function, u, cotangent)  # This compiles the kernels, which would take up the delay.
    torch.cuda.synchronize(u.device)
    with torch.cuda.stream(torch.cuda.Stream(u.device)):
        for _ in range(10):
            busy = busy @ busy
        found = _eagerly(function, late.copy_(u), cotangent)
    torch.cuda.synchronize(u.device)
    return found


def _in_a_graph(function: Callable[..., Tensor], u: Tensor, cotangent: Tensor) -> Any:
    """The graph is captured on other values, and replayed twice."""
    held, graph = u.flip(0), torch.cuda.CUDAGraph()
    _on_a_side_stream(function, held, cotangent)
    with torch.cuda.device(u.device), torch.cuda.graph(graph):
        found = _eagerly(function, held, cotangent)
    graph.replay()
    held.copy_(u)
    graph.replay()
    return [x.clone() for x in found]


def _check_every_gradient(device: torch.device) -> None:
    torch.manual_seed(0)
    given, found = (torch.randn(3, 9000).double(), torch.rand(9000).double()), []
    for place, backend in ((device, "auto"), (torch.device("cpu"), "torch")):
        u, weight = inputs = [x.to(place, copy=True).requires_grad_() for x in given]
        linear, quadratic = integrals(u.exp(), weight=weight, backend=backend)
        loss = project(u, linear, quadratic, weight=weight, backend=backend).sin().sum()
        first = torch.autograd.grad(loss, inputs, retain_graph=True)
        (nested,) = torch.autograd.grad(loss, u, create_graph=True)
        found.append([*first, *torch.autograd.grad(nested.square().sum(), u)])
    names = "The field's gradient", "The weight's gradient", "The second derivative"
    for what, ours, expected in zip(names, *found, strict=True):
        _require_near(what, ours, expected, 1e-10)


def _check_onto(device: torch.device) -> None:
    """With the two usual integrals as its functionals, the answer is the closed form's."""

    def both(y: Tensor) -> Tensor:
        return torch.stack([y.sum(-1), y.square().sum(-1)], dim=-1)

    u = _field(3, 200, dtype=torch.float64)
    y = project_onto(u.to(device), both, [150.0, 300.0])
    _require_near("The result", y, project(u, 150.0, 300.0, backend="torch"), 1e-8)
    y = project_onto(u.float().to(device), both, [150.0, 300.0], steps=6)
    _require_near("The result of fixed steps", y, project(u, 150.0, 300.0, backend="torch"), 1e-5)


def _check_divergence(device: torch.device) -> None:
    """A curl has no divergence, and a gradient is all divergence, so their sum gives the curl."""
    stream, potential = _field(2, 3, 48, 64, dtype=torch.float64)
    curl = [stream.roll(-1, 2) - stream, stream - stream.roll(-1, 1)]
    slope = [potential - potential.roll(1, axis) for axis in (1, 2)]
    v = (torch.stack(curl, 1) + torch.stack(slope, 1)).float().to(device)
    _require_near(
        "The result", divergence_free(v, derivative="staggered"), torch.stack(curl, 1), 1e-5
    )


def _check_refusal(device: torch.device) -> None:
    u, arguments = _CALLS["bounds"]()
    try:
        project(u.to(device), **_moved(arguments | {"linear": -torch.ones(len(u))}, device))
    except InputError:
        return
    raise AssertionError("A negative integral was accepted with lower=0.")
