"""A DeepXDE model of heat flow in an insulated disc, with and without exact conservation."""

import argparse
import os

import numpy as np
import torch
from scipy.special import j0, jn_zeros

import pinnproj_fast as pp

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde

DIFFUSIVITY, WAVENUMBER, HEAT = 0.1, jn_zeros(1, 1)[0], np.pi


def disc_quadrature(rings: int = 32, spokes: int = 32) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule in r², and equal steps in the angle."""
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    z = np.outer(np.sqrt((nodes + 1) / 2), np.exp(2j * np.pi * np.arange(spokes) / spokes)).ravel()
    return np.column_stack([z.real, z.imag]), np.repeat(weights * np.pi / 2 / spokes, spokes)


def residual(xyt: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    laplacian = dde.grad.hessian(u, xyt, i=0, j=0) + dde.grad.hessian(u, xyt, i=1, j=1)
    return dde.grad.jacobian(u, xyt, j=2) - DIFFUSIVITY * laplacian


def exact(xyt: np.ndarray) -> np.ndarray:
    x, y, t = np.hsplit(xyt, 3)
    return 1 + np.exp(-DIFFUSIVITY * WAVENUMBER**2 * t) * j0(WAVENUMBER * np.hypot(x, y))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    options = parser.parse_args()

    domain = dde.geometry.GeometryXTime(dde.geometry.Disk([0, 0], 1), dde.geometry.TimeDomain(0, 1))
    conditions = [
        dde.icbc.NeumannBC(domain, lambda _: 0, lambda _, on_wall: on_wall),
        dde.icbc.IC(domain, exact, lambda _, at_start: at_start),
    ]
    points, weight = disc_quadrature()
    frames = np.vstack([np.insert(points, 2, t, axis=1) for t in np.linspace(0, 1, 11)])
    for label in ("plain", "projected"):
        dde.config.set_random_seed(0)
        network = dde.nn.FNN([3, 32, 32, 32, 1], "tanh", "Glorot normal")
        if label == "projected":  # This is all that conservation takes.
            network = pp.Conserving(network, points, weight, (0, 1), linear=HEAT, time_column=-1)
        counts = {"num_domain": 2500, "num_boundary": 300, "num_initial": 500}
        model = dde.Model(dde.data.TimePDE(domain, residual, conditions, **counts), network)
        model.compile("adam", lr=5e-3, verbose=0)
        model.train(iterations=options.steps, verbose=0)
        u = model.predict(frames).astype(float)
        drift = np.abs(u.reshape(-1, len(points)) @ weight / HEAT - 1).max()
        print(f"{label}: heat drift {drift:.2e}, error {np.abs(u - exact(frames)).max():.1e}")


if __name__ == "__main__":
    main()
