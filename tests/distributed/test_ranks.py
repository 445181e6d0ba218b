"""Two and three gloo ranks on loopback, with the environment that torchrun gives them."""

import csv
import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from click.testing import CliRunner

from pinnproj_fast.cli import main

TRAIN = "train --pde u_t+u_x --initial sin(x) --domain x=0:2*pi --time 0:1 --boundary periodic"
TRAIN += " --collocation-points 100 --hidden-layers 1 --stall-window 1000000 --json"
TRAIN += " --tolerance 1e-15"

# The command, and then a check that no thread of gloo is left when Python shuts down.
COMMAND = """
import atexit, glob, os
threads = lambda: [open(name).read() for name in glob.glob("/proc/self/task/*/comm")]
atexit.register(lambda: "gloo" in "".join(threads()) and os._exit(9))
from pinnproj_fast.cli import main
main()
"""


@contextmanager
def ranks(count, *words):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": str(count)}
    shared |= {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    with ExitStack() as stack:
        processes = []
        for rank in range(count):
            options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            environment = os.environ | shared | {"RANK": str(rank)}
            process = subprocess.Popen([sys.executable, *words], env=environment, **options)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield processes


def outputs_of(processes):
    found = [process.communicate(timeout=200) for process in processes]
    assert not any(process.returncode for process in processes), "\n".join(e for _, e in found)
    return [output for output, _ in found]


@pytest.mark.parametrize("count", [2, 3])
def test_sharded_calls_and_training_equal_those_of_one_process(count):
    with ranks(count, str(Path(__file__).with_name("on_each_rank.py"))) as processes:
        assert [x.splitlines()[-1] for x in outputs_of(processes)] == ["all checks hold"] * count


def test_a_killed_rank_ends_the_job_and_torchrun_resumes_it(tmp_path):
    command = ["-m", "pinnproj_fast", *TRAIN.split(), f"--out={tmp_path}"]
    with ranks(2, *command) as (first, second):
        while "loss" not in first.stderr.readline():
            assert first.poll() is None
        second.kill()
        assert "Another rank has stopped" in first.communicate(timeout=60)[1]
    assert first.returncode == 1
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    launcher += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    resumed = [sys.executable, *launcher, *command, "--resume", "--max-seconds=3"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    metrics = json.loads(subprocess.check_output(resumed, env=environment, timeout=200))
    assert metrics == json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["ranks"] == 2


def test_no_thread_of_gloo_outlives_a_run_that_loads_torchs_optimizers():
    flags = "--preset paper --engine reference --method pinn --max-evaluations 2"
    with ranks(2, "-c", COMMAND, *TRAIN.split(), *flags.split()) as processes:
        assert json.loads(outputs_of(processes)[0])["ranks"] == 2


def test_the_study_shares_its_runs(tmp_path):
    study = ["reproduce", "--problems", "advection1d", "--trials", "1"]
    study += ["--max-evaluations", "2", "--out"]
    with ranks(2, "-c", COMMAND, *study, str(tmp_path)) as processes:
        assert [bool(output) for output in outputs_of(processes)] == [True, False]
    runs = sorted((tmp_path / "runs").iterdir())
    with (tmp_path / "results.csv").open() as file:
        assert len(list(csv.DictReader(file))) == len(runs) == 9
    shared = json.loads(runs[2].read_text())["row"]["error_u"]
    runs[2].unlink()
    CliRunner().invoke(main, [*study, str(tmp_path)], catch_exceptions=False)
    assert json.loads(runs[2].read_text())["row"]["error_u"] == pytest.approx(shared, rel=1e-4)
