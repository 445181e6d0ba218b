"""``torch.optim.LBFGS`` as a user would call it, under the same limits and stop reasons."""

import math
import sys
from collections.abc import Callable

import torch

from ._search import Search, Stop


def minimize_with_torch(
    search: Search, history: int, dtype: torch.dtype, after_evaluation: Callable[[], object]
) -> None:
    point = torch.tensor(search.best.point, dtype=dtype, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [point],
        max_iter=sys.maxsize,
        max_eval=sys.maxsize,
        tolerance_grad=0,
        history_size=history,
        line_search_fn="strong_wolfe",
    )

    def closure() -> float:
        sample = search.evaluate(point.detach().numpy().astype(float))
        if sample.value == math.inf:
            raise Stop("not_finite")  # torch's line search cannot back off from it.
        after_evaluation()
        search.check_gradient(search.best)
        point.grad = torch.tensor(sample.gradient, dtype=dtype)
        return sample.value

    with search.running():
        optimizer.step(closure)
        raise Stop("no_progress")
