from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

THREADED: bool
MAX_WIDTH: int
OPS: frozenset[str]

def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...

class Points:
    def __init__(
        self, inputs: np.ndarray, chains: Sequence[tuple[int, float]], merged: bool
    ) -> None: ...

class Term:
    def __init__(
        self,
        points: Points | None,
        tape: Sequence[tuple[str, int, int, float]],
        columns: np.ndarray,
        times: np.ndarray,
        results: Sequence[int] = (),
    ) -> None: ...

class Nodes:
    def __init__(self, points: Points, weights: Array, to_series: Array) -> None: ...

class Network:
    def __init__(self, widths: Sequence[int], is_double: bool, is_sine: bool = False) -> None: ...
    def residuals(
        self,
        parameters: Array,
        terms: Sequence[Term],
        rows: Sequence[tuple[int, int]],
        nodes: Nodes | None,
        out: np.ndarray,
        jacobian: np.ndarray | None,
        curves: Sequence[int],
        threads: int,
    ) -> Array: ...
    def forward(self, parameters: Array, points: Points, threads: int) -> np.ndarray: ...
    def backward(
        self,
        parameters: Array,
        points: Points,
        cotangents: np.ndarray,
        by_inputs: np.ndarray | None,
        threads: int,
    ) -> Array: ...
    def loss(
        self, parameters: Array, terms: Sequence[Term], nodes: Nodes | None, threads: int
    ) -> tuple[float, Array]: ...

def apply_lbfgs(
    pairs: Array, curvatures: Array, count: int, newest: int, scale: float, vector: Array
) -> Array: ...
def apply_symmetric(
    tiles: Array, scale: float, factors: Array | None, vector: Array, threads: int
) -> Array: ...

View = tuple[int, int, Sequence[int]] | None

class GeneralLaunch:
    def __init__(
        self,
        goal: int,
        shape: Sequence[int],
        spatial: Sequence[int],
        operands: Sequence[View],
        functions: int,
        is_uniform: bool,
        scales: bool,
        tolerance: float,
    ) -> None: ...
    def run(self, threads: int) -> bool: ...
    def repeat(
        self,
        slots: Sequence[int],
        given: Sequence[float | None],
        cotangent: int,
        out: int,
        threads: int,
    ) -> bool: ...

def run_projection(
    task: int,
    shape: Sequence[int],
    spatial: Sequence[int],
    is_complex: bool,
    field: View,
    cotangent: View,
    out: View,
    weight: View,
    mask: View,
    unit_weight: float,
    has_linear: bool,
    has_quadratic: bool,
    scales: bool,
    checks_first: bool,
    bypasses_cache: bool,
    tolerance: float,
    linear: int,
    quadratic: int,
    states: int,
    threads: int,
) -> tuple[bool, bool]: ...
def run_clipped(
    task: int,
    is_double: bool,
    half: int,
    rows: int,
    cells: int,
    field: int,
    cotangent: int,
    weight: tuple[int, int, bool],
    lower: tuple[int, int, bool],
    upper: tuple[int, int, bool],
    maps: int,
    out: int,
    index: int,
    segments: int,
    is_transposed: bool,
    threads: int,
) -> bool: ...

class ProjectionRecord:
    def arrays(self) -> tuple[Array | None, Array | None, Array]: ...

class ContiguousProjection:
    def __init__(self, shape: Sequence[int], spatial: Sequence[int], storage: int) -> None: ...
    def forward(
        self,
        field: int,
        out: int,
        linear: float | tuple[int, bool] | None,
        quadratic: float | tuple[int, bool] | None,
        weight: float,
        scales: bool,
        tolerance: float,
        threads: int,
    ) -> ProjectionRecord | None: ...
    def backward(
        self, field: int, cotangent: int, out: int, record: ProjectionRecord, threads: int
    ) -> None: ...

def advise_huge_pages(address: int, size: int) -> None: ...
