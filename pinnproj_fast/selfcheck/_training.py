"""Checks of training, and the time of its step."""

import math
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import torch

from ..models import load_model
from ..problems import Problem
from ..training import train
from ._workers import Job


def training_checks(device: torch.device) -> dict[str, Job]:
    return {"training, and resuming it": partial(_check_training, str(device))}


def _check_training(device: str) -> None:
    problem = Problem("u_t = 0.1*u_xx", {"x": (0, 1)}, (0, 1), "1 + cos(pi*x)", "neumann", cells=64)
    options: dict[str, Any] = {"tolerance": 1e-4, "device": device}
    with TemporaryDirectory() as folder:
        stopped = train(problem, **options, out=folder, max_evaluations=5)
        resumed = train(problem, **options, out=folder, resume=True, max_evaluations=2000)
        model = load_model(folder)
    if not stopped.metrics["evaluations"] < resumed.metrics["evaluations"]:
        raise AssertionError("The resumed run did not go on.")
    t, x = torch.linspace(0, 1, 11).double()[:, None], (torch.arange(64).double() + 0.5) / 64
    u, exact = model(t, x).detach(), 1 + torch.exp(-0.1 * math.pi**2 * t) * torch.cos(math.pi * x)
    error, drift = (u - exact).abs().max().item(), (u.mean(1) - 1).abs().max().item()
    if not (error < 1e-3 and drift < 1e-10):
        raise AssertionError(
            f"The solution is off by {error:.1e}, and its integral by {drift:.1e}."
        )


def time_a_step(device: torch.device) -> dict[str, Any]:
    """A projected step on the fastest engine, against a plain PINN's in eager torch."""
    equation = "u_t + u*u_x + 0.0025*u_xxx"
    problem = Problem(equation, {"x": (0, 2)}, (0, 1), "1 + cos(pi*x)", "periodic")
    ours, eager = (
        train(
            problem,
            method,
            preset="paper",
            engine=engine,
            device=str(device),
            max_evaluations=count,
        ).metrics
        for method, engine, count in (("proj", "auto", 100), ("pinn", "reference", 20))
    )
    step, eager_step = (run["seconds"] / run["evaluations"] for run in (ours, eager))
    return {"engine": ours["engine"], "ms": 1e3 * step, "faster than eager": eager_step / step}
