"""A PDE, a system or a condition, as residuals in the fields' derivatives and the coordinates."""

import copy
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from ._complex import Complex, as_tensor, is_complex
from ._expression import Call, Expression, Values, calls_in, evaluate, summands, symbols_in
from ._mirror import mirrored
from ._opaque import is_opaque
from ._parser import parse, require_text
from ._python import PythonEquation, refuse_trainable
from ._symbols import MAX_FIELDS, Derivative, Symbol, Vocabulary

Pde = str | Sequence[str] | Callable[..., Any]


class Equation:
    """One formula, several, or a function whose parameters are named as in a formula."""

    def __init__(
        self, pde: Pde | Sequence[Expression], vocabulary: Vocabulary, what: str = "equation"
    ) -> None:
        self.vocabulary, self.axes, fields = vocabulary, vocabulary.axes, vocabulary.fields or ()
        self._function: PythonEquation | None = None
        self._expressions: list[Expression] = []
        if callable(pde):
            self._function = PythonEquation(pde, vocabulary, what)
            used = {u for u in self._function.meanings.values() if isinstance(u, Symbol)}
        else:
            self._expressions = self._in_own_time(read_formulas(pde, what, vocabulary))
            used = {u for expression in self._expressions for u in symbols_in(expression)}
        if not used:
            raise InputError(f"The {what} {pde!r} has no {fields[0]}. Write it as in 'u_t + u_x'.")
        self.symbols = sorted(used)
        self.derivatives = frozenset(derivative for _, derivative in self.symbols)
        self.time_order = max(derivative[0] for derivative in self.derivatives)

        # The derivatives that enter only through Σ coefficient · derivative.
        self.linear_part: dict[Derivative, float] = {}
        if len(fields) == len(self._expressions) == 1:
            parts = list(summands(self._expressions[0]))
            uses = Counter(u for part, _ in parts for u in symbols_in(part))
            self.linear_part = {
                u.derivative: factor
                for u, factor in parts
                if isinstance(u, Symbol) and uses[u] == 1 and factor != 0
            }

        self._estimates = {
            leaf: torch.tensor(x, dtype=torch.float64) for leaf, x in vocabulary.fitted.items()
        }
        sample = torch.tensor([0.5, 0.7, 0.2], dtype=torch.float64)
        self._residuals: Callable[[Values], list[Any]] = self._evaluate_formulas
        if self._function is not None:
            values = dict.fromkeys([*self.symbols, *self.axes, *vocabulary.fitted], sample)
            self._residuals = self._function.way_to_evaluate(values)
        with torch.inference_mode(False), torch.enable_grad():  # To see any trainable tensor.
            found = self._probe(sample.clone(), what)
        self.count, self.is_complex = len(found), any(map(is_complex, found))

    @property
    def uses_numpy(self) -> bool:
        """Whether the coordinates' values pass through code that no compiler can follow."""
        return self._function.uses_numpy if self._function else is_opaque(*self._expressions)

    def expressions(self) -> list[Expression] | None:
        """A tree for each residual, or None for a function that cannot be analysed."""
        if self._function is None:
            return self._expressions
        traced = self._function.expressions()
        return traced and self._in_own_time(traced)

    @property
    def inputs(self) -> list[Expression]:
        """What a Python function's parameters stand for."""
        return list(self._function.meanings.values()) if self._function else []

    def calls(self) -> list[Call]:
        return calls_in(*self.expressions() or ())

    def residuals(
        self, known: Mapping[Symbol, Any], coordinates: Sequence[Any], fitted: Sequence[Any] = ()
    ) -> list[Any]:
        """``fitted`` take the place of the values that the vocabulary's fitted leaves have."""
        values: dict[Any, Any] = {**known, **self._estimates}
        values.update(zip(self._estimates, fitted, strict=False))
        values.update(zip(self.axes, coordinates, strict=True))
        if self._function is not None and (mirror := self.vocabulary.mirror) is not None:
            values |= {u: -values[u] for u in self.symbols if u.derivative[0] % 2}
            values["t"] = mirror - values["t"]
        return self._residuals(values)

    def with_estimate(self, leaf: str, value: float) -> "Equation":
        """The equation with another value for one of the vocabulary's fitted leaves."""
        moved = copy.copy(self)
        estimate = torch.tensor(value, dtype=torch.float64)
        moved._estimates = self._estimates | {leaf: estimate}  # noqa: SLF001
        return moved

    def order_in_time(self, field: str) -> int:
        return max((orders[0] for name, orders in self.symbols if name == field), default=0)

    def leading(self, field: str) -> Symbol:
        """The field's highest derivative in time alone."""
        return self.vocabulary.plain(field).along(0, self.order_in_time(field))

    def slopes(
        self, known: Mapping[Symbol, Any], coordinates: Sequence[Any], by: Symbol, step: float
    ) -> list[Any]:
        """How each residual changes with one symbol. Exact where it is linear in that one."""
        moved = {**known, by: known.get(by, 0.0) + step}
        pairs = zip(*(self.residuals(state, coordinates) for state in (moved, known)), strict=True)
        return [(after - before) / step for after, before in pairs]

    def linearise(
        self, known: Mapping[Symbol, Any], coordinates: Sequence[Tensor], direction: complex = 1
    ) -> list[tuple[Tensor, dict[Symbol, Tensor]]]:
        """Each residual, with its derivative by each symbol that it reads.

        The symbols move in this direction of the complex plane.
        """
        like, found = coordinates[0], []
        with torch.inference_mode(False), torch.enable_grad():
            shifts = {u: torch.zeros_like(like).requires_grad_() for u in self.symbols}
            state = {
                u: (Complex.of(known[u]) if is_complex(known[u]) else known[u])
                + (shift if direction == 1 else Complex.of(direction) * shift)
                for u, shift in shifts.items()
            }
            for value in self.residuals(state, coordinates):
                residual = as_tensor(value, like)
                parts = {1: residual.real} | ({1j: residual.imag} if is_complex(value) else {})
                slopes: dict[Symbol, Tensor] = {}
                for unit, part in parts.items() if residual.requires_grad else ():
                    by_symbol = torch.autograd.grad(
                        part.sum(), list(shifts.values()), retain_graph=True, allow_unused=True
                    )
                    for u, slope in zip(shifts, by_symbol, strict=True):
                        if slope is not None and bool((slope != 0).any()):
                            slopes[u] = slopes.get(u, 0) + unit * slope
                found.append((residual.detach(), slopes))
        return found

    def _in_own_time(self, expressions: list[Expression]) -> list[Expression]:
        mirror = self.vocabulary.mirror
        return expressions if mirror is None else [mirrored(x, mirror) for x in expressions]

    def _evaluate_formulas(self, values: Values) -> list[Any]:
        return [evaluate(expression, values) for expression in self._expressions]

    def _probe(self, sample: Tensor, what: str) -> list[Any]:
        try:
            found, other = (
                self.residuals(dict.fromkeys(self.symbols, x), [x] * len(self.axes))
                for x in (sample, torch.cat([sample[:1], sample[1:] + 0.1]))
            )
        except TypeError as error:
            raise InputError(f"Cannot evaluate the {what}: {error}.") from error
        if not all(is_complex(x) or isinstance(x, Tensor | float) for x in found):
            raise TypeError(f"The {what} must return a tensor, or one for each field.")
        refuse_trainable(found, what)
        if any(getattr(x, "shape", ()) not in ((), sample.shape) for x in found) or not all(
            as_tensor(a, sample)[0].isclose(as_tensor(b, sample)[0], equal_nan=True)
            for a, b in zip(found, other, strict=True)
        ):
            raise InputError(f"The {what} must work point by point, and keep its inputs' shape.")
        return found


def read_formulas(given: Any, what: str, vocabulary: Vocabulary) -> list[Expression]:
    """From one text or several, with ; between their formulas. Trees are taken as they are."""
    items = given if isinstance(given, list | tuple) else [given]
    if items and all(isinstance(item, Call | Symbol) for item in items):
        return list(items)
    parts = [part for text in items for part in require_text(text, what).split(";")]
    if len(parts) > 4 * MAX_FIELDS:
        raise InputError(f"There are {len(parts)} equations. The limit is {4 * MAX_FIELDS}.")
    texts = [part for part in parts if part.strip()] or [""]
    return [parse(text, what, vocabulary, equation=True) for text in texts]
