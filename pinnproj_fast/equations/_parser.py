"""Formulas given as text. Python's parser reads them, a whitelist checks them, and nothing runs."""

import ast
import cmath
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NoReturn

from .._errors import InputError, suggestion
from ._derivative import differentiate
from ._expression import Call, Expression, call
from ._functions import FUNCTIONS, power
from ._symbols import AXIS_NAMES

MAX_CHARACTERS = 4000
MAX_DEPTH = 150
MAX_OPERATIONS = 20_000  # Once the derivatives of brackets are written out.

_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def require_text(text: object, what: str) -> str:
    if not isinstance(text, str):
        raise TypeError(f"The {what} must be a string, not {type(text).__name__}.")
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"The {what} has {len(text):,} characters. Shorten it to {MAX_CHARACTERS:,} or fewer."
        )
    return text


def parse(text: str, what: str, names: Collection[str], *, equation: bool = False) -> Expression:
    """Reads a formula in the given names. In an equation, ``a = b`` stands for ``a - (b)``."""
    split = require_text(text, what).find("=")
    if split < 0 or not equation:
        return _Reader(text, what, names, 0, len(text)).read()
    sides = (0, split), (split + 1, len(text))
    return Call(operator.sub, tuple(_Reader(text, what, names, *side).read() for side in sides))


class _Reader:
    def __init__(self, text: str, what: str, names: Collection[str], start: int, end: int) -> None:
        self.text = "".join(" " if character.isspace() else character for character in text)
        self.what, self.names = what, names
        start = end - len(self.text[start:end].lstrip())
        # ^ becomes ** before parsing, to bind as tightly. `places` leads back to the user's text.
        self.source = self.text[start:end].replace("^", "**").replace("−", "-")
        self.places = [i for i in range(start, end) for _ in range(1 + (text[i] == "^"))] + [end]

    def read(self) -> Expression:
        for column, character in enumerate(self.source):
            if not (character.isascii() and character.isalnum()) and character not in " _+-*/().":
                self._refuse(column, f"{character!r} is not allowed here. Use + - * / ^ and ( ).")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                # Python has no (…)_x, so it is shown the attribute (…).x instead.
                tree = ast.parse(re.sub(r"\)_(?=[a-z])", ").", self.source), mode="eval")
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
                return self._checked(node, float(number) if number < 1e308 else math.inf)
            case ast.Constant(value=complex() as imaginary):
                return self._checked(node, imaginary or 0.0)
            case ast.Name(id="pi"):
                return math.pi
            case ast.Name(id=name) if name in self.names:
                return name
            case ast.Name(id=name):
                self._refuse_name(node, name)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._call(node, _OPERATORS[type(op)], [left, right], depth)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._call(node, _OPERATORS[type(op)], [operand], depth)
            case ast.Call(ast.Name(id=name), [argument], []) if name in FUNCTIONS:
                return self._call(node, FUNCTIONS[name], [argument], depth)
            case ast.Attribute(inner, axes) if self.source[: node.end_col_offset].endswith(
                f")_{axes}"
            ):
                return self._derivative(node, self._convert(inner, depth + 1), axes)
        hint = ""
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            hint = suggestion(node.func.id, FUNCTIONS)
        self._refuse(
            node.col_offset,
            f"only numbers, names, arithmetic and {', '.join(FUNCTIONS)} are allowed.{hint}",
        )

    def _call(
        self, node: ast.expr, function: Callable[..., Any], parts: list[ast.expr], depth: int
    ) -> Expression:
        arguments = [self._convert(part, depth + 1) for part in parts]
        if function is operator.truediv and arguments[1] == 0:
            self._refuse(parts[1].col_offset, "this divides by zero. Check its numbers.")
        found = power(*arguments) if function is operator.pow else call(function, *arguments)
        return self._checked(node, found)

    def _derivative(self, node: ast.expr, inner: Expression, axes: str) -> Expression:
        def of_name(axis: str, name: str) -> Expression:
            if name in AXIS_NAMES:
                return float(name == axis)
            higher = name + axis if "_" in name else f"{name}_{axis}"
            if higher not in self.names:
                self._refuse(node.col_offset, f"this needs {higher}, past the fourth order.")
            return higher

        for axis in axes:
            if axis not in AXIS_NAMES or axis not in self.names:
                self._refuse((node.end_col_offset or 1) - 1, f"there is no axis {axis!r}.")
            inner = self._checked(node, differentiate(inner, partial(of_name, axis)))
        return inner

    def _checked(self, node: ast.expr, found: Expression) -> Expression:
        if isinstance(found, float | complex) and not cmath.isfinite(found):
            self._refuse(node.col_offset, f"this part comes to {found}. Check its numbers.")
        if isinstance(found, Call):
            operations, depth = _extent(found)
            if depth > MAX_DEPTH + 1:
                self._refuse_depth(node.col_offset)
            if operations > MAX_OPERATIONS:
                reason = f"it comes to more than {MAX_OPERATIONS:,} operations. Simplify it."
                self._refuse(node.col_offset, reason)
        return found

    def _refuse_name(self, node: ast.expr, name: str) -> NoReturn:
        known = ", ".join(sorted(self.names, key=len)[:10])
        hint = suggestion(name, [*self.names, "pi"])
        if name.lower() in ("i", "j"):
            hint = " The imaginary unit is 1j."
        self._refuse(node.col_offset, f"unknown name {name!r}.{hint} Names include {known}.")

    def _refuse_depth(self, column: int) -> NoReturn:
        self._refuse(column, f"it is nested more than {MAX_DEPTH} operations deep. Simplify it.")

    def _refuse(self, column: int, reason: str) -> NoReturn:
        place = self.places[min(column, len(self.source))]
        start = max(0, place - 50)
        raise InputError(
            f"Cannot read the {self.what}: {reason}\n"
            f"    {self.text[start : place + 25]}\n    {' ' * (place - start)}^"
        ) from None


def _extent(found: Call) -> tuple[int, int]:
    try:
        return found.extent
    except RecursionError:
        return 0, MAX_DEPTH + 2
