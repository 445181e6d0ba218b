"""The reference solvers against the same schemes in NumPy, once Numba has compiled them."""

from unittest.mock import patch

import numpy as np
import numpy_solvers
import pytest

from pinnproj_fast.problems import RECIPES, solve_frames
from pinnproj_fast.solvers import _crank_nicolson, _weno


@pytest.mark.parametrize("name", RECIPES)
def test_against_numpy(race, report, name):
    refinement = RECIPES[name].refinement if RECIPES[name].dimensions == 1 else 2

    def with_numba():
        return solve_frames.__wrapped__(name, refinement)  # Past the cache.

    @patch.object(_weno, "_advance", numpy_solvers.advance_weno)
    @patch.object(_crank_nicolson, "_integrate", numpy_solvers.integrate_crank_nicolson)
    def with_numpy():
        return with_numba()

    np.testing.assert_allclose(with_numba(), with_numpy(), rtol=0, atol=1e-6)
    seconds, ratios = race(with_numba, 3, numpy=with_numpy)
    row = f"`{name}`, refinement {refinement}"
    report("solvers", row, "Time", 1e3 * seconds, "ms")
    report("solvers", row, "Faster than NumPy", ratios["numpy"], "×", "> 1")
