"""What ``pinnproj check`` prints and writes."""

import json
from pathlib import Path
from typing import Any

import click

from .._disk import prepare_output, replacing
from ..selfcheck import check_installation


def run_check(device: str, out: Path | None) -> None:
    if out is not None:
        prepare_output(out.parent, [out.name], overwrite=True)
    report = check_installation(device, _show)
    if out is not None:
        with replacing(out) as file:
            file.write(json.dumps(report, indent=2, ensure_ascii=False).encode() + b"\n")
    passed = sum(check["passed"] for check in report["checks"])
    click.echo(f"{passed} of {len(report['checks'])} checks passed on {report['device']}.")
    click.echo(report["machine"])
    click.get_current_context().exit(0 if report["passed"] else 1)


def _show(entry: dict[str, Any]) -> None:
    if "passed" in entry:
        label, details = "ok" if entry["passed"] else "FAILED", entry["error"]
    else:
        figures = [
            f"{name} {x:.3g}" if isinstance(x, float) else f"{name} {x}"
            for name, x in entry["figures"].items()
        ]
        label, details = (
            "untimed" if entry["error"] else "timed",
            entry["error"] or "; ".join(figures),
        )
    click.echo(f"{label:8}{entry['name']}" + (f": {details}" if details else ""))
