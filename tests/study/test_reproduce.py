import csv
import json
import math
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import pytest
from click.testing import CliRunner
from filelock import FileLock

import pinnproj_fast as pp
from pinnproj_fast.cli import main
from pinnproj_fast.study import _record, _reproduce
from pinnproj_fast.study._plan import Plan
from pinnproj_fast.study.report._claims import Ratio, judge
from pinnproj_fast.study.report._rows import Rows
from pinnproj_fast.study.report._tables import sweep_table

NARROW = "--problems advection1d --trials 2 --max-evaluations 4"
FIXTURE = Path(__file__).parents[1] / "fixtures" / "v1" / "study"


def run(folder, flags=NARROW):
    arguments = ["reproduce", "--out", str(folder), *flags.split()]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def table(folder):
    with (folder / "results.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A study that was killed once. Also the runs that the kill left, with their contents."""
    folder = tmp_path_factory.mktemp("study")
    command = [sys.executable, "-m", "pinnproj_fast", "reproduce", "--out", folder, *NARROW.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        lines = [process.stderr.readline() for _ in range(3)]
        process.kill()
    assert "[2/18]" in lines[2]
    assert "left" in lines[2]
    kept = {path: path.read_bytes() for path in (folder / "runs").glob("*.json")}
    (folder / "runs" / f".{'0' * 32}.partial").write_text("{")
    assert run(folder).exit_code == 0
    return folder, kept


@pytest.fixture
def study(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "study")


def test_it_goes_on_after_a_kill(finished):
    folder, kept = finished
    assert 2 <= len(kept) < 18 == len(table(folder)) == len(list((folder / "runs").iterdir()))
    assert all(path.read_bytes() == contents for path, contents in kept.items())


def test_a_row_is_the_run_that_train_makes(finished):
    wanted = {"method": "soft", "soft_weight": "100.0", "seed": "1"}
    (row,) = [row for row in table(finished[0]) if row.items() >= wanted.items()]
    alone = pp.train(
        pp.problem("advection1d"), "soft", "both", "paper", 1, soft_weight=100, max_evaluations=4
    )
    for name in ("error_u", "error_linear", "error_quadratic", "evaluations"):
        assert float(row[name]) == pytest.approx(alone.metrics[name], rel=1e-4)


def test_the_report_puts_our_mean_and_spread_beside_the_papers(finished):
    folder = finished[0]
    report = (folder / "report.md").read_text(encoding="utf-8")
    errors = [float(row["error_u"]) for row in table(folder) if row["method"] == "pinn"]
    cell = report.split("## Table 1")[1].split("| none | ")[1].split(" |")[0]
    mean, _, spread, theirs = cell.split(",")[0].split()
    assert (float(mean), float(spread)) == pytest.approx((fmean(errors), stdev(errors)), abs=6e-3)
    assert theirs == "(1.62e-1)"
    assert "torch 2." in report
    assert "quick" not in report
    for name in ("figure1_integrals.png", "figure2_hessian.png"):
        assert (folder / name).read_bytes().startswith(b"\x89PNG")
        assert name in report


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{NARROW} --max-evaluations 5", "max_evaluations = 4"),
        (f"{NARROW} --quick", "quick = False"),
        ("--problems kvd", "Did you mean 'kdv'"),
        ("--trials 0", "trials"),
        ("--methods prog", "Did you mean 'proj'"),
    ],
)
def test_other_settings_and_mistakes_are_refused(study, flags, message):
    before = table(study)
    done = run(study, flags)
    assert (done.exit_code, table(study)) == (2, before)
    assert message in done.stderr


@pytest.mark.parametrize("text", ["", "[]", '{"format_version": 1}', '{"format_version": 9}'])
def test_a_damaged_run_is_named(study, text):
    path = next((study / "runs").iterdir())
    path.write_text(text)
    done = run(study)
    assert done.exit_code == 2
    assert path.name in done.stderr


def test_a_folder_in_use_or_with_foreign_results_is_refused(study):
    with FileLock(study / ".lock"):
        assert "Another study" in run(study).stderr
    (study / "study.json").unlink()
    assert "no study.json" in run(study).stderr


