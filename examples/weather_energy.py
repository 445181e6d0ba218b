"""Trains an emulator of rotating shallow water, with and without its mass and total energy.

The channels are the depth and the two winds. The energy couples them, so it takes `project_onto`.
"""

import argparse

import torch
from torch import Tensor, nn

import pinnproj_fast as pp

SIDE, ROTATION, INTERVAL = 24, 2.0, 0.15
WAVES = torch.fft.fftfreq(SIDE, 1 / SIDE)[:, None], torch.fft.rfftfreq(SIDE, 1 / SIDE)


def budgets(state: Tensor) -> Tensor:
    """The mass, and the energy beyond that of water at rest. The mean depth is one."""
    height, u, v = state.unbind(1)
    energy = ((1 + height) * (u * u + v * v) + height * height) / 2
    return torch.stack([height.mean((1, 2)), energy.mean((1, 2))], -1)


def tendency(state: Tensor) -> Tensor:
    def slope(field: Tensor, axis: int) -> Tensor:
        return torch.fft.irfft2(1j * WAVES[axis] * torch.fft.rfft2(field))

    height, u, v = state.unbind(1)
    spin, head = ROTATION + slope(v, 0) - slope(u, 1), height + (u * u + v * v) / 2
    outflow = slope((1 + height) * u, 0) + slope((1 + height) * v, 1)
    return torch.stack([-outflow, spin * v - slope(head, 0), -spin * u - slope(head, 1)], 1)


def simulate(count: int, steps: int) -> Tensor:
    """Random smooth starts and their courses, by Runge and Kutta, shaped time × sample × …."""
    smooth = (-(WAVES[0] ** 2 + WAVES[1] ** 2) / 4).exp()
    frames = [0.5 * torch.fft.irfft2(smooth * torch.fft.rfft2(torch.randn(count, 3, SIDE, SIDE)))]
    for _ in range(steps):
        state = frames[-1]
        for _ in range(3):
            slopes, step = [tendency(state)], INTERVAL / 3
            for share in (0.5, 0.5, 1):
                slopes.append(tendency(state + share * step * slopes[-1]))
            state = state + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
        frames.append(state)
    return torch.stack(frames)


class Emulator(nn.Module):
    def __init__(self, is_projected: bool) -> None:
        super().__init__()
        first = nn.Conv2d(3, 24, 5, padding=2, padding_mode="circular")
        self.change = nn.Sequential(first, nn.GELU(), nn.Conv2d(24, 3, 1))
        self.is_projected = is_projected

    def forward(self, state: Tensor, wanted: Tensor) -> Tensor:
        state = state + self.change(10 * state) / 10
        if not self.is_projected:
            return state
        # Two steps are enough in training. A forecast takes the nearest point.
        steps = 2 if self.training else None
        return pp.project_onto(state, budgets, wanted, dim=(1, 2, 3), steps=steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    steps = parser.parse_args().steps
    torch.manual_seed(0)
    data, truth = simulate(64, 10), simulate(16, 40)
    before, after = data[:-1].flatten(0, 1), data[1:].flatten(0, 1)
    for label in ("plain", "projected"):
        torch.manual_seed(1)
        model = Emulator(label == "projected")
        optimizer = torch.optim.Adam(model.parameters(), 5e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for _ in range(steps):
            batch = torch.randint(len(before), (16,))
            optimizer.zero_grad()
            found = model(before[batch], budgets(before[batch]))
            (100 * (found - after[batch])).square().mean().backward()
            optimizer.step()
            schedule.step()
        state, wanted = truth[0], budgets(truth[0].double())
        with torch.no_grad():
            for _ in truth[1:]:
                state = model.eval()(state, wanted)
        drift = (budgets(state.double())[:, 1] / wanted[:, 1] - 1).abs().max()
        error = (state - truth[-1]).norm() / truth[-1].norm()
        print(f"{label}: energy drift {drift:.1e}, error {error:.3f}")


if __name__ == "__main__":
    main()
