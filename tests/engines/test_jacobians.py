"""Residuals and Jacobians: the fast engines against the reference, and that against differences."""

from functools import cache

import numpy as np
import pytest
import torch
from engine_cases import OWN, build, refined

from pinnproj_fast.engines import NormalEquations, _normal_equations
from pinnproj_fast.engines._compiled import CompiledEngine
from pinnproj_fast.engines._native_engine import NativeEngine
from pinnproj_fast.engines._reference import ReferenceEngine

pytestmark = pytest.mark.filterwarnings("ignore:.*(Too few|cells miss)")
NAMES = ["kdv", "wave", *OWN]
KINDS = ["pinn both tanh", "soft both sine", "proj linear sine", "proj both sine", "proj both tanh"]


def posed(engine, name, kind, **changes):
    method, conserve, activation = kind.split()
    changes = {
        "activation": activation,
        "harmonics": 3,
        "optimizer": "levenberg-marquardt",
        "collocation_points": 13,
        "width": 5,
    } | changes
    return build(engine, name, method, conserve, **refined(name) | changes)


def linearised(case, index=1):
    residuals, batch = case.engine.residuals_of(case.objective), case.objective.batch(index)
    values, jacobian = residuals.with_jacobian(batch, case.start())
    tolerance = 1e3 * torch.finfo(case.engine.dtype).eps
    assert_agrees([residuals.values(batch, case.start())], [values], tolerance)
    return values, jacobian.clone()


@cache
def oracle(name, kind):
    return linearised(posed(ReferenceEngine, name, kind))


def assert_agrees(found, expected, tolerance=1e-8):
    for own, known in zip(found, expected, strict=True):
        assert own.shape == known.shape
        assert (own - known).norm() <= tolerance * known.norm()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", NAMES)
def test_native(instruction_set, name, kind):
    assert_agrees(linearised(posed(NativeEngine, name, kind)), oracle(name, kind))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", NAMES)
def test_compiled(name, kind):
    assert_agrees(linearised(posed(CompiledEngine, name, kind)), oracle(name, kind))


@pytest.mark.parametrize("engine", [NativeEngine, CompiledEngine, ReferenceEngine])
def test_float32(engine):
    case = posed(engine, "mixed", "proj both sine", dtype="float32")
    assert_agrees(linearised(case), oracle("mixed", "proj both sine"), 1e-3)


@pytest.mark.parametrize("name", ["mixed", "complex", "system"])
def test_the_reference_against_differences(name):
    case = posed(ReferenceEngine, name, "proj both sine")
    residuals, batch = case.engine.residuals_of(case.objective), case.objective.batch(1)
    step = 1e-6 * np.random.default_rng(0).normal(size=case.start().size)
    ahead, behind = (residuals.values(batch, case.start() + x) for x in (step, -step))
    change = torch.tensor(step) @ oracle(name, "proj both sine")[1]
    assert_agrees([(ahead - behind) / 2], [change], 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_batches_average_to_the_loss_and_its_gradient(kind):
    case = posed(NativeEngine, "complex", kind, data_points=6)
    batches = [linearised(case, index) for index in range(4)]
    value, gradient = case(case.start())
    assert sum(float(r @ r) for r, _ in batches) / 4 == pytest.approx(value, rel=1e-12)
    assert_agrees([sum(rows @ r for r, rows in batches) / 2], [torch.tensor(gradient)], 1e-11)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("block_bytes", [1 << 30, 20_000])
@pytest.mark.parametrize("engine", [NativeEngine, CompiledEngine, ReferenceEngine])
def test_the_normal_equations_in_any_blocks(monkeypatch, engine, block_bytes, threads):
    case = posed(engine, "complex", "proj both sine", width=10)
    values, rows = linearised(case)
    monkeypatch.setattr(_normal_equations, "_BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    batch, moved = case.objective.batch(1), case.start(1)
    local = NormalEquations(case.engine, case.objective, batch, case.start())
    assert_agrees([local.matrix.tril(), local.gradient], [(rows @ rows.T).tril(), rows @ values])
    assert local.value == pytest.approx(float(values @ values))
    others = case.engine.residuals_of(case.objective).values(batch, moved)
    value, gradient = local.probe(moved)
    assert value == pytest.approx(float(others @ others))
    assert_agrees([gradient], [rows @ others])
