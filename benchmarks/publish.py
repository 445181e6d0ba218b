"""Turns saved results into the tables and plots of the docs and the README.

    python benchmarks/publish.py [--study DIR] [--show] [SAVED.json ...]

SAVED.json is from `pytest benchmarks --benchmark-json`, and DIR from `pinnproj reproduce`. What
they hold replaces its counterpart in docs/results, and the docs are then made from that folder.
--show prints every table, those that the docs leave out too.
"""

import argparse
import csv
import json
import operator
import re
import shutil
from contextlib import suppress
from pathlib import Path

from headlines import headline_table
from plots import draw_plots

from pinnproj_fast.study import OUTPUTS
from pinnproj_fast.study.report import Rows, markdown_table, sections

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "docs" / "results"
BLOCK = re.compile(r"(<!-- table: ([^>]*) -->\n).*?(<!-- end -->)", re.DOTALL)


_COMPARISONS = {"≥": operator.ge, "≤": operator.le, ">": operator.gt, "<": operator.lt}


def misses_goal(cell: dict) -> bool:
    """A goal is a comparison and a number, as in "≥ 2.5"."""
    if not cell["goal"]:
        return False
    sign, number = cell["goal"].split()
    return not _COMPARISONS[sign](cell["value"], float(number.replace(",", "")))


def shown(cell: dict) -> str:
    value, unit = cell["value"], cell["unit"]
    if isinstance(value, str):
        return value
    if value >= 100 or isinstance(value, int):
        number = f"{value:,.0f}"
    else:
        number = f"{value:.3g}" if value >= 0.01 else f"{value:.1e}".replace("e-0", "e-")
    return f"{number}{unit}" if unit in "×%" else f"{number} {unit}"


def take_benchmarks(saved: Path) -> None:
    """A table is replaced whole, so that its ratios are from one run."""
    runs = json.loads(saved.read_bytes())["benchmarks"]
    cells = [cell for run in runs for cell in run["extra_info"].get("figures", [])]
    replaced = {cell["table"] for cell in cells}
    cells += [cell for cell in benchmark_cells() if cell["table"] not in replaced]
    lines = ",\n".join(json.dumps(cell, ensure_ascii=False) for cell in cells)
    (RESULTS / "benchmarks.json").write_text(f"[\n{lines}\n]\n", encoding="utf-8")


def benchmark_cells() -> list[dict]:
    path = RESULTS / "benchmarks.json"
    return json.loads(path.read_bytes()) if path.exists() else []


def study_rows() -> Rows:
    def typed(text: str) -> object:
        with suppress(ValueError):
            return json.loads(text.lower() or "null")
        return text

    with (RESULTS / "results.csv").open(encoding="utf-8") as file:
        return Rows({k: typed(text) for k, text in row.items()} for row in csv.DictReader(file))


def table_of(cells: list[dict]) -> str:
    own = {
        (cell["row"], cell["column"]): shown(cell)
        + f" (**misses** {cell['goal']})" * misses_goal(cell)
        for cell in cells
        if not isinstance(cell["value"], list)  # A curve is plotted.
    }
    labels, columns = (dict.fromkeys(key[k] for key in own) for k in (0, 1))
    lines = ([row, *(own.get((row, column), "") for column in columns)] for row in labels)
    return markdown_table(["", *columns], lines)


def tables() -> dict[str, str]:
    rows, cells = study_rows(), benchmark_cells()
    names = dict.fromkeys(cell["table"] for cell in cells)
    made = {name: table_of([cell for cell in cells if cell["table"] == name]) for name in names}
    made["study"] = "\n\n".join(sections(rows))
    made["headlines"] = headline_table(cells, rows)
    suite = [
        x for x in cells if x["table"] == "suite" and x["column"] in ("Status", "Error", "Time")
    ]
    problems = {path.stem for path in (ROOT / "examples" / "problems").glob("*.toml")}
    link = "[{0}](../examples/problems/{0}.toml), [plot](gallery/{0}.png)"
    made["gallery"] = table_of(
        [x | {"row": link.format(x["row"])} for x in suite if x["row"] in problems]
    )
    return made


def pages() -> dict[Path, str]:
    """Each page, with its marked tables up to date."""
    made = tables()
    return {
        page: BLOCK.sub(lambda m: f"{m[1]}{made[m[2]]}\n{m[3]}", page.read_text(encoding="utf-8"))
        for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md"))
    }


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("saved", nargs="*", type=Path)
    parser.add_argument("--study", type=Path)
    parser.add_argument("--show", action="store_true")
    arguments = parser.parse_args()
    if arguments.show:
        print(*(f"## {name}\n\n{text}\n" for name, text in tables().items()), sep="\n")
    if arguments.study:
        for name in set(OUTPUTS) - {"report.md"}:
            shutil.copy(arguments.study / name, RESULTS)
    for saved in arguments.saved:
        take_benchmarks(saved)
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
    draw_plots(benchmark_cells(), RESULTS)


if __name__ == "__main__":
    main()
