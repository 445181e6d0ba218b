"""Formulas given as text. Python's parser reads them, a whitelist checks them, and nothing runs."""

import ast
import math
import operator
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import torch

from .._errors import InputError, suggestion

MAX_CHARACTERS = 4000
MAX_DEPTH = 150

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "sin": torch.sin,
    "cos": torch.cos,
    "exp": torch.exp,
    "log": torch.log,
    "sqrt": torch.sqrt,
    "tanh": torch.tanh,
    "sinh": torch.sinh,
    "cosh": torch.cosh,
    "sech": lambda value: 1 / torch.cosh(value),
    "abs": torch.abs,
}
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: tuple["Expression", ...]


# A number, a name, or a function of expressions that are not all numbers.
Expression = float | str | Call


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    if isinstance(expression, Call):
        return expression.function(*(evaluate(part, values) for part in expression.arguments))
    return values[expression] if isinstance(expression, str) else expression


def names_in(expression: Expression) -> Iterator[str]:
    if isinstance(expression, Call):
        for part in expression.arguments:
            yield from names_in(part)
    elif isinstance(expression, str):
        yield expression


def parse(text: str, what: str, names: Collection[str], *, equation: bool = False) -> Expression:
    """Reads a formula in the given names. In an equation, ``a = b`` stands for ``a - (b)``."""
    if not isinstance(text, str):
        raise TypeError(f"The {what} must be a string, not {type(text).__name__}.")
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"The {what} has {len(text):,} characters. Shorten it to {MAX_CHARACTERS:,} or fewer."
        )
    split = text.find("=") if equation else -1
    if split < 0:
        return _Reader(text, what, names, 0, len(text)).read()
    sides = (0, split), (split + 1, len(text))
    return Call(operator.sub, tuple(_Reader(text, what, names, *side).read() for side in sides))


class _Reader:
    def __init__(self, text: str, what: str, names: Collection[str], start: int, end: int) -> None:
        self.text = "".join(" " if character.isspace() else character for character in text)
        self.what, self.names = what, names
        start = end - len(self.text[start:end].lstrip())
        # ^ becomes ** before parsing, to bind as tightly. `places` leads back to the user's text.
        self.source = self.text[start:end].replace("^", "**")
        self.places = [i for i in range(start, end) for _ in range(1 + (text[i] == "^"))] + [end]

    def read(self) -> Expression:
        for column, character in enumerate(self.source):
            if not (character.isascii() and character.isalnum()) and character not in " _+-*/().":
                self._refuse(column, f"{character!r} is not allowed here. Use + - * / ^ and ( ).")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(self.source, mode="eval")
        except SyntaxError as error:
            column = error.offset - 1 if error.offset else len(self.source)
            self._refuse(column, f"{error.msg}. Check the brackets, and write products with *.")
        except (RecursionError, MemoryError):
            self._refuse_depth(0)
        return self._convert(tree.body, 0)

    def _convert(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            self._refuse_depth(node.col_offset)
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return self._finite(node, float(number) if number < 1e308 else math.inf)
            case ast.Name(id="pi"):
                return math.pi
            case ast.Name(id=name) if name in self.names:
                return name
            case ast.Name(id=name):
                known = ", ".join(sorted(self.names, key=len)[:10])
                hint = suggestion(name, [*self.names, "pi"])
                self._refuse(
                    node.col_offset, f"unknown name {name!r}.{hint} Names include {known}."
                )
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._call(node, _OPERATORS[type(op)], [left, right], depth)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._call(node, _OPERATORS[type(op)], [operand], depth)
            case ast.Call(ast.Name(id=name), [argument], []) if name in FUNCTIONS:
                return self._call(node, FUNCTIONS[name], [argument], depth)
        self._refuse(
            node.col_offset,
            f"only real numbers, names, arithmetic and {', '.join(FUNCTIONS)} are allowed.",
        )

    def _call(
        self, node: ast.expr, function: Callable[..., Any], parts: list[ast.expr], depth: int
    ) -> Expression:
        arguments = tuple(self._convert(part, depth + 1) for part in parts)
        if not all(isinstance(argument, float) for argument in arguments):
            if function is operator.truediv and arguments[1] == 0:
                self._refuse(parts[1].col_offset, "this divides by zero. Check its numbers.")
            return Call(function, arguments)
        numbers = torch.tensor(arguments, dtype=torch.float64)
        return self._finite(node, float(function(*numbers)))

    def _finite(self, node: ast.expr, number: float) -> float:
        if not math.isfinite(number):
            self._refuse(node.col_offset, f"this part comes to {number}. Check its numbers.")
        return number

    def _refuse_depth(self, column: int) -> NoReturn:
        self._refuse(column, f"it is nested more than {MAX_DEPTH} operations deep. Simplify it.")

    def _refuse(self, column: int, reason: str) -> NoReturn:
        place = self.places[min(column, len(self.source))]
        start = max(0, place - 50)
        raise InputError(
            f"Cannot read the {self.what}: {reason}\n"
            f"    {self.text[start : place + 25]}\n    {' ' * (place - start)}^"
        ) from None
