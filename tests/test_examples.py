"""The examples run small, and the Python in the README and the docs as it stands."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("name", "flags"),
    [("fno_rollout", "--size 16 --steps 10 --rollout 5"), ("sphere", "--rows 24")],
)
def test_only_the_projected_field_keeps_its_integral(name, flags, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, *flags.split(), "--out", str(tmp_path / "plot.png")])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    drift = dict(re.findall(r"(\w+): \w+ drift (\S+),", capsys.readouterr().out))
    assert float(drift["projected"]) < 1e-7 < 1e-5 < float(drift["plain"])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", ["README.md", "docs/ops.md", "docs/problems.md"])
def test_documented_programs_run(page, tmp_path, monkeypatch):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text("\n".join(blocks), encoding="utf-8")
    assert "pp" in runpy.run_path("page.py")
