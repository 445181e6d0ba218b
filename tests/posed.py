"""An objective together with an engine, for tests and benchmarks that evaluate one directly."""

from dataclasses import dataclass, replace

from pinnproj_fast.engines._engine import Engine
from pinnproj_fast.engines._selection import select_engine
from pinnproj_fast.loss._objective import Objective
from pinnproj_fast.results import losses_of
from pinnproj_fast.settings._settings import Settings
from pinnproj_fast.training import Request, SolveTask, WindowTraining
from pinnproj_fast.training._refinement import refine_nodes


def objective_of(result):
    (only,) = losses_of(result)
    return only.objective


def first_window(problem, method, conserve, preset, **changes):
    """The objective with which a run starts, and its settings."""
    task = SolveTask(Request(problem, method, conserve, preset, 0, changes, "reference"))
    return task.first_objective, task.formulation.settings_of(task.first_window)


@dataclass
class Posed:
    engine: Engine
    objective: Objective
    settings: Settings

    @classmethod
    def of(cls, problem, engine, method="proj", conserve="both", preset="paper", **changes):
        """``engine`` is a name, or makes one from a precision and a device."""
        objective, settings = first_window(problem, method, conserve, preset, **changes)
        if isinstance(engine, str):
            return cls(select_engine(engine, objective, settings)[0], objective, settings)
        return cls(engine(settings.dtype, settings.device), objective, settings)

    def __call__(self, theta):
        return self.engine.loss_and_gradient(self.objective, theta)

    @property
    def ansatz(self):
        return self.objective.ansatz

    def training(self, **changes):
        return WindowTraining(self.engine, self.objective, replace(self.settings, **changes))

    def start(self, seed=0):
        return self.ansatz.network.initial_parameters(seed)

    def refine(self, theta, loss):
        """Adds moment nodes as training would, and says whether it had to."""
        before, tolerance = self.objective, self.settings.moment_tolerance
        self.objective = refine_nodes(self.engine, before, theta, loss, tolerance)
        return self.objective is not before
