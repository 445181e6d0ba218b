"""What the tests of this folder do with the package, through its public interface alone.

Run as a program, it stores the outcome in tests/fixtures/release. The files there were stored by
commit 22c38da, and stay as they are: a later release adds a folder of its own.
"""

import inspect
import json
import pickle
import shutil
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from click.testing import CliRunner

import pinnproj_fast as pp
from pinnproj_fast.cli import main

STORED = Path(__file__).parents[1] / "fixtures" / "release"

SMALL = {"collocation_points": 60, "data_points": 20, "hidden_layers": 2, "width": 5}
SMALL |= {"dtype": "float64", "time_nodes": 3, "space_nodes": 4}
ACCURATE = {"preset": "accurate"}  # The default of the release that stored these.
CIRCLE = {"x": (0, 2 * np.pi)}
PROBLEMS = {
    "burgers": lambda: pp.Problem("u_t + u*u_x = 0.1*u_xx", CIRCLE, (0, 1), "sin(x)", "periodic"),
    "complex": lambda: pp.Problem(
        "1j*u_t + 0.5*u_xx + abs(u)^2*u", CIRCLE, (0, 1), "exp(1j*x) + 0.5", "periodic", cells=16
    ),
    "system": lambda: pp.Problem(
        "h_t + q_x + h_y; q_tt + (q*cos(h))_x = q_yy",
        {"x": (1000, 5000), "y": (1, 5)},
        (1, 2),
        {"h": "300 + y", "q": "sin(x/900)"},
        {"x": "neumann=0.1", "y-": "dirichlet=t", "y+": "free"},
        initial_velocity="y",
        cells=5,
    ),
    "kdv": lambda: pp.problem("kdv"),
    "reaction-diffusion": lambda: pp.problem("reaction-diffusion"),
}
RUNS = {
    "pinn": ("burgers", {"method": "pinn"}),
    "linear": ("burgers", {"resample_every": 4}),
    "adam": ("burgers", {"adam_steps": 5, "optimizer": "lbfgs"}),
    "reference": ("burgers", {"engine": "reference", "resample_every": 4}),
    "torch": ("kdv", {"engine": "reference", "preset": "paper"}),
    "paper": ("kdv", {"preset": "paper", "target_rule": "nearest"}),
    "soft": ("kdv", {"method": "soft", "interior_points": 10}),
    "complex quadratic": ("complex", {"conserve": "quadratic"}),
    "complex both": ("complex", {"conserve": "both"}),
    "complex soft": ("complex", {"method": "soft", "conserve": "both"}),
    "system": ("system", {"conserve": {"h": "both", "q": "linear"}}),
    "moving": ("reaction-diffusion", {"defer_projection": "never", "time_nodes": 16}),
}

TRAIN = "train --initial sin(x) --domain x=0:2*pi --time 0:1 --boundary periodic --json"
TRAIN += "".join(f" --{name.replace('_', '-')} {value}" for name, value in SMALL.items())
BURGERS = f"{TRAIN} --pde u_t+u*u_x=0.1*u_xx"
# Each is stopped after STOP evaluations, and resumed to END.
COMMANDS = {
    "broyden": f"{BURGERS} --resample-every 12",
    "lbfgs": f"{BURGERS} --optimizer lbfgs --history 4",
    "adam": f"{BURGERS} --adam-steps 24",
    "soft": f"{BURGERS} --method soft",
    "torch": f"{BURGERS} --engine reference --preset paper --history 4",
    "deferred": f"{TRAIN} --pde u_t=u_xx --quadratic pi*exp(-2*t)",
}
STOP, END = 20, 30

FIELD = torch.arange(24, dtype=torch.float64).sin().reshape(2, 3, 4)
T, X = np.linspace(0, 0.9, 4)[:, None], np.linspace(0.1, 1.9, 5)


def train(name, evaluations):
    problem, options = RUNS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # So short a run is far from a solution.
        return pp.train(
            PROBLEMS[problem](), max_evaluations=evaluations, **SMALL | ACCURATE | options
        )


def outcome(name):
    """The first loss, and where a few steps lead, which depends on every entry of the gradients."""
    first, later = train(name, 1), train(name, 12)
    return {
        "first_loss": first.metrics["loss"],
        "theta": later.model.theta.tolist(),
        "metrics": later.metrics,
    }


