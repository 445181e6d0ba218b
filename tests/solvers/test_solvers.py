import numpy as np
import pytest
from closed_forms import EXACT
from public_files import public_file
from scipy.io import loadmat

import pinnproj_fast as pp
from pinnproj_fast.problems._builtin import RECIPES, generate
from pinnproj_fast.solvers._crank_nicolson import kdv, reaction_diffusion
from pinnproj_fast.solvers._weno import advect, wave

TIMES = np.array([0.0, 0.25, 0.5])


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def fitted_order(error_at, counts):
    return -np.polyfit(np.log(counts), np.log([error_at(n) for n in counts]), 1)[0]


def advection_error(n, dimensions, courant):
    axes = np.meshgrid(*[np.arange(n) / n] * dimensions, indexing="ij")

    def exact(t):
        return np.sin(2 * np.pi * sum((k + 1) * (x - t) for k, x in enumerate(axes)))

    found = advect(exact(0), 1.0, 1 / n, TIMES, periodic=True, courant=courant)
    return relative(found[-1], exact(TIMES[-1]))


@pytest.mark.parametrize("dimensions", [1, 2])
def test_advection_is_of_fifth_order_in_space(dimensions):
    order = fitted_order(lambda n: advection_error(n, dimensions, 0.02), [40, 56, 80])
    assert order == pytest.approx(5, abs=0.15)


@pytest.mark.parametrize("dimensions", [1, 2])
def test_advection_is_of_third_order_in_time(dimensions):
    order = fitted_order(lambda n: advection_error(n, dimensions, 0.8), [160, 240, 320])
    assert order == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(
    ("courant", "counts", "expected"), [(0.01, [20, 30, 40], 5), (0.8, [160, 320, 640], 3)]
)
def test_order_of_the_wave_solver(courant, counts, expected):
    def error(n):
        mode = np.cos(np.pi * np.linspace(0, 1, n + 1))
        found = wave(mode, 0.7, 1 / n, TIMES, courant=courant)
        return relative(found[-1], mode * np.cos(0.7 * np.pi * TIMES[-1]))

    assert fitted_order(error, counts) == pytest.approx(expected, abs=0.15)


def test_reaction_diffusion_is_of_second_order():
    def error(n):
        mode = np.cos(2 * np.pi * np.linspace(0, 1, n + 1))
        found = reaction_diffusion(mode, 0.1, 0.5, 1 / n, TIMES, longest_step=0.5 / n)
        return relative(found[-1], mode * np.exp((0.5 - 0.4 * np.pi**2) * TIMES[-1]))

    assert fitted_order(error, [32, 64, 128]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("periodic", [True, False])
def test_kdv_is_of_second_order_on_a_soliton(periodic):
    def error(n):
        x = np.linspace(-15, 15, n + 1)[: -1 if periodic else None]
        found = kdv(2 / np.cosh(x) ** 2, 6.0, 1.0, 30 / n, TIMES, periodic=periodic)
        return relative(found[-1], 2 / np.cosh(x - 4 * TIMES[-1]) ** 2)

    assert fitted_order(error, [2000, 3000, 4000]) == pytest.approx(2, abs=0.15)


def test_periodic_kdv_reproduces_the_published_solution():
    published = loadmat(public_file("raissi/KdV.mat"))
    x, t = published["x"].ravel(), published["tt"].ravel()
    found = kdv(np.cos(np.pi * x), 1.0, 0.0025, x[1] - x[0], t, periodic=True)
    assert relative(found, published["uu"].T) <= 1e-3


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("advection1d", 1e-6), ("reaction-diffusion", 1e-5), ("wave", 1e-3), ("advection2d", 1e-3)],
)
def test_data_match_the_closed_form(name, tolerance):
    solution = generate(name)
    exact = EXACT[name](solution.t, *solution.coords)
    assert np.abs(solution.u - exact).max() <= tolerance
    assert relative(solution.u, exact) <= tolerance


def test_kdv_data_match_a_doubled_refinement():
    found, finer = generate("kdv").u, generate("kdv", 2 * RECIPES["kdv"].refinement).u
    assert 0 < np.abs(found - finer).max() <= 1e-3
    assert relative(found, finer) <= 1e-3


def test_kdv_loses_through_its_walls_what_its_conditions_imply():
    u = pp.problem("kdv").reference.u
    np.testing.assert_allclose(u[[0, -1]].sum(1) / 128, [1.4937, 1.3368], atol=1e-4)
    np.testing.assert_allclose((u[[0, -1]] ** 2).sum(1) / 128, [1.1963, 0.9974], atol=1e-4)


def test_a_long_interval_is_cut_into_stable_steps():
    x = np.arange(64) / 64
    found = advect(np.sin(2 * np.pi * x), 1.0, 1 / 64, np.array([0.0, 3.0]), periodic=True)
    assert relative(found[1], found[0]) < 1e-3
