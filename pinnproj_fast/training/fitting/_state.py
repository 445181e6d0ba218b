"""All that a fit knows between two rounds. The rest of the run follows from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...grids import Array
from ...loss import Window
from ...models import Network


@dataclass(frozen=True, eq=False)
class Piece:
    """One window, with its network once that has been trained."""

    window: Window
    network: Network | None = None  # It may be of another size and span than the window asks for.
    parameters: Array | None = None
    nodes: tuple[int, int] | None = None

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Piece":
        window = Window(**{**stored["window"], "span": tuple(stored["window"]["span"])})
        network = stored["network"] and Network(
            **{name: _frozen(value) for name, value in stored["network"].items()}
        )
        return cls(window, network, stored["parameters"], _frozen(stored["nodes"]))


class Score(NamedTuple):
    physics: float  # The loss of the equations and conditions, for each window.
    misfit: float  # The root mean square, beside how much the observations vary.


@dataclass(frozen=True, eq=False)
class FitState:
    """Attributes:
    coefficients: of the unknowns.
    guesses: the coefficients from which it starts, or starts again.
    weight: of the mean squared misfit, beside the physics.
    noise: for each observed field, its estimate, or the factor by which it exceeds the stated one.
    smoothness: for each unknown function, the amplitude and the rate of decay of its series.
    integrals: the fitted values at the start, by their keys, or None until they are enforced.
    uses_all: every observation counts. Until the fit is near, a sample of them does.
    scores: after each round with the present networks.
    stages: the last score with each earlier kind of network.
    """

    pieces: tuple[Piece, ...]
    coefficients: Array
    guesses: Array
    weight: float
    noise: Mapping[str, float]
    smoothness: Mapping[str, tuple[float, float]]
    integrals: Mapping[str, float] | None = None
    uses_all: bool = False
    damping: float = 1e-4
    rounds: int = 0
    scores: tuple[Score, ...] = ()
    stages: tuple[Score, ...] = ()
    staged_coefficients: Array | None = None  # As the last of those left them.
    activations: tuple[str, ...] = ()  # Those that have been tried.
    spent: tuple[int, float] = field(default=(0, 0.0))  # Evaluations and seconds.

    @property
    def networks(self) -> list[Array]:
        """The parameters of each that has been trained."""
        return [x.parameters for x in self.pieces if x.parameters is not None]

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "FitState":
        """From what ``dataclasses.asdict`` gave, by way of JSON."""
        changes: dict[str, Any] = {name: _frozen(stored[name]) for name in ("spent", "activations")}
        changes |= {name: tuple(Score(*x) for x in stored[name]) for name in ("scores", "stages")}
        return cls(**{**stored, **changes, "pieces": tuple(map(Piece.of, stored["pieces"]))})


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
