"""Trains a 3D convolutional model of a drifting tracer in bfloat16, and exports it.

The projection returns float32, so that the mass does not depend on the network's precision.
"""

import argparse

import torch
from torch import Tensor, nn

import pinnproj_fast as pp

SIDE, SPACE = 16, (2, 3, 4)
AXES = torch.meshgrid(*[torch.fft.fftfreq(SIDE, 1 / SIDE)] * 3, indexing="ij")
SQUARES = AXES[0] ** 2 + AXES[1] ** 2 + AXES[2] ** 2


def filtered(field: Tensor, factors: Tensor) -> Tensor:
    return torch.fft.ifftn(factors * torch.fft.fftn(field, dim=SPACE), dim=SPACE).real


def clouds(count: int) -> Tensor:
    return (8 * filtered(torch.randn(count, 1, SIDE, SIDE, SIDE), (-SQUARES / 5).exp())).exp()


def advance(tracer: Tensor, steps: int = 1) -> Tensor:
    """The exact drift and diffusion."""
    return filtered(tracer, (steps * (-0.002 * SQUARES - 0.1j * (AXES[0] + 2 * AXES[2]))).exp())


class Stepper(nn.Module):
    def __init__(self, is_projected: bool) -> None:
        super().__init__()
        first = nn.Conv3d(1, 8, 3, padding=1, padding_mode="circular")
        self.change = nn.Sequential(first, nn.GELU(), nn.Conv3d(8, 1, 1))
        self.projection = (
            pp.Projection(SPACE, lower=0, dtype=torch.float32) if is_projected else None
        )

    def forward(self, tracer: Tensor) -> Tensor:
        moved = tracer + self.change(tracer - 1)
        if self.projection is None:
            return moved
        return self.projection(moved, pp.integrals(tracer, dim=SPACE)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    steps = parser.parse_args().steps
    for label in ("plain", "projected"):
        torch.manual_seed(0)
        start, model = clouds(8), Stepper(label == "projected")
        optimizer = torch.optim.Adam(model.parameters(), 1e-2)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for _ in range(steps):
            tracer = clouds(4)
            with torch.autocast("cpu", torch.bfloat16):
                found = model(tracer)
            optimizer.zero_grad()
            (found - advance(tracer)).square().mean().backward()
            optimizer.step()
            schedule.step()
        program, tracer = torch.export.export(model.eval(), (start,)).module(), start
        with torch.no_grad():
            for _ in range(30):
                tracer = program(tracer)
        drift = (tracer.double().sum(SPACE) / start.double().sum(SPACE) - 1).abs().max()
        truth = advance(start, 30)
        print(
            f"{label}: mass drift {drift:.1e}, error {(tracer - truth).norm() / truth.norm():.3f}"
        )


if __name__ == "__main__":
    main()
