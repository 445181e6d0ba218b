"""The most memory that this process has held, on Linux."""

from pathlib import Path


def reset_peak():
    Path("/proc/self/clear_refs").write_text("5")


def peak_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
