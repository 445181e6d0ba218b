"""Optimizers in torch's form, around minimisers that work on one float64 vector on the host."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, require_amount, require_count
from ..migrations import OPTIMIZER_VERSION, upgrade_optimizer_state
from ..optimizers import (
    MAX_BROYDEN_PARAMETERS,
    Budget,
    Lbfgs,
    Limits,
    Optimizer,
    SelfScaledBroyden,
    State,
)

# A bounded loss, as behind a projection, would accept a leap that saturates the network.
_REACH = 0.1


class _QuasiNewton(torch.optim.Optimizer, ABC):
    """All parameters are minimised together, so their groups cannot have settings of their own.

    Attributes:
        evaluations: how often the closure has been called.
        stop_reason: why the latest step ended before ``max_iter``: ``"max_evaluations"``,
            ``"gradient_tolerance"``, ``"no_progress"`` or ``"not_finite"``. Otherwise it is None.
    """

    _decrease = math.inf  # The fall of the loss in the latest iteration.

    def __init__(self, params: Iterable[Any], defaults: dict[str, Any]) -> None:
        require_count("max_iter", defaults["max_iter"], 1, 10**12)
        require_amount("tolerance_grad", defaults["tolerance_grad"])
        if defaults["max_eval"] is not None:
            require_count("max_eval", defaults["max_eval"], 2, 10**12)
        super().__init__(params, defaults)
        self.evaluations = 0
        self.stop_reason: str | None = None
        self._memory: dict[str, Any] | None = None
        self._position = np.empty(0)  # Float32 parameters are this vector, rounded.
        self._minimiser(self._vector().size)

    @abstractmethod
    def _minimiser(self, size: int) -> Optimizer[Any, Any]: ...

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        """Up to ``max_iter`` iterations. The closure must return the loss, and call ``backward``.

        Returns:
            The loss before the first iteration, as torch's L-BFGS gives it.
        """
        settings, start, losses = self._settings(), self._start(), list[Any]()

        def loss_and_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
            self._assign(vector)
            self.zero_grad()
            with torch.enable_grad():
                loss = closure()
            self.evaluations += 1
            if loss is None or all(x.grad is None for x in self._parameters()):
                raise InputError("The closure must call loss.backward(), and return the loss.")
            losses[1:] = [loss.detach() if isinstance(loss, Tensor) else loss]
            gradients = (
                torch.zeros_like(x) if x.grad is None else x.grad for x in self._parameters()
            )
            return float(losses[-1]), _flat(gradients)

        minimiser = self._minimiser(start.size)
        limits = Limits(settings["tolerance_grad"], max_evaluations=settings["max_eval"])
        budget = Budget(start, limits, time.perf_counter)
        memory, self._memory = self._memory, None  # An error leaves its arrays half updated.
        state: State[Any] = minimiser.restored(start, memory, None)
        try:
            # The first pass only evaluates the loss, since the closure may have changed.
            for _ in range(settings["max_iter"] + 1):
                before, minimiser = state.current, self._minimiser(start.size)
                state = minimiser.step(loss_and_gradient, budget, state)
                if before is not None and state.current is not None:
                    self._decrease = before.value - state.current.value or math.inf
                self.stop_reason = minimiser.terminate(state, budget)
                if self.stop_reason:
                    break
        finally:
            self._position = budget.best.parameters
            self._assign(self._position)
        self._memory = minimiser.saved(state)
        return losses[0]

    def _settings(self) -> dict[str, Any]:
        if any("lr" in group for group in self.param_groups):
            raise InputError("A line search finds each step's length, so there is no lr. Drop it.")
        first, *others = ({x: group.get(x) for x in self.defaults} for group in self.param_groups)
        if any(other != first for other in others):
            raise InputError("The groups of parameters have different settings. Give one group.")
        return first

    def _parameters(self) -> list[Tensor]:
        return [x for group in self.param_groups for x in group["params"] if x.requires_grad]

    def _vector(self) -> np.ndarray:
        if not (parameters := self._parameters()):
            raise InputError("No parameter requires a gradient, so there is nothing to optimise.")
        return _flat(parameters)

    def _start(self) -> np.ndarray:
        """The latest position with all its digits, unless other code has moved the parameters."""
        vector = self._vector()
        if vector.size != self._position.size:
            self._memory = None
            return vector
        self._assign(self._position)
        if np.array_equal(self._vector(), vector):
            return self._position
        self._assign(vector)
        return vector

    def _assign(self, vector: np.ndarray) -> None:
        parameters = [*map(_real, self._parameters())]
        parts = torch.from_numpy(vector).split([x.numel() for x in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.copy_(part.view(parameter.shape))

    def state_dict(self) -> dict[str, Any]:
        """The curvature is kept apart from ``state``, which torch would round to float32."""
        memory = self._memory and {
            name: torch.tensor(x, device="cpu")
            if isinstance(x, np.ndarray)
            else np.asarray(x).item()
            for name, x in self._memory.items()
        }
        own = {"version": OPTIMIZER_VERSION, "kind": self._minimiser(0).name, "memory": memory}
        own |= {
            "position": torch.tensor(self._position, device="cpu"),
            "evaluations": self.evaluations,
            "decrease": float(self._decrease),
        }
        return super().state_dict() | {"quasi_newton": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        own = upgrade_optimizer_state(state_dict.get("quasi_newton", {}))
        if (own.get("version"), own.get("kind")) != (OPTIMIZER_VERSION, self._minimiser(0).name):
            raise InputError(
                f"This state is not that of {type(self).__name__}, or is from a later release. "
                "Load it into the optimizer that saved it."
            )
        if len(own["position"]) not in (0, self._vector().size):
            raise InputError(
                f"This state is for {len(own['position']):,} parameters. Give the same network."
            )
        super().load_state_dict({name: state_dict[name] for name in ("state", "param_groups")})
        self._position, self.evaluations = _plain(own["position"]), own["evaluations"]
        self._decrease = own["decrease"]
        self._memory = own["memory"] and {name: _plain(x) for name, x in own["memory"].items()}

    def __getstate__(self) -> dict[str, Any]:
        names = ("evaluations", "stop_reason", "_memory", "_position", "_decrease")
        return super().__getstate__() | {name: getattr(self, name) for name in names}


class Broyden(_QuasiNewton):
    """Self-scaled Broyden, which reaches a far lower loss than L-BFGS on a PINN.

    It keeps a dense matrix, so it takes up to 10,000 parameters. Use it in float64, with a closure
    that gives the same loss for the same parameters during one ``step``.

    Args:
        max_iter: the iterations in one ``step``. Each takes about one call of the closure.
        max_eval: the most calls of the closure in one ``step``.
        tolerance_grad: a step ends once no entry of the gradient is larger.
    """

    def __init__(
        self,
        params: Iterable[Any],
        *,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = 0.0,
    ) -> None:
        super().__init__(
            params, {"max_iter": max_iter, "max_eval": max_eval, "tolerance_grad": tolerance_grad}
        )

    def _minimiser(self, size: int) -> SelfScaledBroyden:
        if size > MAX_BROYDEN_PARAMETERS:
            raise InputError(
                f"There are {size:,} parameters, and Broyden's dense matrix is for at most "
                f"{MAX_BROYDEN_PARAMETERS:,}. Use pp.optim.LBFGS, or a smaller network, which "
                "often ends up more accurate."
            )
        # Half of the whole steps overshoot, so the latest decrease shortens the first trial.
        return SelfScaledBroyden(torch.get_num_threads(), reach=_REACH, decrease=self._decrease)


class LBFGS(_QuasiNewton):
    """L-BFGS with a strong Wolfe search. No test in it depends on the size of the loss.

    Args:
        history_size: how many steps it remembers. The other arguments are those of ``Broyden``.
    """

    def __init__(
        self,
        params: Iterable[Any],
        *,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = 0.0,
        history_size: int = 100,
    ) -> None:
        settings = {"max_iter": max_iter, "max_eval": max_eval, "tolerance_grad": tolerance_grad}
        super().__init__(
            params,
            settings | {"history_size": require_count("history_size", history_size, 1, 10**5)},
        )

    def _minimiser(self, size: int) -> Lbfgs:
        return Lbfgs(self._settings()["history_size"], reach=_REACH)


Broyden.__module__ = LBFGS.__module__ = __package__ or ""  # Pickles name them as users do.


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _flat(tensors: Iterable[Tensor]) -> np.ndarray:
    parts = [_real(x.detach().to_dense().resolve_conj()).flatten() for x in tensors]
    return torch.cat([x.to(parts[0].device) for x in parts]).cpu().double().numpy()


def _plain(value: Any) -> Any:
    return value.numpy(force=True).copy() if isinstance(value, Tensor) else value
