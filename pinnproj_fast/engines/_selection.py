"""Choosing the engine."""

import torch

from .._errors import InputError, require_choice, warn
from .._extension import HAS_NATIVE, native, warn_without_native
from ..loss import Objective
from ..settings import ENGINES, LEAST_SQUARES, Settings
from ._engine import Engine, Unsupported
from ._native_engine import NativeEngine
from ._reference import ReferenceEngine

_FASTEST_FIRST = ("native", "compiled", "reference")


def select_engine(
    choice: str, objective: Objective, settings: Settings
) -> tuple[Engine, str | None]:
    """The engine, and why it is slower than it might be, if it is. A named one runs or raises."""
    require_choice("engine", choice, ENGINES)
    on_cpu = usable_device(settings.device).type == "cpu"
    names = _FASTEST_FIRST[0 if on_cpu else 1 :] if choice == "auto" else (choice,)
    reasons = []
    for name in names:
        try:
            engine = _engine_class(name)(settings.dtype, settings.device)
            is_least_squares = settings.optimizer == LEAST_SQUARES
            (engine.residuals_of if is_least_squares else engine.prepare)(objective)
        except Unsupported as reason:
            reasons.append(f"The {name} engine cannot run this: {reason}.")
            continue
        if name == "native" and not native.THREADED:
            reasons.append("The kernel was built without OpenMP, so it uses one thread.")
        note = " ".join(reasons) or None
        if note and on_cpu and not HAS_NATIVE:  # Without a compiler, torch.compile fails too.
            warn_without_native()
        elif note:
            warn(f"Using the {name} engine. {note}")
        return engine, note
    raise InputError(f"{' '.join(reasons)} Change that, or use the engine 'auto'.")


def _engine_class(name: str) -> type[Engine]:
    if name == "compiled":
        from ._compiled import CompiledEngine  # Loading torch's compiler takes seconds.

        return CompiledEngine
    return NativeEngine if name == "native" else ReferenceEngine


def usable_device(name: str) -> torch.device:
    try:
        probe = torch.zeros(1, dtype=torch.float64, device=name)
        probe.item()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise InputError(f"Cannot compute in float64 on {name!r}: {cause}. Use 'cpu'.") from error
    return probe.device
