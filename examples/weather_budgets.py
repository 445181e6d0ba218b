"""Keeps a weather emulator's budgets of dry air and water over a long rollout.

The corrections are of the kind that Ai2's ACE and NCAR's CREDIT use.
The emulator is a stand-in with the small biases of a learned one.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import pinnproj_fast as pp

GRAVITY, LEVELS, LATITUDES, GLOBE = 9.81, 6, 24, (-2, -1)
AREA = ((torch.arange(LATITUDES) + 0.5) * torch.pi / LATITUDES).sin().double()[:, None]
AREA /= AREA.sum() * 2 * LATITUDES  # Fractions of the globe.
LAYERS = torch.linspace(1, 2, LEVELS).double()[:, None, None]
LAYERS /= LAYERS.sum()  # Fractions of the surface pressure.


class State(NamedTuple):
    """Each is sample × level × latitude × longitude, with one level for the surface."""

    pressure: Tensor  # At the surface, in Pa.
    humidity: Tensor  # In kg/kg.
    rain: Tensor  # In kg/m² a step, as is the next.
    evaporation: Tensor


def emulate(state: State) -> State:
    excess = (state.humidity - 0.006).relu()
    evaporation = 0.2 + 0.4 * state.pressure / 1e5 * torch.arange(2 * LATITUDES).div(4).sin() ** 2
    humidity = (state.humidity - 0.1 * excess + 1e-4 * evaporation).roll(1, -1)
    pressure = 1.0001 * state.pressure.roll(1, -2)
    return State(pressure, humidity, 1100 * excess.mean(1, keepdim=True), evaporation)


def correct(before: State, after: State) -> State:
    """The weights differ by sample and by level, and rain is scaled, so dry cells stay dry."""
    layers = (AREA * LAYERS).float()

    def dry_fraction(state: State) -> Tensor:
        return AREA * (1 - (LAYERS * state.humidity).sum(1, keepdim=True))

    def water(state: State) -> Tensor:
        return pp.integrals(state.humidity, dim=(1, 2, 3), weight=layers * state.pressure)[0]

    dry_air = pp.integrals(before.pressure, dim=GLOBE, weight=dry_fraction(before))[0]
    after = after._replace(
        pressure=pp.project(after.pressure, dry_air, dim=GLOBE, weight=dry_fraction(after))
    )
    evaporated = pp.integrals(after.evaporation, dim=(1, 2, 3), weight=AREA)[0]
    fallen = evaporated - (water(after) - water(before)) / GRAVITY
    rain = pp.project(after.rain, fallen, dim=(1, 2, 3), weight=AREA, lower=0, correction="scale")
    return after._replace(rain=rain)


def total(values: Tensor) -> Tensor:
    return (AREA * values).sum((1, 2, 3), keepdim=True)


def budgets(state: State) -> tuple[Tensor, Tensor]:
    """The global means of dry air and of water, in kg/m²."""
    water = total(LAYERS * state.pressure * state.humidity) / GRAVITY
    return total(state.pressure) / GRAVITY - water, water


def correct_plainly(before: State, after: State) -> State:
    """The same in plain float64."""
    missing = GRAVITY * (budgets(before)[0] - budgets(after)[0])
    after = after._replace(pressure=after.pressure + missing / total(LAYERS * (1 - after.humidity)))
    fallen = total(after.evaporation) - (budgets(after)[1] - budgets(before)[1])
    return after._replace(rain=after.rain * fallen / total(after.rain))


def roll_out(
    state: State, steps: int, corrector: Callable[[State, State], State]
) -> tuple[State, float, float]:
    """The last state, and by how much the two budgets fail to close, relatively."""
    dry_air, water = budgets(state)
    for _ in range(steps):
        state = corrector(state, emulate(state))
        water = water + total(state.evaporation) - total(state.rain)
    of_air, of_water = (
        (now / due - 1).abs().max().item()
        for now, due in zip(budgets(state), (dry_air, water), strict=True)
    )
    return state, of_air, of_water


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1460, help="a year has 1,460 of six hours")
    steps = parser.parse_args().steps

    torch.manual_seed(0)
    surface = torch.rand(3, 1, LATITUDES, 2 * LATITUDES)
    humidity = (0.001 + 0.007 * torch.rand_like(surface)).repeat(1, LEVELS, 1, 1)
    start = State(98e3 + 4e3 * surface, humidity, 0 * surface, 0 * surface)
    wide = State(*(x.double() for x in start))
    reference = roll_out(wide, steps, correct_plainly)[0]
    for label, corrector in (("plain", lambda _, after: after), ("projected", correct)):
        state, of_air, of_water = roll_out(start, steps, corrector)
        miss = max(
            (a - b).abs().max() / b.abs().max() for a, b in zip(state, reference, strict=True)
        )
        print(
            f"{label}: air drift {of_air:.2e}, water drift {of_water:.2e}, least rain "
            f"{state.rain.min():g}, off the float64 rollout by {miss:.1e}"
        )


if __name__ == "__main__":
    main()
