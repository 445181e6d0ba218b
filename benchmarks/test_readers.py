"""Reading a log at the limit of a million readings, each in a process of its own."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

READINGS = 1_000_000
PROGRAM = """
import json, sys, time, pinnproj_fast as pp
from peak_memory import peak_megabytes
path, sensors = sys.argv[1], json.loads(sys.argv[2])
pp.Problem
started = time.perf_counter()
try:
    problem = pp.Problem("T_t = D*T_xx", {"x": (0, 1)}, observations=path, sensors=sensors,
                         unknowns={"D": 1})
    count = pp.problems.definition_of(problem).observations.count
except pp.InputError as error:
    count = str(error)
print(json.dumps([time.perf_counter() - started, peak_megabytes(), count]))
"""


def values(count):
    return np.random.default_rng(0).normal(20, 5, count)


def stamps(count, step):
    return pd.date_range("2021-01-04", periods=count, freq=step)


def scattered(path, count=READINGS):
    t, x = np.random.default_rng(1).random((2, count))
    pd.DataFrame({"t": t, "x": x, "T": values(count)}).to_csv(path, index=False)


def four_sensors(path):
    frame = pd.DataFrame(values(READINGS).reshape(-1, 4), stamps(READINGS // 4, "1min"), [*"ABCD"])
    style = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S", "encoding": "cp1252"}
    frame.round(3).add_suffix(" (°C)").rename_axis("Zeit").to_csv(path, **style)
    return dict(zip("ABCD", (0.1, 0.2, 0.3, 0.4), strict=True))


def one_sensor(path):
    frame = pd.DataFrame({"A": values(READINGS).round(3)}, stamps(READINGS, "10s"))
    frame.rename_axis("Date Time").to_csv(path, date_format="%m/%d/%y %I:%M:%S %p")
    return {"A": 0.5}


def row_for_each_reading(path):
    names = [f"S{k}" for k in range(100)]
    columns = {"time": stamps(READINGS // 100, "1min").repeat(100), "sensor": names * 10_000}
    pd.DataFrame({**columns, "value": values(READINGS).round(4)}).to_csv(path, index=False)
    return {name: k / 100 for k, name in enumerate(names)}


def read(benchmark, path, sensors):
    command = [sys.executable, "-c", PROGRAM, str(path), json.dumps(sensors)]
    options = {"cwd": Path(__file__).parent, "text": True}
    return json.loads(benchmark.pedantic(subprocess.check_output, (command,), options))


LOGS = {
    "scattered points, with all digits": scattered,
    "four sensors, from a German spreadsheet": four_sensors,
    "one sensor, with US dates": one_sensor,
    "100 sensors, with a row for each reading": row_for_each_reading,
}


@pytest.mark.parametrize("name", LOGS)
def test_a_million_readings(benchmark, report, tmp_path, name):
    path = tmp_path / "log.csv"
    seconds, megabytes, count = read(benchmark, path, LOGS[name](path))
    assert count == READINGS
    report("readers", name, "Time", seconds, "s", "< 3")
    report("readers", name, "Peak memory, with torch", megabytes, "MB", "< 600")


def test_a_log_past_the_limit(benchmark, report, tmp_path):
    scattered(path := tmp_path / "log.csv", 1000)
    header, rows = path.read_text().split("\n", 1)
    path.write_text(f"{header}\n{rows * 3000}")
    seconds, _, message = read(benchmark, path, None)
    assert "the limit is 1,000,000" in message
    report("readers", "three million rows, which are refused", "Time", seconds, "s", "< 1")
