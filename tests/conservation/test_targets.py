import numpy as np
import pytest
import torch

import pinnproj_fast as pp
from pinnproj_fast.conservation._constraints import known_targets
from pinnproj_fast.conservation._targets import fit_target
from pinnproj_fast.problems._problem import definition_of


@pytest.mark.parametrize(
    ("name", "constant"),
    [
        ("advection1d", [True, True]),
        ("advection2d", [False, False]),
        ("wave", [True, False]),
        ("kdv", [False, False]),
        ("reaction-diffusion", [False, False]),
    ],
)
def test_only_noise_is_averaged_away(name, constant):
    problem = definition_of(pp.problem(name))
    targets = [known_targets(problem, ("u", k), "smooth")[k] for k in ("linear", "quadratic")]
    assert [target.is_constant for target in targets] == constant


def test_the_precise_target_follows_detail_but_not_noise():
    frames, t = np.linspace(0, 1, 200), torch.linspace(0, 1, 333, dtype=torch.float64)
    detailed = fit_target(frames, np.tanh(20 * (frames - 0.5)), 1.0, "precise")
    torch.testing.assert_close(detailed(t), (20 * (t - 0.5)).tanh(), rtol=0, atol=1e-8)
    noisy = frames + 1e-6 * np.random.default_rng(0).standard_normal(200)
    assert (fit_target(frames, noisy, 1.0, "precise")(t, 1) - 1).abs().max() < 1e-5


def test_the_smooth_target_has_the_derivatives_of_the_true_curve():
    frames, t = np.linspace(0, 2, 100), torch.linspace(0, 2, 333, dtype=torch.float64)
    noise = 1e-6 * np.random.default_rng(0).standard_normal(100)
    target = fit_target(frames, np.exp(frames / 2) + noise, 1.0, "smooth")
    for order, tolerance in enumerate([1e-5, 1e-4, 1e-3]):
        torch.testing.assert_close(
            target(t, order), (t / 2).exp() / 2**order, rtol=0, atol=tolerance
        )


def test_the_papers_rule_follows_the_nearest_frames_slope():
    frames = np.arange(5.0)
    target, t = fit_target(frames, frames**2, 1.0, "nearest"), torch.tensor([0.25, 1.75, 4.0])
    assert target(t).tolist() == pytest.approx([0, 3, 16])
    assert target(t, 1).tolist() == pytest.approx([0, 4, 8])
