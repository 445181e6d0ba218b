"""The settings of a training run, with their limits and help texts."""

from dataclasses import dataclass, field, fields
from typing import Any

from .._errors import require_amount, require_choice, require_count

METHODS = ("pinn", "soft", "proj")
ENGINES = ("auto", "reference", "compiled", "native")
# The settings that only say when to stop, and so may change when a run is resumed.
LIMITS = ("tolerance", "gradient_tolerance", "stall_tolerance", "max_evaluations", "max_seconds")
MAX_TIME_NODES = 256
MAX_WINDOWS = 100_000
LEAST_SQUARES = "levenberg-marquardt"
TARGET_RULES = ("smooth", "nearest", "precise")


def _count(text: str, least: int, most: int, **default: Any) -> Any:
    return field(metadata={"help": text, "type": int, "range": (least, most)}, **default)


def _amount(text: str, *, positive: bool = False, **default: Any) -> Any:
    return field(metadata={"help": text, "type": float, "positive": positive}, **default)


def _choice(text: str, *choices: str, **default: Any) -> Any:
    return field(metadata={"help": text, "type": str, "choices": choices}, **default)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field but the last is a keyword of ``train`` and a flag of ``pinnproj train``."""

    tolerance: float | None = _amount(
        "Stop when the estimated relative error is below this.", positive=True, default=None
    )
    windows: int = _count("Windows in time, each with its own network.", 1, MAX_WINDOWS, default=1)
    hidden_layers: int = _count("Hidden layers.", 1, 1000)
    width: int = _count("Neurons in each hidden layer.", 1, 4096)
    activation: str = _choice("Of the hidden layers.", "tanh", "sine", default="tanh")
    harmonics: int = _count("Fourier inputs on each periodic axis.", 1, 1000, default=1)
    initialization: str = _choice("How the weights start.", "spread", "xavier")
    dtype: str = _choice("Precision of the network in training.", "float32", "float64")
    device: str = _choice("Torch device, such as cpu or cuda:0.")
    scaling: str = _choice(
        "Scale the fields and residuals to unit size; auto does so if they are far from it.",
        "always",
        "auto",
        "never",
    )
    data_points: int = _count("The most points for each condition.", 1, 10**7)
    conditions: str = _choice(
        "Draw the initial and the boundary values each for itself, or from one pool.",
        "each",
        "pooled",
    )
    condition_weight: float = _amount("Weight of the conditions.", positive=True)
    interior_points: int = _count("Values from inside the data to fit too.", 0, 10**7, default=0)
    collocation_points: int = _count("Points for the residual, at the start.", 1, 10**7)
    resample_every: int = _count(
        "Move them toward large residuals after this many evaluations; 0 is never.", 0, 10**9
    )
    soft_weight: float = _amount("Weight of the soft constraint.")
    gauge_weight: float = _amount("Weight that pins the scale and offset under the projection.")
    gauge_times: int = _count("Times at which they are pinned.", 1, 1000)
    defer_projection: str = _choice(
        "Where a quadratic target moves, project only once the network has come near it.",
        "auto",
        "never",
    )
    target_rule: str = _choice("How c(t) goes on between frames.", *TARGET_RULES)
    time_nodes: int = _count("Chebyshev times for the moments, at the start.", 2, MAX_TIME_NODES)
    space_nodes: int = _count("Nodes on each axis for the moments, at the start.", 2, 10**6)
    moment_tolerance: float = _amount(
        "Add nodes when their error passes this fraction of the root of the loss.", positive=True
    )
    optimizer: str = _choice(
        "Self-scaled Broyden, L-BFGS or Levenberg-Marquardt.", "broyden", "lbfgs", LEAST_SQUARES
    )
    adam_steps: int = _count("Steps of Adam before it.", 0, 10**9, default=0)
    learning_rate: float = _amount("Adam's step size.", positive=True, default=1e-3)
    history: int = _count("Steps that L-BFGS remembers.", 1, 1000)
    gradient_tolerance: float = _amount("Stop when no gradient entry is larger.")
    stall_tolerance: float = _amount(
        "Stop when the loss falls by less than this fraction in a window."
    )
    stall_window: int = _count("Evaluations in that window.", 1, 10**6)
    max_evaluations: int | None = _count(
        "Stop after this many evaluations.", 1, 10**12, default=None
    )
    max_seconds: float | None = _amount(
        "Stop after optimising for this long.", positive=True, default=None
    )

    # The settings that the run chooses for each window. Their values here are only the first.
    automatic: frozenset[str] = frozenset()

    @property
    def point_sets(self) -> int:
        """A least-squares step nearly interpolates its points, so the next step takes others."""
        return 4 if self.optimizer == LEAST_SQUARES else 1

    def as_given(self) -> dict[str, Any]:
        """As keywords of ``train``, with None for what the run chooses."""
        names = (setting.name for setting in SETTINGS)
        return {name: None if name in self.automatic else getattr(self, name) for name in names}

    def __post_init__(self) -> None:
        for setting in SETTINGS:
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


SETTINGS = [setting for setting in fields(Settings) if setting.metadata]
