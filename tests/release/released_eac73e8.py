"""What commit eac73e8 added to the public interface, and a sample of each thing that it stores.

Run as a program on that commit, it wrote tests/fixtures/release_eac73e8, which stays as it is.
"""

import json
import pickle
import warnings
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import released
import torch
from click.testing import CliRunner
from released import FIELD, T, X

import pinnproj_fast as pp
from pinnproj_fast.cli import main

STORED = released.STORED.with_name("release_eac73e8")
PROBLEM_FILE = Path(__file__).parents[2] / "examples" / "problems" / "beam.toml"
SMALL = "--width 5 --hidden-layers 1 --cells 16 --json"
COMMANDS = {
    "windows": "train --pde u_t+u*u_x=0.1*u_xx --initial sin(x) --domain x=0:2*pi --time 0:1"
    f" --boundary periodic --windows 2 {SMALL}",
    "system": "train --pde h_t+q_x;q_t+h_x --initial h=2+cos(x) --initial q=0 --domain x=0:2*pi"
    f" --time 0:1 --boundary periodic {SMALL}",
    "fit": "train --pde u_t=D*u_xx --unknown D=0.2 --domain x=0:2 --boundary neumann"
    f" --observations {{readings}} {SMALL}",
}
STOP, END = 40, 60
ROWS = torch.cartesian_prod(torch.linspace(0, 1, 3), torch.linspace(0, 1, 4)).double()
INDEX = torch.tensor([1, 0, 0, 1])


def run_command(name, folder, evaluations, *flags):
    words = [word.format(readings=STORED / "readings.csv") for word in COMMANDS[name].split()]
    words += [f"--max-evaluations={evaluations}", f"--out={folder}", *flags]
    done = CliRunner().invoke(main, words, catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def key_paths(value, prefix=""):
    """Every key of nested JSON, such as ``unknowns/D/value``."""
    if isinstance(value, list):
        return {path for entry in value for path in key_paths(entry, prefix)}
    if not isinstance(value, dict):
        return set()
    inner = (key_paths(entry, f"{prefix}{key}/") for key, entry in value.items())
    return {prefix + key for key in value}.union(*inner)


def layer():
    return pp.Projection(
        (1, 2), FIELD[0].abs().float(), FIELD[0] > -0.9, lower=FIELD[0] - 2, correction="scale"
    )


def conserving():
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    return pp.Conserving(module.double(), np.linspace(0, 1, 9)[:, None], 1 / 9, (0, 1), 0.5, 2.0)


def objects():
    with chdir(STORED):  # The observations remember their file's path.
        readings = pp.load_observations("readings.csv")
    fitted = pp.Problem(
        "u_t = D*u_xx", {"x": (0, 2)}, None, None, "neumann", cells=16,
        observations=readings, unknowns={"D": 0.2},
    )  # fmt: skip
    forward = pp.Problem(
        "u_t = k*u_xx", {"x": (0, 2)}, (0, 1), "cos(pi*x)", "neumann", cells=16,
        constants={"k": 0.1}, weight="1 + 0*x",
    )  # fmt: skip
    small = {"width": 5, "hidden_layers": 1, "max_evaluations": STOP}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # So short a run is far from a solution.
        results = {"fit": pp.train(fitted, **small), "solve": pp.train(forward, windows=2, **small)}
    inputs = {"readings": readings, "fitted": fitted, "forward": forward}
    layers = {"layer": layer(), "conserving": conserving().eval()}
    return results | inputs | layers | {"solution": released.small_solution()}


def attributes(samples):
    inherited = set(dir(torch.nn.Module()))
    samples = samples | {"model": samples["fit"].model}
    return {
        name: sorted(x for x in set(dir(sample)) - inherited if not x.startswith("_"))
        for name, sample in samples.items()
    }


def values_of(samples):
    return {
        # The fit's observations begin after T does, and end before it.
        "fit_result": samples["fit"].model(T, X, extrapolate=True),
        "solve_result": samples["solve"].model(T, X),
        "layer": samples["layer"](FIELD + 1, 3.0),
        "conserving": samples["conserving"](ROWS),
        "solution": torch.tensor(samples["solution"].u),
    }


class Meshes(torch.nn.Module):
    def forward(self, u):
        cells = {"dim": 2, "index": INDEX, "rows": 2}
        y = pp.project(u.exp(), 2.0, correction="scale", upper=1.5, **cells)
        return y + pp.project(u, 1.0, 4.0, **cells)


class Scaled(torch.nn.Module):
    def forward(self, u):
        return pp.project(u.exp(), 2.0, correction="scale", backend="native")


def store():
    STORED.mkdir()
    t, x = np.random.default_rng(0).random((2, 80)) * [[1], [2]]
    readings = np.stack([t, x, 1 + np.exp(-0.1 * np.pi**2 * t) * np.cos(np.pi * x)], axis=1)
    np.savetxt(STORED / "readings.csv", readings, "%.6f", ",", header="t,x,u", comments="")
    samples = objects()
    values = values_of(samples)
    for name in COMMANDS:
        with TemporaryDirectory() as run:
            run_command(name, run, STOP)
            (STORED / name).mkdir()
            for file in ("model.pt", "checkpoint.npz", "metrics.json", "prediction.npz"):
                (STORED / name / file).write_bytes(Path(run, file).read_bytes())
        values[name] = pp.load_model(STORED / name)(T, X, extrapolate=name == "fit")
    (STORED / "objects.pickle").write_bytes(pickle.dumps(samples))
    torch.save({k: samples[k].state_dict() for k in ("layer", "conserving")}, STORED / "states.pt")
    for module in (Meshes(), Scaled()):
        name = type(module).__name__.lower()
        released.export(module, STORED / f"{name}.pt2")
        values[name] = module(FIELD)
    np.savez(STORED / "values.npz", **{name: x.detach().numpy() for name, x in values.items()})
    interface = {
        "names": pp.__all__,
        "signatures": released.signatures(),
        "attributes": attributes(samples),
        "flags": released.flags(),
        "inspect a problem": sorted(key_paths(released.inspected(PROBLEM_FILE))),
        "inspect a solution": sorted(
            key_paths(released.inspected(STORED / "system" / "prediction.npz"))
        ),
    }
    text = json.dumps(interface, indent=1, ensure_ascii=False)
    (STORED / "interface.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    store()
