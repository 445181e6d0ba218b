"""Formulas given as text. Python's parser reads them, a whitelist checks them, and nothing runs."""

import ast
import cmath
import math
import operator
import re
import warnings
from functools import reduce
from itertools import pairwise
from typing import NoReturn

from .._errors import InputError
from ._derivative import differentiate
from ._expression import Bracket, Call, Expression, leaves_of, symbols_in
from ._operations import CALLABLE, OPERATIONS, usual_name
from ._spelling import remedy_for_call, remedy_for_name, respell, typo_of, with_products
from ._symbols import MAX_ORDER, NAME, Symbol, Vocabulary, axes_of

MAX_CHARACTERS = 4000
MAX_DEPTH = 150
MAX_TERMS = 1000
MAX_OPERATIONS = 20_000  # Once the derivatives of brackets are written out.

_LONG_SUM = 100  # A sum of more terms is regrouped.
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_ARITHMETIC_OF_ONE = {ast.USub: "neg", ast.UAdd: "pos"}
_COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_EQUALITIES = {ast.Eq: "eq", ast.NotEq: "ne"}
_LOGIC = {ast.And: "and", ast.BitAnd: "and", ast.Or: "or", ast.BitOr: "or"}
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
_WHOLE_NAME = re.compile(rf"(?<![\w.])(?!(?:and|or|not)\b){NAME.pattern}|(?<=\)_)\w+")


def require_text(text: object, what: str) -> str:
    if not isinstance(text, str):
        raise TypeError(f"The {what} must be a string, not {type(text).__name__}.")
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"The {what} has {len(text):,} characters. Shorten it to {MAX_CHARACTERS:,} or fewer."
        )
    return text


def parse(text: str, what: str, vocabulary: Vocabulary, *, equation: bool = False) -> Expression:
    """Reads a formula. In an equation, ``a = b`` stands for ``a - (b)``."""
    text = respell(require_text(text, what), vocabulary)
    equals = _EQUALS.search(text) if equation else None
    sides = [(0, equals.start()), (equals.end(), len(text))] if equals else [(0, len(text))]
    found = tuple(_Reader(text, what, vocabulary, *side).read(equation) for side in sides)
    return Call(operator.sub, found) if equals else found[0]


def _terms(node: ast.expr) -> list[tuple[str, ast.expr]]:
    """The terms of a sum, each with the operation that gives it its sign."""
    found = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        found.append(("pos" if isinstance(node.op, ast.Add) else "neg", node.right))
        node = node.left
    return [("pos", node), *reversed(found)]


