"""Records pointwise arithmetic as a list of instructions, for any back end to run.

A term's residuals are ordinary torch code. Here the network's outputs and the moments are
``Recorded`` values. Whatever does not depend on them is computed once, in float64, and stored as a
column with one value for each point.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..equations import PRIMITIVES, Complex, is_complex


class NotRecordable(Exception):
    """The code uses an operation that the tape has no rule for. The message names it."""


class Instruction(NamedTuple):
    """One step of a program. Instruction i writes register i.

    A leaf op is ``constant``, or reads row ``a`` of the network's outputs, the columns, the
    moments' curves or the unknowns. Any other op reads the registers ``a`` and ``b``, which are
    equal for a function of one argument.
    """

    op: str
    a: int = 0
    b: int = 0
    constant: float = 0.0


class Program(NamedTuple):
    instructions: list[Instruction]
    columns: list[Tensor]  # Each column has one value for each point.
    results: list[int]  # The results' registers. A single result is in the last register.


_LEAVES = ("output", "column", "curve", "unknown", "constant")
_UNARY = {name for name, arity in PRIMITIVES.items() if arity == 1}
_OPERATORS = {op: getattr(operator, op) for op in ("add", "sub", "mul", "pow")}
_OPERATORS["div"] = operator.truediv
_COMPOSED: dict[str, Callable[[Any], Any]] = {
    "square": lambda x: x * x,
    "neg": operator.neg,
    "conj": operator.pos,
    "tan": lambda x: x.sin() / x.cos(),
}
_LARGEST_EXPANDED_POWER = 16  # Whole powers up to this one are recorded as products.


def _operator(op: str, reflected: bool = False) -> Callable[["Recorded", Any], Any]:
    def method(self: "Recorded", other: Any) -> Any:
        return self.tape.combine(op, *((other, self) if reflected else (self, other)))

    return method


class Recorded:
    """A quantity with one value for each point, held in a register of the tape."""

    def __init__(self, tape: "Tape", register: int) -> None:
        self.tape, self.register = tape, register

    __add__ = _operator("add")
    __radd__ = _operator("add", reflected=True)
    __sub__ = _operator("sub")
    __rsub__ = _operator("sub", reflected=True)
    __mul__ = _operator("mul")
    __rmul__ = _operator("mul", reflected=True)
    __truediv__ = _operator("div")
    __rtruediv__ = _operator("div", reflected=True)
    __pow__ = _operator("pow")
    __rpow__ = _operator("pow", reflected=True)

    def __neg__(self) -> Any:
        return self.tape.combine("mul", self, -1.0)

    def __pos__(self) -> "Recorded":
        return self

    def __abs__(self) -> "Recorded":
        return self.tape.emit("abs", self.register)

    def _refuse(self, *_: object) -> Any:
        raise NotRecordable("comparisons")

    __bool__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse

    def __getattr__(self, name: str) -> Any:
        """Supports tensor methods, as in ``u.sin()``."""
        if name.startswith("_") or not hasattr(torch, name):
            raise AttributeError(name)
        return self if name == "real" else partial(getattr(torch, name), self)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        tapes = [argument.tape for argument in args if isinstance(argument, Recorded)]
        name = function.__name__.strip("_").removeprefix("true")
        if tapes and not kwargs:
            if name in _UNARY:
                return tapes[0].emit(name, args[0].register)
            if name in _OPERATORS or name in PRIMITIVES:
                return tapes[0].combine(name, *args)
            if name in _COMPOSED:
                return _COMPOSED[name](*args)
        raise NotRecordable(name)


class Tape:
    def __init__(self) -> None:
        self._registers: dict[Instruction, int] = {}  # A repeated instruction is recorded once.
        self._columns: list[Tensor] = []

    def emit(self, op: str, a: int = 0, b: int = 0, constant: float = 0.0) -> Recorded:
        return Recorded(
            self, self._registers.setdefault(Instruction(op, a, b, constant), len(self._registers))
        )

    def combine(self, op: str, left: Any, right: Any) -> Any:
        if is_complex(left) or is_complex(right):
            left, right = (Complex.of(x) if is_complex(x) else x for x in (left, right))
            return _OPERATORS[op](Complex.of(left), right)
        left, right = _number_if_uniform(left), _number_if_uniform(right)
        if op in ("add", "mul") and isinstance(left, float):
            left, right = right, left
        if isinstance(right, float) and op in _OPERATORS:
            if right == (0 if op in ("add", "sub") else 1):
                return left
            if op == "mul" and right == 0:
                return torch.zeros(1, dtype=torch.float64)  # torch.sin would refuse a float.
            if op == "pow" and right == 0.5:
                return self.emit("sqrt", left.register)
            if op == "pow" and right.is_integer() and 1 < right <= _LARGEST_EXPANDED_POWER:
                return self.combine("mul", left ** (right // 2), left ** (right - right // 2))
        return self.emit(op, self._register(left), self._register(right))

    def finish(self, *results: Any) -> Program:
        """The program for these results, without the instructions and columns they do not need."""
        registers = [self._register(_number_if_uniform(result)) for result in results]
        steps = list(self._registers)
        live = set(registers)
        for register in range(max(registers), -1, -1):
            op, a, b, _ = steps[register]
            if register in live and op not in _LEAVES:
                live |= {a} if op in _UNARY else {a, b}
        renumbered = {old: new for new, old in enumerate(sorted(live))}
        instructions = []
        columns = []
        for op, a, b, constant in (steps[register] for register in renumbered):
            if op == "column":
                columns.append(self._columns[a])
                a = len(columns) - 1
            elif op not in _LEAVES:
                a, b = renumbered[a], renumbered[a if op in _UNARY else b]
            instructions.append(Instruction(op, a, b, constant))
        return Program(instructions, columns, [renumbered[register] for register in registers])

    def _register(self, value: Any) -> int:
        if isinstance(value, Recorded):
            return value.register
        if isinstance(value, float):
            return self.emit("constant", constant=value).register
        known = [i for i, column in enumerate(self._columns) if torch.equal(column, value)]
        if not known:
            self._columns.append(value)
        return self.emit("column", known[0] if known else len(self._columns) - 1).register


def _number_if_uniform(value: Any) -> Any:
    if isinstance(value, Tensor):
        first = value.flatten()[0]
        return float(first) if bool((value == first).all()) else value.detach().double()
    return value if isinstance(value, Recorded) else float(value)
