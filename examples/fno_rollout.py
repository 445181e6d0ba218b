"""A Fourier neural operator that keeps the mass of a 2D field over a rollout.

It learns one step of advection and diffusion on a periodic square, once as it is and once with the
projection, and is then run far past that step. Needs ``pip install neuraloperator``.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from neuralop.models import FNO
from torch import Tensor

import pinnproj_fast as pp

SPACE = (-2, -1)


def wavenumbers(size: int) -> tuple[Tensor, Tensor]:
    k = torch.fft.fftfreq(size, 1 / size)
    return k[:, None], k[None, :]


def random_fields(count: int, size: int) -> Tensor:
    kx, ky = wavenumbers(size)
    spectrum = torch.fft.fft2(torch.randn(count, 1, size, size)) * torch.exp(-(kx**2 + ky**2) / 8)
    fields = torch.fft.ifft2(spectrum).real
    return 1 + 0.3 * fields / fields.std()


def exact_step(u: Tensor) -> Tensor:
    kx, ky = wavenumbers(u.shape[-1])
    growth = -2j * math.pi * (0.03 * kx + 0.02 * ky) - 0.002 * (kx**2 + ky**2)
    return torch.fft.ifft2(torch.fft.fft2(u) * growth.exp()).real


def train(conserve: bool, size: int, steps: int) -> Callable[[Tensor], Tensor]:
    torch.manual_seed(0)
    operator = FNO((12, 12), 1, 1, hidden_channels=12, n_layers=2, positional_embedding=None)

    def step(u: Tensor) -> Tensor:
        y = u + operator(u)
        return pp.project(y, linear=pp.integrals(u, dim=SPACE)[0], dim=SPACE) if conserve else y

    optimizer = torch.optim.Adam(operator.parameters(), lr=1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        u = random_fields(16, size)
        optimizer.zero_grad()
        (step(u) - exact_step(u)).square().mean().backward()
        optimizer.step()
        schedule.step()
    return step


@torch.no_grad()
def roll_out(step: Callable[[Tensor], Tensor], u: Tensor, length: int) -> Tensor:
    """The largest relative drift of the mass, and the relative L2 error, after each step."""
    exact, mass, history = u, pp.integrals(u, dim=SPACE)[0], []
    for _ in range(length):
        u, exact = step(u), exact_step(exact)
        drift = (pp.integrals(u, dim=SPACE)[0] / mass - 1).abs().max()
        history.append([drift.item(), ((u - exact).norm() / exact.norm()).item()])
    return torch.tensor(history).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=32, help="cells along each axis")
    parser.add_argument("--steps", type=int, default=500, help="training steps")
    parser.add_argument("--rollout", type=int, default=100, help="steps of the rollout")
    parser.add_argument("--out", type=Path, default=Path("fno_rollout.png"))
    options = parser.parse_args()

    torch.manual_seed(1)
    start = random_fields(8, options.size)
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2)
    for label, conserve in (("plain", False), ("projected", True)):
        curves = roll_out(train(conserve, options.size, options.steps), start, options.rollout)
        print(f"{label}: mass drift {curves[0].max():.2e}, final error {curves[1, -1]:.2e}")
        for axes, curve in zip(panels, curves, strict=True):
            axes.semilogy(range(1, options.rollout + 1), curve, label=label)
    for axes, title in zip(
        panels, ("Relative drift of the mass", "Relative L2 error"), strict=True
    ):
        axes.set(title=title, xlabel="rollout step")
        axes.legend()
    figure.savefig(options.out, dpi=130)


if __name__ == "__main__":
    main()
