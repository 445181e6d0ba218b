"""Bounds against the sort-based projection, and ``project_onto`` on a million cells."""

import torch

import pinnproj_fast as pp


def sorted_projection(u, total):
    """The nearest non-negative rows with the given sum (Held, Wolfe and Crowder, 1974)."""
    rows = u.flatten(1)
    ordered = rows.sort(descending=True).values
    shifts = (total - ordered.cumsum(1)) / torch.arange(1, rows.shape[1] + 1)
    last = (ordered + shifts > 0).sum(1, keepdim=True) - 1
    return (rows + shifts.gather(1, last)).clamp(min=0).view_as(u)


def test_bounded_forward(race, report):
    torch.manual_seed(0)
    u, cells = torch.randn(8, 128, 128, 128), {"dim": (1, 2, 3), "weight": 128.0**-3}
    found = pp.project(u, 0.5, lower=0, **cells)
    torch.testing.assert_close(found, sorted_projection(u, 0.5 * 128**3), rtol=0, atol=1e-5)
    seconds, ratios = race(
        lambda: pp.project(u, 0.5, lower=0, **cells),
        7,
        sort=lambda: sorted_projection(u, 0.5 * 128**3),
        unbounded=lambda: pp.project(u, 0.5, **cells),
    )
    row = "`lower=0`, forward, 8 × 128³"
    report("bounds", row, "Time", 1e3 * seconds, "ms")
    report("bounds", row, "Faster than sorting", ratios["sort"], "×", "≥ 20")
    report("bounds", row, "Over the unbounded pass", 1 / ratios["unbounded"], "×", "≤ 4")


def test_project_onto(race, report):
    torch.manual_seed(0)
    u = torch.randn(1, 10**6, dtype=torch.float64)

    def onto(field):
        return pp.project_onto(field, lambda y: torch.stack([y, y * y], 1).mean(-1), [0.5, 2.0])

    torch.testing.assert_close(onto(u), pp.project(u, 0.5, 2.0, weight=1e-6), rtol=0, atol=1e-9)
    seconds, ratios = race(lambda: onto(u), 3, tenth=lambda: onto(u[:, : 10**5]))
    row = "`project_onto`, two integrals, 10⁶ cells"
    report("onto", row, "Time", seconds, "s")
    report("onto", row, "Over 10⁵ cells", 1 / ratios["tenth"], "×")
