"""The values of a window's automatic settings, for a network of a given kind and size."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..loss import Formulation, Window
from ..settings import LEAST_SQUARES, PRESETS
from ._course import Fit
from ._measuring import initial_modes

_LAYERS = {"sine": 3, "tanh": 4}
_ROWS = {"sine": 1.7, "tanh": 3.0}  # Residuals in a step, for each parameter.
FIRST_PARAMETERS, _MOST_PARAMETERS = 250, 1400  # For one real field in one dimension.
_GROWTH = 1.3  # Of the width.
ROUND = 100  # Evaluations between moves of the points: about seven steps.
_MODES_A_HARMONIC = 6  # The hidden layers make the other modes from products.
_MOST_INPUTS = 96


class Sizer:
    """Each method returns the window with other choices. What the user has set stays."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation, self._problem = formulation, formulation.problem
        self._settings, self._automatic = formulation.settings, formulation.settings.automatic
        self._extent = self._problem.dimensions * self._problem.fields.outputs
        self.most_parameters = _MOST_PARAMETERS * self._extent**0.1

    def first(self, window: Window, has_shock: bool) -> Window:
        problem, wanted = self._problem, FIRST_PARAMETERS * self._extent**0.5
        activation = "tanh" if problem.features.are_narrow else "sine"
        window = self.sized(window, activation, wanted, initial_modes(problem))
        is_large = self._formulation.network(window).size > 2 * _MOST_PARAMETERS
        # The points crowd where a narrow pulse starts. In a plane, too few are left to follow it.
        has_pulse = (
            problem.features.are_narrow and problem.dimensions > 1 and problem.boundary.walls
        )
        if "optimizer" in self._automatic and (is_large or has_shock or has_pulse):
            return self.for_broyden(window)
        return window

    def grown(self, fit: Fit) -> Window | None:
        """None if the network is as large as it may be."""
        window, settings = fit.window, self._formulation.settings_of(fit.window)
        size, most = self._formulation.network(window).size, self.most_parameters
        if "width" not in self._automatic or size > 0.75 * most:
            return None
        modes = max(
            initial_modes(self._problem), fit.traits.modes if fit.traits and not fit.is_lost else 0
        )
        wanted = size * _GROWTH**2
        return self.sized(
            window, settings.activation, most if wanted > 0.75 * most else wanted, modes
        )

    def sized(self, window: Window, activation: str, parameters: float, modes: int) -> Window:
        """With the narrowest network that has about so many parameters, and points to match."""
        problem, automatic = self._problem, self._automatic
        activation = activation if "activation" in automatic else self._settings.activation
        is_kept = window.choices.get("activation", self._settings.activation) == activation
        least = window.choices if is_kept else {}
        most_harmonics = _MOST_INPUTS // 2 // max(1, sum(problem.boundary.periodic))
        for width in range(least.get("width", 4), 129):
            harmonics = min(math.ceil(modes / _MODES_A_HARMONIC), width, most_harmonics)
            shape = {"activation": activation, "hidden_layers": _LAYERS[activation], "width": width}
            window = self._with(
                window, shape | {"harmonics": max(harmonics, least.get("harmonics", 1))}
            )
            size = self._formulation.network(window).size
            if size >= 0.92 * parameters or "width" not in automatic:
                break
        each = size / problem.fields.outputs
        is_largest = size > 0.75 * _MOST_PARAMETERS
        schedule = {
            "optimizer": LEAST_SQUARES,
            "collocation_points": math.ceil(_ROWS[activation] * each),
            "data_points": math.ceil(max(48, 0.25 * each)) * problem.dimensions,
            "resample_every": ROUND,
            "stall_tolerance": 0.6,
            # On the whole time there is no later window to pay for patience again.
            "stall_window": ROUND * (3 if is_largest and window.span == problem.time else 1) + 30,
        }
        return self._with(window, schedule)

    def for_broyden(self, window: Window) -> Window:
        """The recipe of the preset ``accurate``, which copes best with jumps and singularities."""
        choices = PRESETS["accurate"](self._problem.dimensions).as_given()
        del choices["windows"]
        return self._with(window, choices)

    def _with(self, window: Window, choices: Mapping[str, Any]) -> Window:
        allowed = {name: value for name, value in choices.items() if name in self._automatic}
        return replace(window, choices={**window.choices, **allowed})
