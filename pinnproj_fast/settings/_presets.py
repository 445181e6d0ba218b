"""The presets, and a user's changes to them."""

from dataclasses import fields, replace
from typing import Any

from .._errors import require_choice, suggestion
from ._settings import Settings

DEFAULT_PRESET = "accurate"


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


PRESETS = {"accurate": _accurate, "paper": _paper}


def resolve_settings(preset: str, dimensions: int, changes: dict[str, Any]) -> Settings:
    """The preset, with every change that is not None."""
    require_choice("preset", preset, PRESETS)
    names = [setting.name for setting in fields(Settings)]
    for name in changes.keys() - names:
        raise TypeError(
            f"Unknown setting {name!r}.{suggestion(name, names)} The settings: {', '.join(names)}."
        )
    given = {name: value for name, value in changes.items() if value is not None}
    return replace(PRESETS[preset](dimensions), **given)