class _Reader:
    def __init__(self, text: str, what: str, vocabulary: Vocabulary, start: int, end: int) -> None:
        self.text, self.what, self.vocabulary = text, what, vocabulary
        start = end - len(text[start:end].lstrip())
        # ^ becomes ** before parsing, to bind as tightly. `places` leads back to the user's text.
        self.source = text[start:end].replace("^", "**")
        self.places = [i for i in range(start, end) for _ in range(1 + (text[i] == "^"))] + [end]

    def read(self, is_equation: bool) -> Expression:
        # Python sees every name as nnn, so that `lambda` and Greek letters are names like any.
        shown = _WHOLE_NAME.sub(lambda name: "n" * len(name[0]), self.source)
        for column, character in enumerate(shown):
            if character in "∇∂":
                laplacian = remedy_for_call("laplacian", [], self.vocabulary)
                self._refuse(column, f"derivatives are subscripts, as in u_t. For ∇²u: {laplacian}")
            if not re.fullmatch(r"[A-Za-z0-9 _+\-*/().,<>=!&|~]", character):
                self._refuse(column, f"{character!r} is not allowed here. Use + - * / ^ and ( ).")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                # Python has no (…)_x, so it is shown the attribute (…).x instead.
                tree = ast.parse(shown.replace(")_n", ").n"), mode="eval").body
        except SyntaxError as error:
            column = error.offset - 1 if error.offset else len(self.source)
            remedy = "Check the brackets, and write products with *."
            if (typed := with_products(self.text)) != self.text:
                remedy = f"Write products with *: type {typed.strip()!r}."
            self._refuse(column, f"{error.msg.partition('.')[0]}. {remedy}")
        except (RecursionError, MemoryError):
            self._refuse_depth(0)
        if is_equation and isinstance(tree, ast.Compare):
            self._refuse(0, "this compares its sides. Write an equation with a single =.")
        return self._convert(tree, 0)

    def _convert(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            self._refuse_depth(node.col_offset)
        match node:
            case ast.Constant(value=int() | float() as number):
                return self._checked(node, float(number) if number < 1e308 else math.inf)
            case ast.Constant(value=complex() as imaginary):
                return self._checked(node, imaginary or 0.0)
            case ast.Name():
                return self._name(node)
            case ast.BinOp(op=ast.Add() | ast.Sub()) if len(terms := _terms(node)) > _LONG_SUM:
                return self._long_sum(node, terms, depth)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return self._apply(node, _ARITHMETIC[type(op)], [left, right], depth)
            case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC_OF_ONE:
                return self._apply(node, _ARITHMETIC_OF_ONE[type(op)], [operand], depth)
            case ast.Call(ast.Name(), arguments, []):
                return self._call(node, self._typed(node.func), arguments, depth)
            case ast.Attribute(inner, letters) if self._typed(node)[: -len(letters)].endswith(")_"):
                return self._derivative(node, inner, self._typed(node)[-len(letters) :], depth)
            case (
                ast.Compare()
                | ast.BoolOp()
                | ast.UnaryOp()
                | ast.BinOp(op=ast.BitAnd() | ast.BitOr())
            ):
                return self._condition(node, depth)
            case ast.Call(ast.Constant() | ast.BinOp() | ast.Call() | ast.Attribute()):
                if (typed := with_products(self.text)) != self.text:
                    self._refuse(node.col_offset, f"write products with *: type {typed.strip()!r}.")
        self._refuse(node.col_offset, "only numbers, names, arithmetic and functions are allowed.")

    def _long_sum(
        self, node: ast.expr, terms: list[tuple[str, ast.expr]], depth: int
    ) -> Expression:
        """The terms are added in pairs, since each addition in a row would count as a level."""
        if len(terms) > MAX_TERMS:
            self._refuse(node.col_offset, f"this sum has over {MAX_TERMS:,} terms. Shorten it.")
        parts = [self._apply(term, sign, [term], depth) for sign, term in terms]
        while len(parts) > 1:
            pairs = (parts[k : k + 2] for k in range(0, len(parts), 2))
            parts = [self._build(node, "add", pair) if pair[1:] else pair[0] for pair in pairs]
        return parts[0]

    def _condition(self, node: ast.expr, depth: int) -> Expression:
        """One where it holds, and otherwise zero."""
        if depth > MAX_DEPTH:
            self._refuse_depth(node.col_offset)
        tests = _COMPARISONS | _EQUALITIES
        match node:
            case ast.Compare(left, ops, others) if all(type(op) in tests for op in ops):
                pairs = zip(ops, pairwise([left, *others]), strict=True)
                name = "and"
                parts = [self._apply(node, tests[type(op)], [*pair], depth) for op, pair in pairs]
            case ast.BoolOp(op, values):
                name, parts = _LOGIC[type(op)], [self._condition(x, depth + 1) for x in values]
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as sign, right):
                name = _LOGIC[type(sign)]
                parts = [self._condition(part, depth + 1) for part in (left, right)]
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return self._build(node, "not", [self._condition(operand, depth + 1)])
            case _:
                self._refuse(
                    node.col_offset,
                    "this must be a comparison. Bracket each one, as in (x > 0) & (x < 1).",
                )
        return reduce(lambda a, b: self._build(node, name, [a, b]), parts)

    def _name(self, node: ast.expr) -> Expression:
        name = self._typed(node)
        found = self.vocabulary.meaning(name) if NAME.fullmatch(name) else None
        varying, orders = self.vocabulary.symbol(name)
        if found is None and self._axes_of(varying):
            found = self.vocabulary.constants[varying]
            for axis in axes_of(orders):
                found = self._checked(node, differentiate(found, self.vocabulary.axes, axis))
        if found is None:
            remedy = remedy_for_name(name, self.text, self.vocabulary)
            self._refuse(node.col_offset, f"unknown name {name!r}. {remedy}")
        return self._checked(node, found)

    def _axes_of(self, name: str) -> list[str]:
        """Those on which the name depends, if it is an unknown function."""
        leaves = leaves_of(self.vocabulary.constants.get(name, 0.0))
        return [axis for axis in self.vocabulary.axes if axis in leaves]

    def _call(self, node: ast.expr, name: str, parts: list[ast.expr], depth: int) -> Expression:
        if axes := self._axes_of(name):
            if sorted(map(self._typed, parts)) != sorted(axes):
                typed = f"{name}({', '.join(axes)})"
                self._refuse(node.col_offset, f"type {typed!r} or {name!r}. For a product, add *.")
            return self.vocabulary.constants[name]
        if (usual := usual_name(name)) not in CALLABLE:
            remedy = remedy_for_call(name, list(map(self._typed, parts)), self.vocabulary)
            if remedy is None and (typo := typo_of(name, CALLABLE)):
                remedy = f"Did you mean {typo!r}?"
            remedy = remedy or f"For a product, add *. The functions are {', '.join(CALLABLE)}."
            self._refuse(node.col_offset, f"{name!r} is not a function. {remedy}")
        _, least, most = CALLABLE[usual]
        if not least <= len(parts) <= most:
            count = least if least == most else f"{least} to {most}"
            self._refuse(node.col_offset, f"{name} takes {count} arguments, not {len(parts)}.")
        if usual != "where":
            return self._apply(node, usual, parts, depth)
        branches = [self._convert(part, depth + 1) for part in parts[1:]]
        return self._build(node, usual, [self._condition(parts[0], depth + 1), *branches])

    def _apply(self, node: ast.expr, name: str, parts: list[ast.expr], depth: int) -> Expression:
        arguments = [self._convert(part, depth + 1) for part in parts]
        if name == "div" and arguments[1] == 0:
            self._refuse(parts[1].col_offset, "this divides by zero. Check its numbers.")
        return self._build(node, name, arguments)

    def _build(self, node: ast.expr, name: str, arguments: list[Expression]) -> Expression:
        try:
            return self._checked(node, OPERATIONS[name].build(*arguments))
        except TypeError as error:  # A complex number where only a real one will do.
            self._refuse(node.col_offset, f"{error}.")

    def _derivative(self, node: ast.expr, part: ast.expr, letters: str, depth: int) -> Expression:
        axes, found, text = self.vocabulary.axes, self._convert(part, depth + 1), self._typed(part)
        orders = self.vocabulary.orders(letters)
        if orders is None or sum(orders) > MAX_ORDER:
            reason = f"{letters!r} must name up to {MAX_ORDER} of the axes {', '.join(axes)}."
            self._refuse((node.end_col_offset or 1) - 1, reason)
        for axis in axes_of(orders):
            slope = self._checked(node, differentiate(found, axes, axis))
            is_call = isinstance(found, Call)
            found = Call(Bracket(found, axis, text), (slope,)) if is_call else slope
            text = f"({text})_{axes[axis]}"
        return self._checked(node, found)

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
        for symbol in symbols_in(found):
            self._check_order(node, symbol)
        return found

    def _check_order(self, node: ast.expr, symbol: Symbol) -> None:
        if sum(symbol.derivative) > MAX_ORDER:
            self._refuse(
                node.col_offset,
                f"this needs {self.vocabulary.spelling(symbol)}, past the fourth order. Make a "
                "lower derivative a field, with an equation of its own.",
            )

    def _typed(self, node: ast.expr) -> str:
        end = node.end_col_offset or 0
        return self.text[self.places[node.col_offset] : self.places[end]]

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
