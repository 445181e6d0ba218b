"""The examples run small, and the Python in the README and the docs as it stands."""

import inspect
import re
import runpy
import sys
from operator import attrgetter
from pathlib import Path

import publish
import pytest

import pinnproj_fast as pp

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    def run(name, flags):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *flags.split()])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("fno_rollout", "--size 16 --steps 10 --rollout 5 --out plot.png"),
        ("sphere", "--rows 24 --out plot.png"),
        ("kdv_invariants", "--cells 256"),
        ("conserving_deepxde", "--steps 20"),
    ],
)
def test_only_the_projected_field_keeps_its_integral(run_example, name, flags):
    pytest.importorskip(
        {"fno_rollout": "neuralop", "conserving_deepxde": "deepxde"}.get(name, "torch")
    )
    drift = dict(re.findall(r"(\w+): \w+ drift (\S+),", run_example(name, flags)))
    assert float(drift["projected"]) < 1e-7 < 1e-5 < float(drift["plain"])
    assert "--out" not in flags or Path("plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["downscaling", "weather_energy", "autocast_3d"])
def test_only_the_projected_model_keeps_its_constraint(run_example, name):
    drift = dict(re.findall(r"(\w+): \w+ drift (\S+), error \d", run_example(name, "--steps 10")))
    assert float(drift["projected"]) < 3e-6 < 1e-3 < float(drift["plain"])


def test_each_change_to_a_plain_pinn_keeps_it_training(run_example):
    lines = run_example("own_pinn", "--evaluations 10").splitlines()
    figures = [re.search(r"loss (\S+), error (\S+), drift (\S+)", x).groups() for x in lines]
    plain, fused, _, projected = ([*map(float, x)] for x in figures)
    assert fused == pytest.approx(plain, rel=0.1)
    assert projected[2] < 1e-5 < 1e-2 < plain[2]


def test_a_weather_model_keeps_its_budgets(run_example):
    lines = run_example("weather_budgets", "--steps 30").splitlines()
    plain, projected = (
        [float(x) for x in re.findall(r" (\d[^ ,]*)(?:,|$)", line)] for line in lines
    )
    air, water, least_rain, miss = projected
    assert max(air, water) < 1e-6 < 1e-3 < min(plain[:2])
    assert least_rain == 0
    assert miss < 1e-4


@pytest.mark.parametrize(
    ("name", "conserved"), [("schroedinger", ["∫|u|²"]), ("shallow_water", ["∫h", "∫q"])]
)
def test_equations_are_solved_and_conserve(run_example, name, conserved):
    printed = run_example(name, "--evaluations 300")
    assert re.findall(r"(\S+) is conserved", printed) == conserved
    drift, miss = re.search(r"drift (\S+), \w+ (\S+)", printed).groups()
    assert float(drift) < 1e-11
    assert float(miss) < 1e-2


@pytest.mark.parametrize(
    "page",
    [
        "tutorial",
        "diffusivity",
        "ops",
        "constraints",
        "conserving",
        "own-pinn",
        "problems",
        "paper",
        "../README",
    ],
)
def test_documented_programs_run(page, tmp_path, monkeypatch):
    blocks = re.findall(
        r"```python\n(.*?)```",
        (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8"),
        re.DOTALL,
    )
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(ROOT / "examples")
    Path("page.py").write_text("\n".join(blocks), encoding="utf-8")
    assert "pp" in runpy.run_path("page.py")


def test_the_docs_show_the_saved_results():
    for page, text in publish.pages().items():
        assert page.read_text(encoding="utf-8") == text, "Run benchmarks/publish.py."


def test_the_reference_has_each_public_name_with_its_arguments():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in [
        *pp.__all__,
        "Problem.from_solution",
        "Problem.from_toml",
        "Hessian.of",
        "optim.Broyden",
        "optim.LBFGS",
    ]:
        if name in ("Model", "Result", "InputError"):
            assert f"`{name}`" in page
            continue
        parameters = inspect.signature(attrgetter(name)(pp)).parameters.values()
        plain = inspect.Signature([x.replace(annotation=x.empty) for x in parameters])
        assert f"`{name}{plain}`" in page


def test_the_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").rglob("*.md")]:
        text = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", text):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
                anchors = [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
                assert anchor in anchors, (page.name, path, anchor)
