import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import pinnproj_fast as pp
from pinnproj_fast.cli import main
from pinnproj_fast.problems._builtin import RECIPES
from pinnproj_fast.settings._settings import SETTINGS

TINY = "--collocation-points 100 --hidden-layers 2 --max-evaluations 5"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


@pytest.mark.parametrize("method", ["pinn", "soft", "proj"])
@pytest.mark.parametrize("name", RECIPES)
def test_train_prints_one_json_object(name, method):
    done = run(f"train {name} --method {method} --conserve both --preset paper --json {TINY}")
    metrics = json.loads(done.stdout)
    assert done.exit_code == 0
    assert (metrics["engine"], metrics["evaluations"]) == ("native", 5)
    assert all(
        metrics[k] > 0 for k in ("error_u", "error_linear", "error_quadratic", "loss", "seconds")
    )
    assert f"{name}: loss" in done.stderr


def test_train_shows_a_table_and_writes_its_files():
    done = run(f"train advection2d --conserve linear --out a/b {TINY}")
    assert "limit on evaluations" in done.stdout
    names = {path.name for path in Path("a/b").iterdir()}
    assert names - {".lock"} == {
        *("metrics.json", "model.pt", "summary.png", "prediction.npz", "checkpoint.npz")
    }
    assert set(np.load("a/b/prediction.npz")) == {*"txyu", "weight", "linear", "format_version"}


def test_a_system_from_flags_and_then_from_its_own_prediction():
    pde = "--pde h_t+q_x --pde q_t+h_x"
    given = "--initial h=2+cos(x) --initial q=0 --domain x=0:pi --time 0:1 --cells 16"
    sides = "--boundary x-:q=0 --boundary right=q=0"
    first = json.loads(run(f"train {pde} {given} {sides} --out a --json {TINY}").stdout)
    assert first["conserve"] == {"h": "linear", "q": "none"}
    np.testing.assert_allclose(np.load("a/prediction.npz")["linear_h"], 2 * np.pi)
    second = run(f"train {pde} --data a/prediction.npz --conserve h=both,q=none --json {TINY}")
    assert json.loads(second.stdout)["error_quadratic_h"] < 1e-10


def test_inspect_gives_the_drift_and_warns_of_repeated_frames():
    t, x = np.linspace(0, 1, 5), np.linspace(0, 2, 9)
    np.savez("data.npz", t=t, x=x, u=np.outer([1, 2, 3, 4, 4], x))
    facts = json.loads(run("inspect data.npz --json").stdout)
    assert facts["integrals"]["linear"]["drift"] == pytest.approx(6)
    shown = " ".join(run("inspect data.npz").stdout.split())
    assert "trapezoid rule" in shown
    assert "frame 4 (t = 1) repeats" in shown


def test_generate_writes_the_reference_solution():
    assert run("generate advection2d --out data.npz --refinement 1").exit_code == 0
    saved, expected = np.load("data.npz"), pp.problem("advection2d", refinement=1).reference
    assert np.array_equal(saved["u"], expected.u)
    np.testing.assert_allclose(saved["t"], np.arange(100) / 100)
    np.testing.assert_allclose(saved["y"], (np.arange(32) + 0.5) / 16)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train kvd --out run", "Did you mean 'kdv'"),
        ("train kdv --method exact", "pinn"),
        ("train kdv --max-evaluations 0", "whole number"),
        ("train kdv --engine native --width 200", "widths up to 128"),
        ("train kdv --device cuda:99", "cuda:99"),
        ("train kdv --out model.pt", "it is a file"),
        ("train kdv --out model.pt/run", "Cannot write"),
        ("train kdv --out .", "--overwrite"),
        ("generate kdv --out data.csv", ".npz"),
        ("train", "--pde"),
        ("train kdv --pde u_t", "does not go with"),
        ("train --pde u_t+u_x --initial x", "needs --domain, --time, --boundary"),
        ("train --pde u_t+u_x --data absent.mat", "does not exist"),
        ("train --pde u_t+u_x --data model.pt --time 0:1", "does not go with"),
        ("train --pde u_t+ux --initial x --domain x=0:1 --time 0:1 --boundary free", "'u_x'"),
        ("train --pde u_t --initial x --domain x=0 --time 0:1 --boundary free", "two numbers"),
        ("train kdv --out run --resume", "no checkpoint"),
        ("inspect model.pt", "no header"),
        ("generate kdv --out data.npz --refinement 0", "refinement"),
    ],
)
def test_a_mistake_gets_status_2_before_any_training(line, message):
    Path("model.pt").write_text("earlier")
    done = run(line)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert "loss" not in done.stderr
    assert [path.name for path in Path().iterdir()] == ["model.pt"]


def test_every_setting_has_a_flag_and_a_line_in_the_docs():
    shown, docs = run("train --help").stdout, Path(__file__).parents[2] / "docs" / "training.md"
    for setting in SETTINGS:
        assert f"--{setting.name.replace('_', '-')}" in shown
        assert f"`{setting.name}`" in docs.read_text(encoding="utf-8")


@pytest.mark.parametrize(("flags", "folder"), [("--out run", "run"), ("", "wave-interrupted")])
def test_ctrl_c_saves_the_best_model(flags, folder):
    command = [sys.executable, "-m", "pinnproj_fast", "train", "wave", "--json", *flags.split()]
    with subprocess.Popen(
        [*command, "--stall-tolerance", "0", "--tolerance", "1e-15", "--max-seconds", "60"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs inherit an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert flags or "will not be saved" in process.stderr.readline()
        assert "loss" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        output, messages = process.communicate(timeout=60)
    assert (process.returncode, json.loads(output)["stop_reason"]) == (130, "interrupted")
    assert "Traceback" not in messages
    assert pp.load_model(folder)(0.5, 1.0).isfinite()
