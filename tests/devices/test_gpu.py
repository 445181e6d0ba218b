"""What only a real GPU shows: races between programs, and CUDA graphs."""

from dataclasses import replace

import oracle
import pytest
import torch
from posed import Posed

import pinnproj_fast as pp
from pinnproj_fast.engines._replay import replayed_if_possible

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

CALLS = {
    "many long rows": ((700, 20_000), {}),
    "rows beyond the cache": ((2, 15_000_000), {}),
    "interleaved rows": ((3, 40_000, 40), {}),
    "bounds": ((300, 20_000), {"quadratic": None, "lower": 0}),
    "bounds and both targets": ((300, 20_000), {"lower": 0}),
    "an index": ((1, 300_000, 6), {"index": torch.arange(300_000) % 7, "rows": 7}),
}


@pytest.mark.parametrize("name", CALLS)
def test_programs_that_share_rows_agree_on_busy_streams(name):
    """Rows and calls all differ, so a number that was read too early or from a cache would show."""
    torch.manual_seed(0)
    shape, options = CALLS[name]
    options = {k: x.cuda() if torch.is_tensor(x) else x for k, x in options.items()}
    arguments = {"linear": 0.5, "quadratic": 2.0, "dim": 1, "weight": 1 / shape[1]} | options
    fields = torch.randn(2, *shape, device="cuda")
    fields += torch.rand_like(fields[:, :, :1])

    def both_ways(u, cotangent, **changes):
        y = pp.project(u := u.detach().requires_grad_(), **arguments, **changes)
        return y.detach(), torch.autograd.grad(y, u, cotangent)[0]

    first = [both_ways(*fields), both_ways(*fields.flip(0))]
    for found, expected in zip(first[0], both_ways(*fields.double(), backend="torch"), strict=True):
        oracle.assert_near(found, expected, 8)
    streams, differences = [torch.cuda.Stream() for _ in range(3)], []
    torch.cuda.synchronize()
    for turn in range(120):
        with torch.cuda.stream(streams[turn % 3]):
            found = both_ways(fields[turn % 2], fields[1 - turn % 2])
            differences += [(a != b).any() for a, b in zip(found, first[turn % 2], strict=True)]
    torch.cuda.synchronize()
    assert not torch.stack(differences).any()


@pytest.mark.parametrize("place", ["cuda", "cpu"])
def test_a_function_is_replayed_unless_it_copies_from_the_host(place):
    table, calls = torch.arange(3.0, device=place), []

    def function(x, y):
        calls.append(None)
        return x + table.cuda(), x * y

    ones = torch.ones(3, device="cuda")
    replay = replayed_if_possible(function, (ones, ones))
    calls.clear()
    for x, y in ((2 * ones, ones), (ones, 5 * ones), (ones, ones)):
        assert [z.tolist() for z in replay(x, y)] == [(x + table.cuda()).tolist(), (x * y).tolist()]
    assert len(calls) == (3 if place == "cpu" else 0)


def test_the_replayed_loss_follows_new_parameters_and_points():
    small = {"collocation_points": 50, "hidden_layers": 1, "dtype": "float64"}
    ours, expected = (
        Posed.of(pp.problem("advection1d"), engine, "pinn", **small, device=device)
        for engine, device in (("compiled", "cuda"), ("reference", "cpu"))
    )
    for seed in range(3):
        torch.testing.assert_close(ours(ours.start(seed)), expected(ours.start(seed)))
        for posed in (ours, expected):
            terms = [replace(x, points=0.9 * x.points) for x in posed.objective.terms]
            posed.objective = replace(posed.objective, terms=terms)
