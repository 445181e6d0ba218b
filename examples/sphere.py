"""Keeping the heat content of an ocean on a latitude-longitude grid, with NaN over land.

A crude model step (damping towards a warm mean, and noise) changes the ocean's integrals. The
projection restores them, weighting each cell by its area and leaving the land alone.
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure

import pinnproj_fast as pp

EARTH_RADIUS = 6.371e6  # Metres.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=180, help="cells from pole to pole")
    parser.add_argument("--out", type=Path, default=Path("sphere.png"))
    options = parser.parse_args()

    edges = torch.linspace(-math.pi / 2, math.pi / 2, options.rows + 1, dtype=torch.float64)
    latitude = ((edges[1:] + edges[:-1]) / 2)[:, None]
    longitude = (torch.arange(2 * options.rows) + 0.5) * math.pi / options.rows - math.pi
    area = (EARTH_RADIUS**2 * math.pi / options.rows * edges.sin().diff())[:, None]
    ocean = (2 * longitude + 3 * latitude).sin() * (2 * latitude).cos() < 0.55  # Made-up coasts.
    kelvin = 272 + 29 * latitude.cos() ** 2 + 2 * (5 * longitude).sin() * latitude.cos()
    before = torch.where(ocean, kelvin, math.nan).float()

    torch.manual_seed(0)
    stepped = 0.9 * before + 0.1 * 292 + 0.1 * torch.randn_like(before)

    linear, quadratic = pp.integrals(before, dim=(-2, -1), weight=area, mask=ocean)
    layer = pp.Projection(dim=(-2, -1), weight=area, mask=ocean)
    restored = layer(stepped, linear=linear, quadratic=quadratic)

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, subplot_kw={"projection": "mollweide"})
    for axes, (label, field) in zip(
        panels, {"plain": stepped, "projected": restored}.items(), strict=True
    ):
        drift = abs(pp.integrals(field, dim=(-2, -1), weight=area, mask=ocean)[0] / linear - 1)
        print(f"{label}: heat drift {drift:.2e}, land cells {field.isnan().sum()}")
        mesh = axes.pcolormesh(
            longitude, latitude[:, 0], field - before, cmap="RdBu_r", vmin=-2, vmax=2
        )
        axes.set(
            title=f"{label}: heat content off by {drift:.0e}", facecolor="0.6", xticks=[], yticks=[]
        )
    figure.colorbar(mesh, ax=panels, label="change of temperature (K)", shrink=0.8)
    figure.savefig(options.out, dpi=130)


if __name__ == "__main__":
    main()
