import warnings

import numpy as np
import pytest

import pinnproj_fast as pp
from pinnproj_fast.conservation._laws import conserved_integrals
from pinnproj_fast.problems._problem import definition_of

QUICK = {"collocation_points": 400, "data_points": 128, "hidden_layers": 3, "max_evaluations": 500}
CIRCLE, UNIT = {"x": (0, 2 * np.pi)}, {"x": (0, 1)}


@pytest.mark.parametrize(
    ("pde", "boundary", "expected"),
    [
        ("u_t + 6*u*u_x + u_xxx", "periodic", "linear quadratic"),
        ("u_t + u*u_x = 0.01*u_xx", "periodic", "linear"),
        ("u_t = u_xx", "neumann", "linear"),
        ("u_t = u_xx", "neumann=1", ""),
        ("u_t = u_xx", "dirichlet", ""),
        ("u_t + u_x", "free", ""),
        ("u_t = u_xx + 1e-6*u", "periodic", ""),
        ("u_t = u_xx + 5*(u - u^3)", "periodic", ""),
        ("u_t + (sin(x)*u)_x", "periodic", "linear"),
        ("u_t + sin(x)*u_x", "periodic", ""),
        ("1j*u_t + 0.5*u_xx + abs(u)^2*u", "periodic", "quadratic"),
        ("1j*u_t + 0.5*u_xx = x^2*u", "dirichlet", "quadratic"),
    ],
)
def test_only_what_is_conserved_is_chosen(pde, boundary, expected):
    problem = pp.Problem(pde, CIRCLE, (0, 1), "sin(x)", boundary)
    assert [
        integral for _, integral in conserved_integrals(definition_of(problem))
    ] == expected.split()


def test_with_nothing_conserved_nothing_is_enforced():
    problem = pp.Problem("u_t = u_xx", UNIT, (0, 1), "sin(pi*x)", "dirichlet")
    with pytest.warns(RuntimeWarning, match="none is enforced"):
        assert pp.train(problem, max_evaluations=5).metrics["conserve"] is None


def test_a_constant_field_has_no_quadratic_projection():
    problem = pp.Problem("u_t = u_xx", UNIT, (0, 1), "2", "neumann")
    with pytest.raises(pp.InputError, match="constant field"):
        pp.train(problem, conserve="both")


@pytest.mark.parametrize(
    ("pde", "boundary", "choice", "warning"),
    [
        ("u_t = 0.1*u_xx + 0.5*u", "neumann", {"linear": "0.5*exp(0.5*t)"}, None),
        ("u_t = 0.1*u_xx + 0.5*u", "neumann", {"conserve": "linear"}, "balance of ∫u:"),
        ("u_t = 0.1*u_xx + 0.5*u", "neumann", {"linear": "exp(0.5*t)"}, "∫u contradicts the init"),
        ("u_t = 0.1*u_xx", "periodic", {"conserve": "both"}, "balance of ∫u²"),
        ("u_t = 0.1*u_xx", "dirichlet", {"conserve": "linear"}, "balance of ∫u:"),
    ],
)
def test_a_forced_integral_is_checked_against_the_balance(pde, boundary, choice, warning):
    problem = pp.Problem(pde, UNIT, (0, 1), "sin(pi*x)^2", boundary)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pp.train(problem, **choice, **QUICK | {"max_evaluations": 200})
    messages = [str(found.message) for found in caught]
    assert messages == result.metrics["warnings"]
    if warning is None:
        assert not messages
    else:  # A problem without a solution may overfit too.
        assert [warning in message for message in messages if "overfits" not in message] == [True]