def run_command(name, folder, evaluations, *flags):
    words = [*COMMANDS[name].split(), f"--max-evaluations={evaluations}", f"--out={folder}", *flags]
    done = CliRunner().invoke(main, words, catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def parameters_of(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Model and Result are only types: users do not construct them."""
    found = {}
    for name in pp.__all__:
        public = getattr(pp, name)
        if name not in ("InputError", "Model", "Result"):
            found[name] = parameters_of(public)
        for member in vars(public) if inspect.isclass(public) else ():
            if not member.startswith("_") and callable(getattr(public, member)):
                found[f"{name}.{member}"] = parameters_of(getattr(public, member))
    return found


def attributes():
    result = train("paper", 1)
    hessian, inherited = pp.Hessian(result), set(dir(torch.nn.Module()))
    samples = [result, result.model, hessian, hessian.trace(2), hessian.density(2)]
    samples += [pp.problem("kdv"), pp.problem("kdv").reference, pp.Projection()]
    return {
        type(sample).__name__: sorted(
            name for name in set(dir(sample)) - inherited if not name.startswith("_")
        )
        for sample in samples
    }


def flags():
    def described(parameter):
        default = parameter.to_info_dict()["default"]
        return {
            "kind": parameter.type.name,
            "choices": list(getattr(parameter.type, "choices", ())),
            "repeats": parameter.multiple,
            "required": parameter.required,
            "default": default if isinstance(default, str | int | float) else None,
        }

    return {
        f"{name} {flag}": described(parameter)
        for name, command in main.commands.items()
        for parameter in command.params
        for flag in parameter.opts
    }


def inspected(path):
    return json.loads(CliRunner().invoke(main, ["inspect", str(path), "--json"]).stdout)


class Bounded(torch.nn.Module):
    def forward(self, u):
        return pp.project(u, 2.0, dim=(1, 2), weight=0.5, lower=0, upper=0.8)


class Fused(torch.nn.Module):
    def forward(self, u):
        y = pp.project(u, 2.0, 9.0, dim=(1, 2), backend="native")
        return y * pp.integrals(u, dim=(1, 2), backend="native")[1][:, None, None]


def export(module, path):
    program = torch.export.export(module, (FIELD,))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It names the folders of whoever runs this.
    torch.export.save(program, path)


def small_solution():
    t, x = np.linspace(0, 1, 30), np.linspace(0, 2, 9)
    return pp.Solution(t, [x], np.exp(t[:, None]) * np.cos(x), grid="nodes")


def store(folder):
    def write(name, contents):
        (folder / name).write_text(json.dumps(contents, indent=1, ensure_ascii=False) + "\n")

    folder.mkdir()
    write("runs.json", {name: outcome(name) for name in RUNS})
    resumed = {}
    for name in COMMANDS:
        with TemporaryDirectory() as run:
            run_command(name, run, STOP)
            shutil.copy(Path(run, "checkpoint.npz"), folder / f"checkpoint_{name}.npz")
            metrics = run_command(name, run, END, "--resume")
            resumed[name] = {"metrics": metrics, "theta": pp.load_model(run).theta.tolist()}
    write("resumed.json", resumed)
    facts = inspected(STORED.parent / "v2" / "complex" / "prediction.npz")
    interface = {"signatures": signatures(), "attributes": attributes(), "flags": flags()}
    write("interface.json", {"names": pp.__all__, **interface, "inspect": facts})

    layer = pp.Projection((1, 2), FIELD[0].abs(), FIELD[0] > -0.9, lower=-0.5, upper=FIELD[0] + 2)
    problem = pp.Problem.from_solution(small_solution(), "u_t = u + abs(u_x)^2*sin(1j*x)/99")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        result = pp.train(
            problem, max_evaluations=12, resample_every=4, **SMALL | {"time_nodes": 32}
        )
    objects = {"layer": layer, "project": pp.project, "result": result, "problem": problem}
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
    torch.save(layer, folder / "projection.pt")
    torch.save(train("paper", 3).model, folder / "whole_model.pt")
    values = {
        "projection": layer(FIELD, 3.0),
        "whole_model": train("paper", 3).model(T, X),
        "result": result.model(T, X),
        "hessian": torch.tensor(pp.Hessian(result) @ np.ones(result.model.theta.numel())),
    }
    for module in (Bounded(), Fused()):
        name = type(module).__name__.lower()
        export(module, folder / f"{name}.pt2")
        values[name] = module(FIELD)
    np.savez(folder / "values.npz", **{name: x.detach().numpy() for name, x in values.items()})


if __name__ == "__main__":
    store(Path(sys.argv[1]))
