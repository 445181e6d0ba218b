"""Which runs make up the study."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .._errors import require_choice, require_count
from ..conservation import INTEGRALS
from ..problems import RECIPES
from ..settings import METHODS, QUICK_EVALUATIONS, STUDY_PRESET, TRIALS, resolve_settings

QUICK_TRIALS, MAX_TRIALS = 1, 1000
SOFT_WEIGHT = 10.0
SWEEP_WEIGHTS = (0.0, 1.0, SOFT_WEIGHT, 100.0)


class Run(NamedTuple):
    problem: str
    method: str
    conserve: str  # "none" for the plain PINN.
    soft_weight: float | None  # For the soft constraint alone.
    seed: int

    @property
    def label(self) -> str:
        weight = [] if self.soft_weight is None else [f"lambda{self.soft_weight:g}"]
        return "_".join([self.problem, self.method, self.conserve, *weight, f"seed{self.seed}"])

    @property
    def needs_hessian(self) -> bool:
        return self.method != "soft" and self.conserve != "both"


class Plan:
    def __init__(
        self,
        problems: Sequence[str] | None = None,
        trials: int | None = None,
        max_evaluations: int | None = None,
        quick: bool = False,
        methods: Sequence[str] | None = None,
    ) -> None:
        for name in problems or ():
            require_choice("problem", name, RECIPES)
        for name in methods or ():
            require_choice("method", name, METHODS)
        self.methods = methods or METHODS
        self.problems = [name for name in RECIPES if not problems or name in problems]
        if trials is None:
            trials = QUICK_TRIALS if quick else TRIALS
        if max_evaluations is None and quick:
            max_evaluations = QUICK_EVALUATIONS
        self.trials = require_count("trials", trials, 1, MAX_TRIALS)
        self.max_evaluations = max_evaluations
        # Runs share a table only if these are equal. Problems, methods and trials may differ.
        self.conditions: dict[str, Any] = {"quick": quick}
        for dimensions in sorted({recipe.dimensions for recipe in RECIPES.values()}):
            settings = resolve_settings(
                STUDY_PRESET, dimensions, {"max_evaluations": max_evaluations}
            )
            self.conditions[f"settings_{dimensions}d"] = settings.as_given()

    def runs(self) -> Iterator[Run]:
        return (run for run in self._runs_of_all_methods() if run.method in self.methods)

    def _runs_of_all_methods(self) -> Iterator[Run]:
        """Trial by trial, so that a drift in the machine's speed falls on every method alike."""
        swept = swept_problems(self.problems)
        for seed in range(self.trials):
            for name in self.problems:
                yield Run(name, "pinn", "none", None, seed)
                for conserve in INTEGRALS:
                    yield Run(name, "soft", conserve, SOFT_WEIGHT, seed)
                    yield Run(name, "proj", conserve, None, seed)
                for weight in SWEEP_WEIGHTS if name in swept else ():
                    if weight not in (0, SOFT_WEIGHT):  # Zero is the plain PINN, bit for bit.
                        yield Run(name, "soft", "both", weight, seed)


def swept_problems(problems: Sequence[str]) -> list[str]:
    """As in the paper those in 1D, unless there are none."""
    return [name for name in problems if RECIPES[name].dimensions == 1] or list(problems)
