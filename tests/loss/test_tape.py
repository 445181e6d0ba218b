import pytest
import torch

from pinnproj_fast.equations._functions import PRIMITIVES
from pinnproj_fast.loss._tape import NotRecordable, Tape


def run(program, outputs):
    """A back end of the test's own."""
    registers = []
    for op, a, b, constant in program.instructions:
        if op == "constant":
            registers.append(torch.tensor(constant, dtype=torch.float64))
        elif op in ("output", "column"):
            registers.append((outputs if op == "output" else program.columns)[a])
        else:
            operands = [registers[a]] if PRIMITIVES.get(op) == 1 else [registers[a], registers[b]]
            registers.append(getattr(torch, op)(*operands))
    return [registers[result] for result in program.results]


def test_a_tape_gives_a_vector_of_residuals():
    x, u, v = torch.rand(3, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def residuals(u, v):
        torch.cosh(u)  # Nothing depends on this.
        return [torch.sin(u * v) - x.exp(), (u * v) ** 3 / x, u]

    tape = Tape()
    program = tape.finish(*residuals(tape.emit("output", 0), tape.emit("output", 1)))
    torch.testing.assert_close(run(program, [u, v]), residuals(u, v))
    ops = [step.op for step in program.instructions]
    assert (ops.count("cosh"), ops.count("exp"), ops.count("mul")) == (0, 0, 3)


def test_a_function_without_a_rule_is_refused():
    with pytest.raises(NotRecordable, match="lgamma"):
        torch.lgamma(Tape().emit("output"))
