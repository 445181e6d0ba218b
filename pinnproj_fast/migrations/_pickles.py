"""The states of pickled public objects.

A problem or a result without a ``format_version`` has version 1, in which it was pickled with all
its private attributes. The other classes have only ever gained attributes.
"""

from typing import Any

from ._versions import require_version

PICKLE_VERSION = 2

State = dict[str, Any]

_PUBLIC_PARTS = ("pde", "time", "fields", "name", "boundary", "reference")


def upgrade_pickled_problem(state: State) -> State:
    if require_version("This pickle", state.get("format_version", 1), PICKLE_VERSION) > 1:
        return state
    observations = state.get("_observations")
    initial, velocity = state.get("_given", (None, None))
    # A problem from a solution or from Python functions kept only its values on the cells.
    is_on_cells = initial is None and observations is None
    if is_on_cells:
        names = state["fields"]
        frames = state["_initial"] if len(names) > 1 else state["_initial"][..., None]
        initial = {field: {"values": frames[..., k]} for k, field in enumerate(names)}
        velocity = {field: {"values": frame} for field, frame in state["_velocities"].items()}
    statement = {
        **{name: state[name] for name in _PUBLIC_PARTS},
        "domain": state["domain"],
        "initial": initial,
        "initial_velocity": velocity,
        "constants": state.get("_named_constants") or state.get("constants"),
        "weight": state.get("weight"),
        "cells": state["_grid"].shape,
        "observations": observations,
        "finds_features": not is_on_cells,
        **({"unknowns": state["_unknowns"]} if "_unknowns" in state else {}),
    }
    added = {x: value for x, value in state.items() if x not in statement and x[0] != "_"}
    return {"statement": statement, "added": added}


def upgrade_pickled_result(state: State) -> State:
    if require_version("This pickle", state.pop("format_version", 1), PICKLE_VERSION) > 1:
        return state
    state = state | {"_sizes_by_values": False}
    if (loss := state.pop("_loss", None)) is None:
        return state | {"_windows": [(vars(window), x) for window, x in state["_windows"]]}
    # The first release had one window, and pickled its whole loss.
    pde = loss.terms[0]
    settings = state["_settings"]
    window = {"span": state["_problem"].time, "seed": state["metrics"]["seed"]}
    adaptations = {
        "nodes": [settings.time_nodes, settings.space_nodes],
        "is_deferred": False,
        "points": pde.points.numpy(),
        "importance": None if pde.emphasis is None else pde.emphasis.numpy(),
    }
    return state | {"_curves": loss.targets, "_windows": [(window, adaptations)]}


def upgrade_pickled_model(state: State) -> State:
    verdict = dict.fromkeys(("status", "verdict", "checked_error"))
    return {"_earlier": (), "_end": None, "_estimates": (), "_error_map": None, **verdict} | state


def upgrade_pickled_solution(state: State) -> State:
    return {"_element": None, "_weight_doubt": None} | state


def upgrade_pickled_layer(state: State) -> State:
    later = "lower", "upper", "group", "result_dtype", "block", "along", "basis"
    choices = {"correction": "shift", "gradient": "exact", "infeasible": "raise"}
    held = state["_parameters"].keys() | state["_buffers"].keys()
    return choices | {x: None for x in later if x not in held} | state
