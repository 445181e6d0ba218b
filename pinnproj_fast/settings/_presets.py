"""The presets, and a user's changes to them."""

from dataclasses import replace
from typing import Any

from .._errors import require_choice, suggestion
from ._settings import LEAST_SQUARES, SETTINGS, Settings

DEFAULT_PRESET = "adaptive"
_TOLERANCE = 1e-6
_AUTOMATIC = frozenset(
    {"windows", "hidden_layers", "width", "activation", "harmonics", "optimizer"}
    | {"data_points", "collocation_points", "resample_every", "stall_tolerance", "stall_window"}
    | {"gauge_weight", "gauge_times", "time_nodes", "space_nodes", "moment_tolerance"}
)


def _paper(dimensions: int) -> Settings:
    return Settings(
        hidden_layers=8,
        width=20,
        initialization="xavier",
        dtype="float32",
        device="cpu",
        scaling="auto",
        data_points=100 if dimensions == 1 else 1000,
        conditions="pooled",
        condition_weight=1.0,
        collocation_points=10_000,
        resample_every=0,
        soft_weight=10.0,
        gauge_weight=1e-3,
        gauge_times=1,
        defer_projection="never",
        target_rule="smooth",
        time_nodes=16 if dimensions == 1 else 8,
        space_nodes={1: 32, 2: 8, 3: 6}[dimensions],
        moment_tolerance=0.1,
        optimizer="lbfgs",
        history=50,
        gradient_tolerance=1e-6 if dimensions == 1 else 1e-7,
        stall_tolerance=0.2,
        stall_window=200,
    )


def _accurate(dimensions: int) -> Settings:
    return replace(
        _paper(dimensions),
        hidden_layers=5,
        width=24,
        initialization="spread",
        dtype="float64",
        scaling="always",
        data_points=1024 * dimensions,
        conditions="each",
        condition_weight=2.0,
        collocation_points=2560 * dimensions,
        resample_every=250,
        gauge_weight=1e-3,
        gauge_times=16,
        defer_projection="auto",
        target_rule="precise",
        optimizer="broyden",
        gradient_tolerance=0.0,
        stall_tolerance=0.3,
        stall_window=1500,
    )


def _adaptive(dimensions: int) -> Settings:
    return replace(
        _accurate(dimensions),
        tolerance=_TOLERANCE,
        optimizer=LEAST_SQUARES,
        # Under a weaker gauge the network's scale collapses, and the damping keeps it there.
        gauge_weight=0.02,
        gauge_times=8,
        time_nodes=10,  # The windows are short.
        space_nodes={1: 32, 2: 12, 3: 6}[dimensions],
        moment_tolerance=0.03,  # The loss falls far between two checks.
        automatic=_AUTOMATIC,
    )


PRESETS = {"adaptive": _adaptive, "accurate": _accurate, "paper": _paper}


def resolve_settings(preset: str, dimensions: int, changes: dict[str, Any]) -> Settings:
    """The preset, with every change that is not None."""
    require_choice("preset", preset, PRESETS)
    names = [setting.name for setting in SETTINGS]
    for name in changes.keys() - names:
        raise TypeError(
            f"Unknown setting {name!r}.{suggestion(name, names)} The settings: {', '.join(names)}."
        )
    given = {name: value for name, value in changes.items() if value is not None}
    base = PRESETS[preset](dimensions)
    if base.automatic and given.get("optimizer", LEAST_SQUARES) != LEAST_SQUARES:
        # The small networks and short windows suit Levenberg-Marquardt alone.
        base = replace(_accurate(dimensions), tolerance=_TOLERANCE)
    return replace(base, **given, automatic=base.automatic - given.keys())
