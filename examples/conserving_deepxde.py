"""A DeepXDE model of heat flow between insulated walls, with and without exact conservation."""

import argparse
import os

import numpy as np
import torch

import pinnproj_fast as pp

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde

CELLS = (torch.arange(32) + 0.5) / 32
HEAT = 1.0


class ConservingFNN(dde.nn.FNN):
    """All that conservation takes. The point joins its time's grid with a weight of zero."""

    def forward(self, xt: torch.Tensor) -> torch.Tensor:
        x = torch.cat([CELLS.expand(len(xt), -1), xt[:, :1]], dim=1)
        u = super().forward(torch.stack([x, xt[:, 1:].expand_as(x)], dim=-1))[..., 0]
        weight = torch.tensor([1 / len(CELLS)] * len(CELLS) + [0])
        return pp.project(u, linear=HEAT, weight=weight)[:, -1:]


def residual(xt: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    return dde.grad.jacobian(u, xt, j=1) - 0.1 * dde.grad.hessian(u, xt, i=0, j=0)


def exact(xt: np.ndarray) -> np.ndarray:
    return 1 + np.exp(-0.1 * np.pi**2 * xt[:, 1:]) * np.cos(np.pi * xt[:, :1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    options = parser.parse_args()

    domain = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
    conditions = [
        dde.icbc.NeumannBC(domain, lambda _: 0, lambda _, on_wall: on_wall),
        dde.icbc.IC(domain, exact, lambda _, at_start: at_start),
    ]
    grid = torch.cartesian_prod(CELLS, torch.linspace(0, 1, 11)).cpu().numpy()
    for label, network in (("plain", dde.nn.FNN), ("projected", ConservingFNN)):
        dde.config.set_random_seed(0)
        counts = {"num_domain": 200, "num_boundary": 40, "num_initial": 40}
        data = dde.data.TimePDE(domain, residual, conditions, **counts)
        model = dde.Model(data, network([2, 20, 20, 1], "tanh", "Glorot normal"))
        model.compile("adam", lr=5e-3, verbose=0)
        model.train(iterations=options.steps, verbose=0)
        u = model.predict(grid).astype(float)
        drift = np.abs(u.reshape(len(CELLS), -1).mean(0) - HEAT).max()
        print(f"{label}: heat drift {drift:.2e}, error {np.abs(u - exact(grid)).max():.1e}")


if __name__ == "__main__":
    main()
