"""``pinnproj check``. The benchmarks run all of it, with its timings."""

import json
import math
import os
import time
from functools import partial

import pytest
import torch
from click.testing import CliRunner

import pinnproj_fast as pp
from pinnproj_fast.cli import main
from pinnproj_fast.selfcheck import _ops, _report, _timings, _training
from pinnproj_fast.selfcheck._workers import run_jobs

CPU = torch.device("cpu")
CHECKS = {name: job for name, job in _ops.op_checks(CPU).items() if "compile" not in name}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [*CHECKS, *_training.training_checks(CPU)])
def test_each_check_passes(name):
    assert (CHECKS | _training.training_checks(CPU))[name]() is None


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda y: y * (1 + 1e-5), "The result"),
        (lambda y: y + 5e-7, "The linear integral"),
        (lambda y: y + 1e-3 * (y - y.detach()), "The gradient"),
    ],
)
def test_a_check_sees_a_wrong_answer(monkeypatch, spoil, words):
    def wrong(u, **arguments):
        y = pp.project(u, **arguments)
        return y if arguments.get("backend") == "torch" else spoil(y)

    monkeypatch.setattr(_ops, "project", wrong)
    with pytest.raises(AssertionError, match=words):
        CHECKS["short rows"]()


def test_a_job_that_crashes_hangs_or_fails_does_not_stop_the_others():
    jobs = {
        "crashes": os.abort,
        "hangs": partial(time.sleep, 600),
        "fails": partial(math.sqrt, -1),
        "works": partial(math.sqrt, 4),
    }
    found = {x.name: x for x in run_jobs(jobs, 2, 25, time.monotonic() + 200)}
    assert "crashed, with exit code -6" in found["crashes"].error
    assert "had not ended" in found["hangs"].error
    assert found["fails"].error.startswith("ValueError")
    assert found["works"][1:3] == (2, None)
    assert [x.error for x in run_jobs(jobs, 2, 25, 0)] == ["No time was left for it."] * 4


@pytest.mark.parametrize(("number", "status"), [(4, 0), (-4, 1)])
def test_the_command_reports_and_exits_by_its_checks(monkeypatch, tmp_path, number, status):
    monkeypatch.setenv("THP_MEM_ALLOC_ENABLE", "0")  # The command would leave its own value behind.
    monkeypatch.setattr(_report, "training_checks", lambda _: {})
    monkeypatch.setattr(_report, "own_network_checks", lambda _: {})
    monkeypatch.setattr(_report, "op_checks", lambda _: {"a root": partial(math.sqrt, number)})
    monkeypatch.setattr(_report, "op_timings", lambda _: {"a time": partial(dict, ms=1.5)})
    monkeypatch.setattr(
        _report, "time_a_step", math.sqrt
    )  # A timing that fails is no wrong answer.
    done = CliRunner().invoke(main, ["check", "--out", str(tmp_path / "report.json")])
    report = json.loads((tmp_path / "report.json").read_bytes())
    assert done.exit_code == status
    assert [(x["name"], x["passed"]) for x in report["checks"]] == [("a root", not status)]
    assert [x["figures"] for x in report["timings"]] == [{"ms": 1.5}, {}]
    assert "timed   a time: ms 1.5" in done.stdout


def test_a_device_that_is_not_there_is_refused():
    done = CliRunner().invoke(main, ["check", "--device", "cuda:99"])
    assert done.exit_code == 2
    assert "cuda:99" in done.stderr


def test_the_formula_that_is_timed_is_the_projection():
    u, linear, quadratic = torch.randn(3, 4, 5), torch.rand(3), 9 + torch.rand(3)
    found = _timings.plain_formula(u, linear, quadratic, (1, 2), 0.1)
    torch.testing.assert_close(found, pp.project(u, linear, quadratic, dim=(1, 2), weight=0.1))
