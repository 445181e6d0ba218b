"""The settings of a training run, and the presets that fill them in."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from .._errors import require_amount, require_choice, require_count, suggestion
from ..problems._targets import TARGET_RULES

METHODS = ("pinn", "soft", "proj")
ENGINES = ("auto", "reference", "compiled", "native")
INTEGRALS = {"linear": ("linear",), "quadratic": ("quadratic",), "both": ("linear", "quadratic")}
MAX_TIME_NODES = 256


def _count(text: str, least: int, most: int, **default: Any) -> Any:
    return field(metadata={"help": text, "type": int, "range": (least, most)}, **default)


def _amount(text: str, *, positive: bool = False, **default: Any) -> Any:
    return field(metadata={"help": text, "type": float, "positive": positive}, **default)


def _choice(text: str, *choices: str) -> Any:
    return field(metadata={"help": text, "type": str, "choices": choices})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field is a keyword of ``train`` and a flag of ``pinnproj train``."""

    hidden_layers: int = _count("Hidden tanh layers.", 1, 1000)
    width: int = _count("Neurons in each hidden layer.", 1, 4096)
    dtype: str = _choice("Precision of the network in training.", "float32", "float64")
    device: str = _choice("Torch device, such as cpu or cuda:0.")
    data_points: int = _count("Points drawn for each condition.", 1, 10**7)
    collocation_points: int = _count("Latin-hypercube points for the residual.", 1, 10**7)
    soft_weight: float = _amount("Weight of the soft constraint.")
    gauge_weight: float = _amount("Weight that pins the scale and offset under the projection.")
    target_rule: str = _choice("How c(t) goes on between frames.", *TARGET_RULES)
    time_nodes: int = _count("Chebyshev times for the moments, at the start.", 2, MAX_TIME_NODES)
    space_nodes: int = _count("Gauss nodes on each axis for the moments, at the start.", 2, 10**6)
    moment_tolerance: float = _amount(
        "Add nodes when their error passes this share of the root of the loss.", positive=True
    )
    history: int = _count("Steps that L-BFGS remembers.", 1, 1000)
    gradient_tolerance: float = _amount("Stop when no gradient entry is larger.")
    stall_tolerance: float = _amount(
        "Stop when the loss falls by less than this share in a window."
    )
    stall_window: int = _count("Evaluations in that window.", 1, 10**6)
    max_evaluations: int | None = _count(
        "Stop after this many evaluations.", 1, 10**12, default=None
    )
    max_seconds: float | None = _amount(
        "Stop after optimising for this long.", positive=True, default=None
    )

    def __post_init__(self) -> None:
        for setting in fields(self):
            value, rule = getattr(self, setting.name), setting.metadata
            if value is None and setting.default is None:
                continue
            if rule["type"] is int:
                value = require_count(setting.name, value, *rule["range"])
            elif rule["type"] is float:
                value = require_amount(setting.name, value, positive=rule["positive"])
            elif rule["choices"]:
                value = str(value).removeprefix("torch.")
                require_choice(setting.name, value, rule["choices"])
            object.__setattr__(self, setting.name, rule["type"](value))


def _paper(dimensions: int) -> Settings:
    return Settings(
        hidden_layers=8,
        width=20,
        dtype="float32",
        device="cpu",
        data_points=100 if dimensions == 1 else 1000,
        collocation_points=10_000,
        soft_weight=10.0,
        gauge_weight=1e-3,
        target_rule="smooth",
        time_nodes=16 if dimensions == 1 else 8,
        space_nodes={1: 32, 2: 8, 3: 6}[dimensions],
        moment_tolerance=0.1,
        history=50,
        gradient_tolerance=1e-6 if dimensions == 1 else 1e-7,
        stall_tolerance=0.2,
        stall_window=200,
    )


PRESETS = {"paper": _paper}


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
