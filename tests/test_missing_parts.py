"""The package without its C++ kernels, and without the libraries that only some features need."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pinnproj_fast.optimizers import _products

ROOT = Path(__file__).parents[1]
LIBRARIES = [
    "scipy",
    "numba",
    "pyhessian",
    "filelock",
    "h5py",
    "netCDF4",
    "charset_normalizer",
    "dateutil",
    "python_calamine",
    "click",
    "rich",
    "matplotlib",
    "triton",
]


def run_without(modules, program):
    """Importing a module whose entry is None fails as if it were not installed."""
    hiding = f"import sys; sys.modules.update(dict.fromkeys({modules!r}))\n"
    command = [sys.executable, "-c", hiding + program]
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=False)


OPS = """
import json, warnings, torch, pinnproj_fast as pp
warnings.simplefilter("always")
u = torch.randn(3, 40, dtype=torch.float64, requires_grad=True)
results = [pp.project(u, 9.0, 5.0), pp.Projection(lower=0)(u, 9.0)]
results.append(pp.project(u, 9.0, index=[0] * 40))
sum(results).square().sum().backward()
net = pp.Conserving(torch.nn.Linear(2, 1), torch.rand(9, 1), 1 / 9, (0, 1), linear=1.0)
net(torch.rand(5, 2)).sum().backward()
found = {"totals": torch.cat([pp.integrals(y)[0] for y in results]).tolist()}
"""
TRAINING = """
heat = pp.Problem("u_t = 0.1*u_xx", {"x": (0, 1)}, (0, 1), "1 + cos(pi*x)", "neumann", cells=32)
run = pp.train(heat, tolerance=1e-3)
found |= {"status": run.metrics["status"], "engine": run.metrics["engine"]}
try:
    pp.train(heat, engine="native")
except pp.InputError as error:
    found["refusal"] = str(error)
"""


def test_the_ops_need_only_torch_and_numpy():
    done = run_without(LIBRARIES, OPS + "print(json.dumps(found))")
    assert not done.stderr
    assert json.loads(done.stdout)["totals"] == pytest.approx([9] * 9)


def test_without_the_kernels_everything_runs_after_one_warning():
    done = run_without(["pinnproj_fast._native"], OPS + TRAINING + "print(json.dumps(found))")
    assert done.stderr.count("Warning:") == 1, done.stderr
    assert "install a C++17 compiler" in done.stderr
    found = json.loads(done.stdout)
    assert found["totals"] == pytest.approx([9] * 9)
    assert (found["status"], found["engine"]) == ("solved", "compiled")
    assert "no C++ kernels" in found["refusal"]


@pytest.mark.parametrize(
    ("library", "program"),
    [
        ("scipy", "pp.train"),
        ("numba", "pp.problem('kdv')"),
        ("h5py", "pp.load_solution('tests/fixtures/v1/predicted/grid.nc')"),
        (
            "pyhessian",
            "heat = pp.Problem('u_t = u_xx', {'x': (0, 1)}, (0, 1), '1', 'neumann', cells=8)\n"
            "pp.Hessian(pp.train(heat, max_evaluations=1))",
        ),
    ],
)
def test_a_feature_names_the_library_that_it_lacks(library, program):
    done = run_without([library], f"import pinnproj_fast as pp\n{program}")
    assert done.stderr.strip().endswith(f"which is not installed. Run: pip install {library}")


def test_the_command_names_the_library_that_it_lacks(tmp_path):
    words = ["predict", "tests/fixtures/v5", "--cells=4", f"--out={tmp_path / 'u.nc'}"]
    done = run_without(
        ["netCDF4", "pyhessian"], f"from pinnproj_fast.cli import main; main({words})"
    )
    assert done.returncode == 2
    assert done.stderr.startswith("Error: Writing NetCDF needs netCDF4")
    assert not list(tmp_path.iterdir())


def test_numpy_gives_the_kernels_products(monkeypatch):
    def products():
        rng = np.random.default_rng(0)
        pairs, vector, factors = (
            rng.normal(size=(5, 2, 24)),
            rng.normal(size=24),
            rng.normal(size=(4, 24)),
        )
        tiles = rng.normal(size=6 * _products.TILE_SIDE**2)
        found = [_products.apply_lbfgs(pairs, 9 + rng.random(5), n, 1, 0.7, vector) for n in (2, 5)]
        found += [_products.apply_symmetric(tiles, 0.5, x, vector, 1) for x in (None, factors)]
        return np.concatenate([*found, tiles])

    expected = products()
    monkeypatch.setattr(_products, "HAS_NATIVE", False)
    np.testing.assert_allclose(products(), expected, rtol=1e-12, atol=1e-12)
