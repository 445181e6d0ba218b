"""A moving soliton of the nonlinear Schrödinger equation: a complex field that keeps ∫|u|²."""

import argparse
from pathlib import Path

import numpy as np

import pinnproj_fast as pp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=3000)
    parser.add_argument("--out", type=Path, default=Path("schroedinger"))
    options = parser.parse_args()

    problem = pp.Problem(
        pde="1j*u_t + 0.5*u_xx + abs(u)**2*u",
        domain={"x": (-4 * np.pi, 4 * np.pi)},
        time=(0, 1),
        initial="sech(x) * exp(1j*x)",
        boundary="periodic",
    )
    result = pp.train(problem, max_evaluations=options.evaluations, out=options.out)
    print(result.metrics["conserve_note"])

    t, x = np.linspace(0, 1, 21)[:, None], np.linspace(-10, 10, 201)
    exact = np.exp(1j * x) / np.cosh(x - t)
    error = np.linalg.norm(result.model(t, x).detach().numpy() - exact) / np.linalg.norm(exact)
    print(f"drift {result.metrics['error_quadratic']:.1e}, error {error:.1e}")


if __name__ == "__main__":
    main()
