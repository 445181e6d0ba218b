"""A problem's statement as the plain values that a pickle holds."""

import pickle
from collections.abc import Mapping
from typing import Any

from ..equations import flattened, is_opaque, unflattened
from ._definition import Definition
from ._initial import Settled
from ._statement import Statement

_ORDERS = {"initial": 0, "initial_velocity": 1}  # In time.


def packed(statement: Statement, problem: Definition) -> dict[str, Any]:
    """The cells are fixed, so that a later release which would choose others keeps these."""
    state = vars(statement) | {"cells": problem.grid.shape}
    for part, order in _ORDERS.items():
        given = state[part]
        # One function serves each field that needs one.
        if callable(given) or isinstance(given, Settled):
            given = {u.field: given for u in problem.starts if u.derivative[0] == order}
        if isinstance(given, Mapping):
            state[part] = {field: _packed(x, field, order, problem) for field, x in given.items()}
    return state


def unpacked(state: Mapping[str, Any]) -> Statement:
    parts = dict(state)
    for part in _ORDERS:
        if isinstance(parts[part], Mapping):
            parts[part] = {field: _unpacked(given) for field, given in parts[part].items()}
    return Statement(**parts)


def _packed(given: Any, field: str, order: int, problem: Definition) -> Any:
    """A lambda cannot be pickled, so its formula or its values take its place where they can."""
    if not (callable(given) or isinstance(given, Settled)):
        return given
    formula = problem.formulas.get(problem.equation.vocabulary.plain(field).along(0, order))
    if formula is not None and not is_opaque(formula):
        return {"formula": flattened(formula)}
    if formula is not None:
        try:
            pickle.dumps(given)
            return given
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            if not problem.is_pinned:
                raise pickle.PicklingError(
                    f"The initial function of {field} cannot be pickled, and its values on the "
                    "cells would lose its finer detail. Define it at the top level of a module, or "
                    "type it as a formula. Result.save stores a run without it."
                ) from error
    frames = problem.velocities if order else dict(problem.fields.each(problem.initial))
    return {"values": frames[field]}


def _unpacked(given: Any) -> Any:
    if not isinstance(given, Mapping):
        return given
    return Settled(unflattened(given["formula"]) if "formula" in given else given["values"])
