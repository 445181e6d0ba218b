"""Trains a network to downscale rain fourfold, with and without exact block means."""

import argparse
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate

import pinnproj_fast as pp

SIDE, FACTOR = 32, 4


def rain(count: int) -> Tensor:
    """Smooth random showers, with about half of the cells dry."""
    waves = torch.fft.fftfreq(SIDE)[:, None] ** 2 + torch.fft.rfftfreq(SIDE) ** 2
    spectrum = torch.fft.rfft2(torch.randn(count, 1, SIDE, SIDE)) * (-60 * waves).exp()
    return (6 * torch.fft.irfft2(spectrum)).relu() ** 2


class Downscaler(nn.Module):
    def __init__(self, is_projected: bool) -> None:
        super().__init__()
        widths, layers = (1, 32, 32, FACTOR**2), []
        for before, after in pairwise(widths):
            layers += [nn.Conv2d(before, after, 3, padding=1, padding_mode="circular"), nn.GELU()]
        self.detail = nn.Sequential(*layers[:-1], nn.PixelShuffle(FACTOR))
        means = pp.Projection((-2, -1), 1 / FACTOR**2, block=FACTOR, lower=0, gradient="through")
        self.projection = means if is_projected else None

    def forward(self, coarse: Tensor) -> Tensor:
        fine = interpolate(coarse, scale_factor=FACTOR) + self.detail(coarse.sqrt())
        return fine if self.projection is None else self.projection(fine, coarse)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    steps = parser.parse_args().steps
    for label in ("plain", "projected"):
        torch.manual_seed(0)
        truth, model = rain(256), Downscaler(label == "projected")
        optimizer = torch.optim.Adam(model.parameters(), 3e-3)
        for _ in range(steps):
            fine = rain(32)
            optimizer.zero_grad()
            (model(avg_pool2d(fine, FACTOR)) - fine).square().mean().backward()
            optimizer.step()
        with torch.no_grad():
            found = model(avg_pool2d(truth, FACTOR)).relu().double()  # Rain is never negative.
        means = avg_pool2d(truth.double(), FACTOR)
        drift = (avg_pool2d(found, FACTOR) - means).norm() / means.norm()
        print(f"{label}: mean drift {drift:.1e}, error {(found - truth).norm() / truth.norm():.3f}")


if __name__ == "__main__":
    main()
