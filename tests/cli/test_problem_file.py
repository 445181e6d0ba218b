import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import pinnproj_fast as pp
from pinnproj_fast.cli import main

BALL = """# 20 °C
pde = "c_t = lambda*(r^2*c_r)_r/r^2 - k*c"
weight = "r^2"
initial = "where(r < R/2, 1, 0.5)"
boundary = "c_r(R,t) = 0"
time = [0, 1]
[domain]
r = [0, "R"]
[constants]
R = 2
lambda = 0.6
k = "1/R"
[train]
max_evaluations = 3
collocation-points = 50
hidden_layers = 1
seed = 4
"""


@pytest.fixture(autouse=True)
def _with_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ball.toml").write_text(BALL, encoding="utf-8")


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def test_flags_override_the_file_and_the_saved_model_keeps_the_weighted_balance():
    done = run("train ball.toml --constant k=2 --seed 0 --out run --json --strict")
    metrics, saved = json.loads(done.stdout), np.load("run/prediction.npz")
    assert (done.exit_code, metrics["status"]) == (3, "unfinished")
    assert (metrics["seed"], metrics["evaluations"], metrics["problem"]) == (0, 3, "ball")
    assert "Unfinished" in done.stderr.split("Status")[1].splitlines()[0]
    assert "d/dt ∫c = -2 ∫c" in metrics["conserve_note"]
    r, t = saved["r"], np.array([0, 0.123, 1])
    mass = pp.load_model("run")(t[:, None], r).detach().numpy() @ (r**2 * (r[1] - r[0]))
    np.testing.assert_allclose(mass, mass[0] * np.exp(-2 * t), rtol=1e-12)
    assert mass[0] == pytest.approx(1.5, rel=1e-4)
    assert pp.load_solution("run/prediction.npz").u.shape == saved["u"].shape


def test_the_same_problem_from_flags():
    flags = "--pde c_t=lambda*(r^2*c_r)_r/r^2-k*c --weight r^2 --initial where(r<R/2,1,0.5) "
    flags += "--boundary c_r(R,t)=0 --time 0:1 --domain r=0:R --constant R=2,lambda=0.6,k=1/R "
    flags += "--max-evaluations 3 --collocation-points 50 --hidden-layers 1 --seed 4"
    first, second = (run(f"train {words} --json") for words in ("ball.toml", flags))
    assert first.exit_code == 0
    assert json.loads(first.stdout)["loss"] == json.loads(second.stdout)["loss"]


def test_inspect_shows_each_law_or_why_there_is_none():
    found = json.loads(run("inspect ball.toml --json").stdout)["integrals"]
    assert (found["linear"]["holds"], found["quadratic"]["holds"]) == (True, False)
    shown = " ".join(run("inspect ball.toml").stdout.replace("│", "").split())
    assert "d/dt ∫c = -0.5 ∫c" in shown
    assert "∫c² has no law: its rate has" in shown


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows(encoding):
    Path("other.TOML").write_bytes(BALL.replace("\n", "\r\n").encode(encoding))
    assert pp.Problem.from_toml("other.TOML").constants == {"R": 2, "lambda": 0.6, "k": 0.5}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("weight", "wieght", "Did you mean 'weight'"),
        ("seed = 4", "sead = 4", "Did you mean 'seed'"),
        ("seed = 4", "seed = 4.5", "seed: '4.5' is not"),
        ("time = [0, 1]", "", "has no time"),
        ("[0, 1]", "[0, 2*pi]", "line 6"),
        ("[0, 1]", "1979-05-27", "two finite numbers"),
        ("[0, 1]", "[" * 5000, "too deeply"),
        ('"c_r(R,t) = 0"', "true", "finite number"),
        ('"r^2"\n', "[1]\n", "must be a string"),
        ("# 20", "#\n" * 600_000, "limit"),
    ],
    ids=range(10),
)
def test_a_mistake_names_the_file(old, new, message):
    Path("ball.toml").write_text(BALL.replace(old, new), encoding="utf-8")
    done = run("train ball.toml")
    assert done.exit_code == 2
    assert "ball.toml" in done.stderr
    assert message in done.stderr
