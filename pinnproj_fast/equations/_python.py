"""An equation that is given as a Python function, written with torch, NumPy or neither."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from ._expression import Expression, Values, evaluate, leaves_of
from ._spelling import remedy_for_name
from ._symbols import MAX_ORDER, Symbol, Vocabulary
from ._tracing import Traced, Untraceable, has_arrays, parameters_of, trace

Residuals = Callable[[Values], list[Any]]


class PythonEquation:
    """It calls the function afresh each time, so it sees the latest values of what that refers to.

    Attributes:
        meanings: what each parameter stands for.
        uses_numpy: it hands the coordinates' values to NumPy, where no compiler can follow them.
    """

    def __init__(self, function: Callable[..., Any], vocabulary: Vocabulary, what: str) -> None:
        self._function, self._what, self.uses_numpy = function, what, False
        self._fitted, self._has_tensor_numbers = vocabulary.fitted, False
        self.meanings: dict[str, Expression] = {}
        for name in parameters_of(function):
            found = vocabulary.meaning(name)
            if found is None or (isinstance(found, Symbol) and sum(found.derivative) > MAX_ORDER):
                raise InputError(
                    f"The {what} takes {name!r}. Name its parameters after the coordinates, the "
                    "fields and their derivatives to fourth order, as in (x, u, u_t). "
                    + remedy_for_name(name, name, vocabulary)
                )
            self.meanings[name] = found

    def expressions(self) -> list[Expression] | None:
        """The function as formulas, if the language can say what it does."""
        try:
            found = trace(self._function, self._arguments({}, traces=True))
        except Untraceable:
            return None
        return None if has_arrays(*found) else found

    def way_to_evaluate(self, sample: Values) -> Residuals:
        """The first way that works, from the one that the native engine supports best."""
        with suppress(InputError):
            return self._first_way(sample)
        self._has_tensor_numbers = True  # torch.exp takes no plain number.
        return self._first_way(sample)

    def _first_way(self, sample: Values) -> Residuals:
        if self.expressions() is not None:
            return lambda values: self._traced(values, {})
        tracked = {
            name: x.clone().requires_grad_() if self._is_trained(name) else x
            for name, x in sample.items()
        }
        for way in (lambda values: self._traced(values, values), self._direct):
            try:
                way(tracked)
            except Exception as error:
                failure = error
                continue
            try:  # NumPy refuses a tensor that requires a gradient.
                way({name: x.clone().requires_grad_() for name, x in sample.items()})
            except Exception:
                self.uses_numpy = True
            return way
        raise InputError(
            f"The {self._what} fails on arrays of points: {str(failure).splitlines()[0]} Write "
            "np.where(x < a, b, c) in place of if, and np.sin in place of math.sin. A field may "
            "pass through torch's functions, and through those of NumPy that formulas have too."
        ) from failure

    def _is_trained(self, meaning: Expression) -> bool:
        return any(isinstance(x, Symbol) or x in self._fitted for x in leaves_of(meaning))

    def _arguments(self, values: Values, traces: bool) -> Mapping[str, Any]:
        """Without values, all but the numbers are traced. With them, the coordinates are not."""

        def argument(meaning: Expression) -> Any:
            if not leaves_of(meaning):
                return torch.from_numpy(np.array(meaning)) if self._has_tensor_numbers else meaning
            if traces and (not values or self._is_trained(meaning)):
                return Traced(meaning)
            return evaluate(meaning, values)

        return {name: argument(meaning) for name, meaning in self.meanings.items()}

    def _traced(self, values: Values, untraced: Values) -> list[Any]:
        found = trace(self._function, self._arguments(untraced, traces=True))
        return [evaluate(x, values) for x in found]

    def _direct(self, values: Values) -> list[Any]:
        found = self._function(**self._arguments(values, traces=False))
        return list(found) if isinstance(found, list | tuple) else [found]


def refuse_trainable(residuals: list[Any], what: str) -> None:
    parts = (getattr(x, "real", x) for x in residuals)
    if any(isinstance(x, Tensor) and x.requires_grad for x in parts):
        raise InputError(
            f"The {what} uses a tensor that requires a gradient, such as a torch.nn.Parameter. "
            "Training would leave it as it is. To fit it, make it a parameter of the function and "
            "name it in unknowns. Or use its value: float(parameter), or "
            "module.requires_grad_(False)."
        )
