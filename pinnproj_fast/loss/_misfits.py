"""The terms that a fit adds: its misfits, the seams between its windows, and its smoothness."""

import numpy as np
import torch

from ..equations import Equation, Symbol
from ..grids import Array, Fields
from ..problems import Definition
from ._objective import Objective
from ._points import draw_at_start, even_runs
from ._terms import EquationTerm


def observed_term(
    problem: Definition, field: str, points: Array, values: np.ndarray, noise: Array, weight: float
) -> EquationTerm:
    """The misfit of one field, which adds ``weight`` · χ². Every step sees all of its points."""
    names = problem.equation.vocabulary
    size = float(noise.mean())
    return EquationTerm(
        name=f"observed {field}",
        role="observed",
        points=torch.tensor(points),
        weight=weight,
        equation=Equation([names.plain(field)], names),
        sizes=(size,),
        values=torch.tensor(Fields((field,), problem.fields.is_complex).split(values)),
        local_weights=torch.tensor((size / noise) ** 2),
    )


def seam_terms(
    problem: Definition, objective: Objective, length: float, count: int, weight: float, seed: int
) -> tuple[EquationTerm, ...]:
    """The state at both ends of a window. All windows of a fit must give the same arguments.

    A rate's size is that in a window of this ``length``, so both sides of a seam agree on it.
    """
    ansatz = objective.ansatz
    sets = objective.pde.sets
    points = draw_at_start(problem, sets * count, sets, np.random.default_rng(seed))
    equation = Equation(problem.starts, problem.equation.vocabulary)
    span = ansatz.network.spans[0]
    usual = problem.during((problem.time[0], problem.time[0] + length))
    sizes = ansatz.scales.during(usual, {}).of_residuals(equation, torch.tensor(points))
    return tuple(
        EquationTerm(
            name="seam",
            role="seam",
            points=torch.tensor(np.column_stack([np.full(len(points), t), points[:, 1:]])),
            weight=weight / len(points),
            sets=sets,
            equation=equation,
            sizes=sizes,
            local_weights=objective.spread.weights_in_space(points),
        ).with_targets(ansatz)
        for t in span
    )


def roughness_terms(
    problem: Definition, objective: Objective, count: int, seed: int
) -> list[EquationTerm]:
    """Third derivatives in space, on each face of a window that no condition or seam holds.

    A ripple there fades before it meets most observations, so it would grow to fit a few.
    """
    ansatz = objective.ansatz
    sets = objective.pde.sets
    rng = np.random.default_rng(seed)
    span = ansatz.network.spans[0]
    window = problem.during(span)
    names = problem.equation.vocabulary
    terms = []
    faces: list[tuple[int, float, list[Symbol]]] = []
    if span[0] == problem.time[0] and problem.open_starts:
        faces.append((0, span[0], sorted(problem.open_starts)))
    for side in (side for side in problem.boundary.walls if not problem.boundary.on(side)):
        place = problem.spans[side.axis][side.end]
        faces.append((side.axis, place, list(map(names.plain, problem.evolving))))
    for axis, place, symbols in faces:
        points = window.features.place(even_runs(sets * count, len(problem.spans), rng))
        points[:, axis] = place
        along = [axis] if axis else range(1, len(problem.spans))
        equation = Equation([u.along(k, 3) for u in symbols for k in along], names)
        sizes = ansatz.scales.of_residuals(equation, at := torch.tensor(points))
        term = EquationTerm(
            name="roughness",
            role="observed",
            points=at,
            weight=1 / len(at),
            sets=sets,
            equation=equation,
            sizes=sizes,
        )
        terms.append(term.with_targets(ansatz))
    return terms
