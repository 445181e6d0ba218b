"""Runs the named calls as PTX for sm_90 under two schedules, against the float64 formula.

Run as a program, since Triton's interpreter must be off.
"""

import sys

import oracle
import torch
from ptx_machine import Schedule, running_ptx

import pinnproj_fast as pp

BOTH = {"linear": 90.0, "quadratic": 9e3}


def with_a_constant_row(*shape):
    return torch.randn(shape).index_fill(0, torch.tensor([0]), 0.3)


CALLS = {
    "readme": lambda: (
        torch.randn(2, 128, 128),
        {"linear": 1.0, "quadratic": 2.0, "dim": (-2, -1), "weight": 1 / 128**2},
    ),
    "short": lambda: (torch.randn(3, 1024) + 1e4, BOTH),
    "tiny": lambda: (with_a_constant_row(9, 50), BOTH),
    "looped": lambda: (
        with_a_constant_row(2, 65, 65),
        BOTH | {"dim": (1, 2), "weight": torch.rand(65, 1), "mask": torch.rand(65, 65) > 0.2},
    ),
    "bfloat16": lambda: (torch.randn(1, 2048).bfloat16(), BOTH),
    "bounds": lambda: (torch.randn(1, 1500), {"linear": 90.0, "lower": 0}),
    "simplex": lambda: (torch.randn(70, 4), {"linear": 1.0, "lower": 0}),
    "moments": lambda: (
        torch.randn(3, 20),
        {
            "linear": [9.0, 5.0],
            "basis": torch.linspace(0, 1, 20) ** torch.arange(2)[:, None],
            "lower": 0,
        },
    ),
    "index": lambda: (torch.randn(300, 2), BOTH | {"dim": 0, "index": torch.randint(3, (300,))}),
}


def check(name):
    torch.manual_seed(0)
    u, arguments = CALLS[name]()
    exact, cotangent, found = u.double().requires_grad_(), torch.randn_like(u.requires_grad_()), []
    for schedule in (Schedule(), Schedule(is_reversed=True, resident=4)):
        with running_ptx("sm_90", schedule) as executed:
            y = pp.project(u, **arguments, backend="triton")
            found.append((y, *torch.autograd.grad(y, u, cotangent)))
        assert executed
    torch.testing.assert_close(*found, rtol=0, atol=0)
    expected = pp.project(exact, **arguments, backend="torch")
    oracle.assert_near(y, expected)
    oracle.assert_near(found[0][1], torch.autograd.grad(expected, exact, cotangent.double())[0])


if __name__ == "__main__":
    for name in sys.argv[1:] or CALLS:
        check(name)
        print(name)
