"""An equation that is given as a Python function, written with torch, NumPy or neither."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from ._expression import Expression, Values, evaluate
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
            found = trace(self._function, self._arguments(None, (str, Symbol)))
        except Untraceable:
            return None
        return None if has_arrays(*found) else found

    def way_to_evaluate(self, sample: Values) -> Residuals:
        """The first way that works, from the one that the native engine supports best."""
        if self.expressions() is not None:
            return lambda values: self._traced(values, (str, Symbol))
        tracked = {
            name: x.clone().requires_grad_() if isinstance(name, Symbol) else x
            for name, x in sample.items()
        }
        for way in (lambda values: self._traced(values, (Symbol,)), self._direct):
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

    def _arguments(self, values: Values | None, traced: tuple[type, ...]) -> Mapping[str, Any]:
        return {
            name: Traced(meaning)
            if isinstance(meaning, traced)
            else (values or {}).get(meaning, meaning)
            for name, meaning in self.meanings.items()
        }

    def _traced(self, values: Values, traced: tuple[type, ...]) -> list[Any]:
        return [evaluate(x, values) for x in trace(self._function, self._arguments(values, traced))]

    def _direct(self, values: Values) -> list[Any]:
        found = self._function(**self._arguments(values, ()))
        return list(found) if isinstance(found, list | tuple) else [found]


def refuse_trainable(residuals: list[Any], what: str) -> None:
    parts = (getattr(x, "real", x) for x in residuals)
    if torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in parts):
        raise InputError(
            f"The {what} uses a tensor that requires a gradient, such as a torch.nn.Parameter. "
            "Training changes the network alone, so it would stay as it is. Use its value: "
            "float(parameter), or module.requires_grad_(False)."
        )
