"""Names and ranges that people can type: each is shown as typed, or refused with its cause."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from logs import log

from pinnproj_fast.cli import main

HEAT = "--pde u_t=u_xx --initial sin(pi*x) --boundary dirichlet --max-evaluations 3"
FIT = (
    "train --pde T_t=D*T_xx --unknown D=1 --domain x=0:1 --observations log.csv --max-evaluations 3"
)
TOML = """
pde = "u_t = u_xx"
initial = "sin(pi*x)"
boundary = "dirichlet"
time = [0, 1]
domain.x = [0, 1]
"""


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


@pytest.mark.parametrize("name", ["rod[v2].toml", "case[/a].toml"])
def test_paths_are_shown_as_typed(name, monkeypatch):
    monkeypatch.setenv("TTY_INTERACTIVE", "1")
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(TOML)
    done = run(f"train {name} --out run:a:1 --max-evaluations 3")
    assert "run:a:1" in done.stdout
    assert f"{name}: loss" in done.stderr


def test_escapes_in_a_file_do_not_reach_the_terminal():
    log("time,A,B\x1b]0;title\x07", "{s},{a},{b}")
    for sensor in ("A", "C"):
        done = run(f"{FIT} --sensor {sensor}=0.5")
        assert r"B\x1b]0" in done.output
        assert not {"\x1b", "\x07"} & {*done.output}


def test_the_flags_that_settle_a_log():
    log("when,Temp,Temp", "{d:%d/%m/%y %X},{a},{b}", "2024-02-01 23:55", below="02/02/24 0:06,7,x")
    assert run(f"{FIT} --sensor 2=0.2,3=0.4").exit_code == 2
    flags = "--t-key 1 --dates day-first --timezone Europe/Paris --missing 7,x --json"
    metrics = json.loads(run(f"{FIT} --sensor 2=0.2,3=0.4 {flags}").stdout)
    assert metrics["observations"]["T"]["count"] == 122
    assert "Unknown timezone" in run(f"{FIT} --timezone Mars/Olympus").stderr


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"train {HEAT} --domain x=0:1e-300 --time 0:1", "Use other units"),
        (f"train {HEAT} --domain x=0:1 --time 1e18:1e18+200", "Count time from 1e+18"),
        (f"train {HEAT} --domain x=1e15:1e15+1 --time 0:1", "Count x from"),
        # A name that is too long fails as a folder without permission does, for root too.
        (f"inspect {'a' * 300}/u.npz", "name too long"),
        (f"predict {'a' * 300} --out u.csv", "that can be read"),
        (f"train advection1d --resume --out {'a' * 300}", "no checkpoint"),
    ],
    ids=range(6),
)
def test_no_traceback(line, words):
    done = run(line)
    assert (done.exit_code, words in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize("edit", [lambda x: x[:-1], lambda x: x.astype(str), lambda x: x + 1])
def test_a_checkpoint_with_an_edited_array(edit):
    line = f"train {HEAT} --domain x=0:1 --time 0:1 --out run"
    run(line)
    arrays = dict(np.load("run/checkpoint.npz"))
    for name in arrays.keys() - {"header"}:
        np.savez("run/checkpoint.npz", **arrays | {name: edit(np.atleast_1d(arrays[name]))})
        assert not arrays[name].size or "is damaged" in run(f"{line} --resume").stderr
