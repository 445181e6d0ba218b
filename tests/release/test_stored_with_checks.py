"""Checkpoints of version 6 go on from where they were.

Run as a program, this file wrote tests/fixtures/checks, which stays as it is. The solve had gone
back after a check, and the fit had held its unknowns for two rounds.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pinnproj_fast as pp

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
STORED = Path(__file__).parents[1] / "fixtures" / "checks"


def solve(**options):
    start = {"a": "sin(pi*x)", "c": "sin(pi*x)", "b": 0}
    problem = pp.Problem(
        "a_t = -a; c_t = -1.01*c; b_t = a - c", {"x": (0, 2)}, (0, 1), start, "periodic"
    )
    return pp.train(problem, tolerance=1e-3, width=8, **options)


def fit(**options):
    columns = {
        "t": [0.2, 0.4, 0.6, 0.8, 1],
        "x": [0.3] * 5,
        "u": [0.134, 0.289, 0.387, 0.453, 0.502],
    }
    given = {"observations": columns, "unknowns": {"D": 0.2}, "noise": 0.01}
    problem = pp.Problem("u_t = D*u_xx", {"x": (0, 2)}, (0, 1), 0, {"left": 1, "right": 0}, **given)
    return pp.train(problem, width=5, **options)


RUNS = {"solve": (solve, "tightenings"), "fit": (fit, "is_held")}


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_goes_on_from_where_it_was(tmp_path, name):
    run, mark = RUNS[name]
    shutil.copy(STORED / f"{name}.npz", tmp_path / "checkpoint.npz")
    header = json.loads(np.load(STORED / f"{name}.npz")["header"].tobytes())
    assert (header["format_version"], bool(header["action"][mark])) == (6, True)
    stopped = header["last"]["spent"][0]
    counts = []

    def watch(loss, evaluations, seconds):
        counts.append(evaluations)
        if evaluations > stopped:
            raise StopIteration

    run(out=tmp_path, resume=True, progress=watch)
    assert header["action"]["spent"][0] <= counts[0] <= stopped < counts[-1]


if __name__ == "__main__":
    for name, (run, _) in RUNS.items():

        def stop(loss, evaluations, seconds):
            if evaluations > 200:
                raise StopIteration

        run(out=STORED / name, progress=stop)
        (STORED / name / "checkpoint.npz").rename(STORED / f"{name}.npz")
        shutil.rmtree(STORED / name)
