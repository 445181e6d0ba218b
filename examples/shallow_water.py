"""A hump of water that splits in two: a system whose mass ∫h and momentum ∫hu are both kept."""

import argparse
from pathlib import Path

import pinnproj_fast as pp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=3000)
    parser.add_argument("--out", type=Path, default=Path("shallow_water"))
    options = parser.parse_args()

    # The fields are the conserved ones: the depth h, and the momentum q = hu.
    problem = pp.Problem(
        pde=["h_t + q_x", "q_t + (q^2/h + 9.81*h^2/2)_x"],
        domain={"x": (-5, 5)},
        time=(0, 0.8),
        initial={"h": "1 + 0.2*exp(-x^2)", "q": "0"},
        boundary="periodic",
    )
    metrics = pp.train(problem, max_evaluations=options.evaluations, out=options.out).metrics
    print(metrics["conserve_note"])
    print(f"drift {metrics['error_linear']:.1e}, residual {metrics['fresh_residual']:.1e}")


if __name__ == "__main__":
    main()