def test_ctrl_c_keeps_no_half_run(study, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    path = study / "runs" / "advection1d_proj_both_seed1.json"
    path.unlink()
    monkeypatch.setattr(_reproduce, "perform", lambda *given: _record.perform(*given, interrupt))
    done = run(study)
    assert (done.exit_code, path.exists()) == (130, False)
    assert "Repeat the command" in done.stderr
    assert len(table(study)) == 17
    assert "stopped with 1 runs left" in (study / "report.md").read_text(encoding="utf-8")


def test_chosen_methods_with_one_trial(tmp_path):
    done = run(
        tmp_path, "--problems advection1d --methods proj,pinn --trials 1 --max-evaluations 1"
    )
    assert "--" not in done.output
    rows, report = table(tmp_path), (tmp_path / "report.md").read_text(encoding="utf-8")
    assert [row["method"] for row in rows] == ["pinn", "proj", "proj", "proj"]
    assert "have no interval" in report
    assert (
        "×" not in report.split("## Table 4")[1].split("## Figure")[0]
    )  # The runs were cut short.
    assert not {"## Table 2", "## The λ sweep"} & {x.split(":")[0] for x in report.splitlines()}
    ratios = [float(row["error_u"]) / float(rows[0]["error_u"]) for row in rows[1:]]
    shown = report.split("slightly lower | **not shown** | ")[1].split(" |")[0].split(" to ")
    assert [float(shown[k]) for k in (0, -1)] == pytest.approx([min(ratios), max(ratios)], rel=0.05)


@pytest.mark.parametrize("problems", [["advection2d"], ["kdv", "wave"], None])
def test_the_sweep_has_the_papers_means_only_for_its_problems(problems):
    errors = dict.fromkeys(["error_u", "error_linear", "error_quadratic"], 1.0)
    runs = Plan(problems, trials=1).runs()
    text = sweep_table(Rows(run._asdict() | errors | {"diverged": False} for run in runs))
    assert ("(4.30e-2)" in text) == (problems is None)


def test_a_diverged_run_is_counted_and_shown(study, monkeypatch):
    network = "pinnproj_fast.models._network.Network"
    monkeypatch.setattr(
        f"{network}.initial_parameters", lambda self, *_: np.full(self.size, math.nan)
    )
    (study / "runs" / "advection1d_proj_linear_seed0.json").unlink()
    assert run(study).exit_code == 0
    (row,) = [row for row in table(study) if row["stop_reason"] == "not_finite"]
    assert (row["diverged"], row["error_u"], len(table(study))) == ("True", "", 18)
    report = (study / "report.md").read_text(encoding="utf-8")
    assert "advection1d_proj_linear_seed0" in report
    assert "of 2 diverged" in report.split("## Table 3")[1].split("| linear |")[1].splitlines()[0]


def test_a_version_1_study_still_opens_and_is_marked_as_quick(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "study")
    done = run(folder, "--quick --problems advection1d --max-evaluations 30")
    assert (done.exit_code, done.stderr.strip()) == (0, "")
    assert table(folder) == table(FIXTURE)
    assert json.loads((folder / "study.json").read_text())["format_version"] == 1
    assert "quick run" in (folder / "report.md").read_text(encoding="utf-8").splitlines()[0]


def test_the_interval_is_students():
    ratio = Ratio.of({0: math.e, 1: math.e**3, 2: 5.0}, {0: 1.0, 1: 1.0})
    assert [math.log(x) for x in ratio] == pytest.approx([2, 2 - 12.706, 2 + 12.706], abs=1e-3)


def test_verdicts_follow_the_runs():
    def row(run):
        projects, noise = run.method == "proj", 1 + 0.01 * run.seed * len(run.method)
        errors = [f"{kind}error_{i}" for kind in ("", "frame_") for i in ("linear", "quadratic")]
        return run._asdict() | {
            **dict.fromkeys(errors, 1e-7 * noise if projects else 1e-2),
            "error_u": 2 * noise if projects else 1,
            "evaluations": 50 * noise if projects and run.problem == "kdv" else 100,
            "top_eigenvalue": (2 if run.seed % 2 else 0.5) if projects else 1,
        }

    claims = judge(Rows(map(row, Plan(["kdv", "wave"], trials=4).runs())))
    verdicts = [claim.verdict for claim in claims]
    assert verdicts == ["held", "did not hold", "held in part", "not shown"]
