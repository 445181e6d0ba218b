"""What the policies of a solve and of a fit share: the sizes of networks, and when effort pays.

A step costs the cube of the parameters, so every run starts with a small network on the whole time.
After a miss the window is shortened if the solution winds about in it, and otherwise the network
grows. Both keep the function that has been learned.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

from ...grids import Span
from ...loss import Formulation, Window
from ...settings import LEAST_SQUARES
from ._history import Action, Attempt, Cost, End, Inquiry
from ._rules import Rules

AnyAction = TypeVar("AnyAction", bound=Action)
AnyAttempt = TypeVar("AnyAttempt", bound=Attempt)

LIMIT_NAMES = ("max_evaluations", "max_seconds")  # In the order of ``Cost``.
_WIDTHS = range(4, 129)  # The native engine takes no wider layer.


class Forecast(NamedTuple):
    reached: float  # The time up to which the windows are done.
    seconds: float | None  # What the whole run should take, if that can be told.


class Policy(ABC, Generic[AnyAction, AnyAttempt]):
    """Each method depends on its arguments and on the problem alone. What the user has set stays.

    ``initial_modes`` is how many Fourier modes the initial values need on a periodic axis.
    """

    action_type: type[AnyAction]
    attempt_type: type[AnyAttempt]

    def __init__(self, formulation: Formulation, initial_modes: int, rules: Rules) -> None:
        self.rules = rules
        self._formulation = formulation
        self._problem = formulation.problem
        self._settings = formulation.settings
        self._automatic = formulation.settings.automatic
        self._initial_modes = initial_modes
        self._extent = self._problem.dimensions * self._problem.fields.outputs
        self._most_parameters = rules.most_parameters * self._extent**rules.most_parameters_exponent

    @abstractmethod
    def first(self, seed: int) -> AnyAction: ...

    @abstractmethod
    def next(self, history: Sequence[AnyAttempt]) -> AnyAction | Inquiry | End: ...

    @abstractmethod
    def end(self, history: Sequence[AnyAttempt], reason: str) -> End:
        """The best result of a run that must stop now."""

    def renewed(self, history: Sequence[AnyAttempt], action: AnyAction) -> AnyAction:
        """The action under the present limits and tolerance, which a resumed run may change."""
        return replace(action, **self._whole_limits)

    def earlier_action(
        self,
        history: Sequence[AnyAttempt],
        action: AnyAction,
        spent: Cost,
        has_more: bool,
        result: int | None = None,
    ) -> AnyAction | None:
        """Where a resumed run is to go back to, or None if it goes on with its action.

        ``has_more`` says that a limit has been raised or dropped. ``result`` is the attempt that
        gave the stored result, if there is one.
        """
        return None

    def forecast(self, history: Sequence[AnyAttempt], action: AnyAction) -> Forecast:
        return Forecast(self._problem.shown_time(self._problem.time[0]), None)

    @property
    def _whole_limits(self) -> dict[str, Any]:
        return {name: getattr(self._settings, name) for name in LIMIT_NAMES}

    def _size(self, window: Window) -> int:
        return self._formulation.network(window).size

    def _activation(self, window: Window) -> str:
        return self._formulation.settings_of(window).activation

    def _cost(self, window: Window, count: float) -> float:
        """The cost of so many windows like this one, in windows of the first size.

        It goes by sizes and not by the clock, so that runs repeat.
        """
        rules = self.rules
        return float(count * (self._size(window) / rules.first_parameters) ** rules.cost_exponent)

    def _first_window(self, span: Span, seed: int) -> Window:
        activation = "tanh" if self._problem.features.are_narrow else "sine"
        parameters = self.rules.first_parameters * self._extent**0.5
        return self._sized(Window(span, seed), activation, parameters, self._initial_modes)

    def _grown(self, window: Window, modes: int, most: float = math.inf) -> Window | None:
        """The window with a larger network, or None if that is as large as it may be."""
        most = min(most, self._most_parameters)
        nearly_most = self.rules.nearly_largest * most
        if "width" not in self._automatic or self._size(window) > nearly_most:
            return None
        wanted = self._size(window) * self.rules.growth
        wanted = most if wanted > nearly_most else wanted
        return self._sized(
            window, self._activation(window), wanted, max(self._initial_modes, modes)
        )

    def _switched(self, window: Window, activation: str, modes: int) -> Window:
        """The window with the other activation. That network starts untrained, and so is small."""
        parameters = min(self._size(window), 2 * self.rules.first_parameters)
        return self._sized(window, activation, parameters, modes)

    def _sized(self, window: Window, activation: str, parameters: float, modes: int) -> Window:
        """The window with the narrowest network of about that size, and with points to match."""
        rules = self.rules
        problem = self._problem
        activation = activation if "activation" in self._automatic else self._settings.activation
        is_sine = activation == "sine"
        is_kept = window.choices.get("activation", self._settings.activation) == activation
        least = window.choices if is_kept else {}
        harmonics = min(
            math.ceil(modes / rules.modes_per_harmonic),
            rules.most_harmonics // max(1, sum(problem.boundary.periodic)),
        )
        for width in range(least.get("width", _WIDTHS.start), _WIDTHS.stop):
            shape = {
                "activation": activation,
                "hidden_layers": rules.sine_layers if is_sine else rules.tanh_layers,
                "width": width,
                "harmonics": max(min(harmonics, width), least.get("harmonics", 1)),
            }
            window = self._with_choices(window, shape)
            size = self._size(window)
            if size >= rules.size_slack * parameters or "width" not in self._automatic:
                break
        per_output = size / problem.fields.outputs
        points = (rules.sine_points if is_sine else rules.tanh_points) * per_output
        condition_points = max(rules.least_condition_points, rules.condition_points * per_output)
        # Only a window on the whole time is patient, since each later window would pay for it too.
        is_largest = size > rules.nearly_largest * rules.most_parameters
        rounds = rules.patient_rounds if is_largest and window.span == problem.time else 1
        schedule = {
            "optimizer": LEAST_SQUARES,
            "collocation_points": math.ceil(points),
            "data_points": math.ceil(condition_points) * problem.dimensions,
            "resample_every": rules.round_evaluations,
            "stall_tolerance": rules.stall_tolerance,
            "stall_window": rounds * rules.round_evaluations + rules.stall_margin,
        }
        return self._with_choices(window, schedule)

    def _with_choices(self, window: Window, choices: Mapping[str, Any]) -> Window:
        allowed = {name: value for name, value in choices.items() if name in self._automatic}
        return replace(window, choices={**window.choices, **allowed})


def has_gained(values: Sequence[float], factor: float) -> bool:
    """Whether the better of the last two values is below all earlier ones by this factor."""
    return len(values) <= 2 or min(values[:-2]) > factor * min(values[-2:])


def limit_reached(limits: Mapping[str, Any], spent: Cost) -> str | None:
    pairs = zip(LIMIT_NAMES, spent, strict=True)
    return next((name for name, used in pairs if used >= (limits[name] or math.inf)), None)
