"""Restoring mass, ∫u² and the Hamiltonian of KdV, on perturbed frames of a soliton."""

import argparse

import torch

import pinnproj_fast as pp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=512)
    options = parser.parse_args()

    dx = 30 / options.cells
    x = torch.arange(options.cells, dtype=torch.float64) * dx - 15
    t = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
    exact = 2 / torch.cosh(x - 4 * t) ** 2  # It solves u_t + 6 u u_x + u_xxx = 0.
    perturbed = (1 - 0.05 * t) * exact + 0.02 * torch.sin(torch.pi * x / 3 + 5 * t)

    def invariants(u: torch.Tensor) -> torch.Tensor:
        slope = (u.roll(-1, -1) - u) / dx
        return torch.stack([u, u**2, slope**2 / 2 - u**3], dim=-1).sum(-2) * dx

    targets = invariants(exact[0])
    projected = pp.project_onto(perturbed, invariants, targets)
    for label, u in (("plain", perturbed), ("projected", projected)):
        drift = (invariants(u) / targets - 1).abs().max()
        print(
            f"{label}: invariant drift {drift:.2e}, error {(u - exact).norm() / exact.norm():.1e}"
        )


if __name__ == "__main__":
    main()
