"""The README's table, from the saved benchmarks and the saved study."""

from statistics import fmean, geometric_mean

from pinnproj_fast.study.report import Rows, markdown_table, published


def headline_table(cells: list[dict], study: Rows) -> str:
    def column(table: str, name: str) -> dict:
        return {x["row"]: x["value"] for x in cells if (x["table"], x["column"]) == (table, name)}

    def rerun(file: str, needs: str = "") -> str:
        return f"[{file}](benchmarks/{file})" + f", with {needs}" * bool(needs)

    ops = column("ops on cpu, huge pages for all", "Faster than compiled")["geometric mean"]
    gpu = column("ops on a GPU alone", "Faster than compiled").values()
    step = column("steps", "The native PINN-Proj step is faster by")["PINN, DeepXDE"]
    paper = [
        published(name, "proj", None, "seconds")
        / fmean(x["seconds"] for x in study.of(name, "proj"))
        for name in study.problems
    ]
    reach = column("error against time", "Reaches DeepXDE's best in")
    fit = column("fit against DeepXDE", "Sooner by")["this package, stopped once it is as good"]
    burgers = "[`burgers_shock.mat`](docs/benchmarks.md#running-them)"
    lines = [
        [
            "`project` and its gradient, against the formula under `torch.compile`",
            f"{ops:.1f}× as fast",
            rerun("test_ops.py"),
        ],
        [
            "the same on an H100, in the GPU's own time",
            f"{min(gpu):.1f} to {max(gpu):.1f}× as fast",
            rerun("test_gpu.py", "a GPU"),
        ],
        [
            "a projected training step on KdV, against DeepXDE's plain one",
            f"{step:.0f}× as fast",
            rerun("test_steps.py"),
        ],
        [
            "the paper's five PINN-Proj runs, against the paper's timings on an RTX 4090",
            f"{min(paper):.1f} to {max(paper):.0f}× as fast, and {geometric_mean(paper):.0f}× in "
            "the geometric mean",
            "`pinnproj reproduce --methods proj --out study`",
        ],
        [
            "the time to DeepXDE's best error on Burgers' equation, with the preset `accurate`",
            f"{reach['pinnproj-fast']:.1f} s, against {reach['DeepXDE']:.0f} s",
            rerun("test_accuracy.py", burgers),
        ],
        [
            "the time to DeepXDE's best fit of the viscosity in that equation",
            f"{fit:.0f}× sooner",
            rerun("test_fits.py", burgers),
        ],
    ]
    return markdown_table(["What", "Measured", "To rerun"], lines)
