from collections.abc import Sequence
from enum import Enum

import numpy as np
from numpy.typing import NDArray

THREADED: bool
MAX_WIDTH: int

def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...

class Op(Enum):
    output = 0

class Points:
    def __init__(
        self, inputs: np.ndarray, chains: Sequence[tuple[int, float]], merged: bool
    ) -> None: ...

class Term:
    def __init__(
        self,
        points: Points | None,
        tape: Sequence[tuple[Op, int, int, float]],
        columns: np.ndarray,
        times: np.ndarray,
    ) -> None: ...

class Network:
    def __init__(self, widths: Sequence[int], is_double: bool) -> None: ...
    def forward(
        self, parameters: np.ndarray, points: Points, keep: bool, threads: int
    ) -> np.ndarray: ...
    def backward(
        self, parameters: np.ndarray, points: Points, cotangents: np.ndarray, threads: int
    ) -> NDArray[np.float64]: ...
    def loss(
        self, parameters: np.ndarray, terms: Sequence[Term], curves: np.ndarray, threads: int
    ) -> tuple[float, NDArray[np.float64], NDArray[np.float64]]: ...
