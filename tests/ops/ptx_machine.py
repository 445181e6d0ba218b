"""Executes the PTX of Triton's kernels on the CPU, one warp at a time.

Unlike Triton's interpreter, this runs what a GPU would be given: its fused multiply-adds, its
shared memory, its barriers and its atomics. Every access is checked for bounds and alignment. A
warp runs alone from one barrier to the next, and several programs take turns, so a result that
depends on the ``Schedule`` shows a race.
"""

import ctypes
import re
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from compile_ahead import compiling_for

WORD, LANES = np.uint64, np.arange(32)
TYPES = {
    "f16": np.float16,
    "f32": np.float32,
    "f64": np.float64,
    "pred": np.uint8,
    "bf16": np.uint16,
}
TYPES |= {f"{kind}{n}": np.dtype(f"u{n // 8}").type for kind in "bu" for n in (8, 16, 32, 64)}
TYPES |= {f"s{n}": np.dtype(f"i{n // 8}").type for n in (8, 16, 32, 64)}
UNSET = np.full(32, 0x7FF8DEAD7FC0BEEF, WORD)  # NaN in both precisions.
ARITHMETIC = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "rem": np.fmod, "neg": np.negative},
    **{"abs": np.abs, "sqrt": np.sqrt, "min": np.fmin, "max": np.fmax, "rcp": np.reciprocal},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    "copysign": lambda sign, size: np.copysign(size, sign),
    "mad": lambda a, b, c: a * b + c,
    "fma": lambda a, b, c: a.astype(np.longdouble) * b + c,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
}


class Schedule(NamedTuple):
    is_reversed: bool = False  # The order of the programs, and of the warps in each.
    resident: int = 1  # How many programs take turns, at random.


def size_of(kind):
    return np.dtype(TYPES[kind]).itemsize


def as_type(words, kind):
    return words.astype(f"u{size_of(kind)}").view(TYPES[kind])


def as_words(values, kind):
    return np.asarray(values).astype(TYPES[kind]).view(f"u{size_of(kind)}").astype(WORD)


def parse(ptx):
    """The instructions as (guard, operation, modifiers, operands), and where each label points."""
    body = ptx[ptx.index(".entry") :]
    body = re.sub(r"//.*", "", body[body.index("{") + 1 : body.index("$L__func_end0")])
    code, labels = [], {}
    for statement in re.sub(r"(?m)^\s*(\.loc.*|\.pragma.*|[{}])\s*$", "", body).split(";"):
        while label := re.match(r"\s*(\$?\w+):\s", statement):
            labels[label[1]], statement = len(code), statement[label.end() :]
        if found := re.match(r"(?s)[{}\s]*(?:@(!?%?\w+)\s+)?(\w[\w.:]*)\s*(.*)", statement):
            operation, *modifiers = found[2].replace("::cta", "").split(".")
            operands = re.findall(r"\s*(\{[^}]*\}|\[[^\]]*\]|[^,]+)", found[3])
            code.append((found[1], operation, modifiers, [x.strip() for x in operands]))
    return code, labels


class Warp:
    """Each ``do_`` method executes one operation, for the lanes that are ``active``."""

    def __init__(self, number, program, parameters, shared, buffers):
        self.registers = {
            "%tid.x": (LANES + 32 * number).astype(WORD),
            "%laneid": LANES.astype(WORD),
        }
        self.registers["%ctaid.x"] = np.full(32, program, WORD)
        self.parameters, self.shared, self.buffers = parameters, shared, buffers

    def run(self, code, labels, executed):
        """Yields at each barrier. Diverged lanes meet again at the earliest instruction."""
        places = np.zeros(32, int)
        while (place := places.min()) < len(code):
            guard, operation, modifiers, operands = code[place]
            self.active = places == place
            places[self.active] += 1
            if guard:
                self.active &= (self.read(guard.lstrip("!")) & WORD(1) == 0) == (guard[0] == "!")
            if not self.active.any() or operation in ("createpolicy", "fence"):
                continue
            executed[operation, "f64" in modifiers] += 32
            if operation in ("bra", "ret"):
                places[self.active] = labels[operands[0]] if operation == "bra" else len(code)
            elif operation != "bar":
                step = getattr(self, f"do_{operation}", None)
                step(modifiers, *operands) if step else self.compute(
                    operation, modifiers, *operands
                )
            elif "warp" not in modifiers:
                assert self.active.all(), "a barrier in divergent code"
                yield

    def read(self, name):
        if name in self.registers:
            return self.registers[name]
        if name.startswith("global_smem"):
            value = int(name[12:] or 0)
        elif name[0] in "-0123456789":
            value = int(name[2:], 16) if name[:2] in ("0f", "0d") else int(name.rstrip("U"), 0)
        else:
            return UNSET
        return self.registers.setdefault(name, np.full(32, value % 2**64, WORD))

    def write(self, name, words):
        self.registers[name] = np.where(self.active, words, self.read(name))

    def locate(self, modifiers, operand, count):
        """The memory as words of the instruction's type, and each active lane's first word."""
        base, _, shift = operand[1:-1].replace(" ", "").partition("+")
        addresses = (self.read(base) + WORD(int(shift or 0) % 2**64))[self.active]
        size = size_of(modifiers[-1])
        if "shared" in modifiers:
            start, memory, addresses = 0, self.shared, addresses & WORD(2**32 - 1)
        else:
            start, memory = next(
                x for x in self.buffers if 0 <= int(addresses[0]) - x[0] < len(x[1])
            )
        offsets = addresses.astype(int) - start
        assert not (addresses % WORD(size * count)).any(), "misaligned"
        assert 0 <= offsets.min() <= offsets.max() <= len(memory) - size * count, "out of bounds"
        return memory[: len(memory) // size * size].view(f"u{size}"), offsets // size

    def do_ld(self, modifiers, targets, source, *_):
        if "param" in modifiers:
            words = np.full(32, self.parameters[int(source[1:-1].rsplit("_", 1)[1])] % 2**64, WORD)
            kind = modifiers[-1]
            return self.write(
                targets, as_words(as_type(words, kind), "s64") if kind[0] == "s" else words
            )
        memory, places = self.locate(modifiers, source, len(names := names_in(targets)))
        for k, name in enumerate(names):
            self.registers[name] = self.read(name).copy()
            self.registers[name][self.active] = memory[places + k]

    def do_st(self, modifiers, target, sources, *_):
        if "param" not in modifiers:
            memory, places = self.locate(modifiers, target, len(names := names_in(sources)))
            for k, name in enumerate(names):
                memory[places + k] = self.read(name)[self.active].astype(memory.dtype)

    def do_atom(self, modifiers, target, place, value):
        memory, (at,) = self.locate(modifiers, place, 1)
        before, given = memory[at], self.read(value)[self.active].astype(memory.dtype)[0]
        memory[at] = {"add": before + given, "exch": given}[modifiers[-2]]
        self.write(target, WORD(before))

    def matrix_words(self, place, count):
        base, _, shift = place[1:-1].replace(" ", "").partition("+")
        addresses = (self.read(base) & WORD(2**32 - 1)).astype(int) + int(shift or 0)
        return [addresses[8 * k + LANES // 4] // 4 + LANES % 4 for k in range(count)]

    def do_ldmatrix(self, modifiers, targets, place):
        assert "trans" not in modifiers
        for name, at in zip(
            names := names_in(targets), self.matrix_words(place, len(names)), strict=True
        ):
            self.write(name, self.shared.view(np.uint32)[at].astype(WORD))

    def do_stmatrix(self, modifiers, place, sources):
        assert "trans" not in modifiers
        for name, at in zip(
            names := names_in(sources), self.matrix_words(place, len(names)), strict=True
        ):
            self.shared.view(np.uint32)[at] = self.read(name).astype(np.uint32)

    def do_call(self, _, *operands):
        raise AssertionError(f"The kernel has called {operands[0]}")

    def do_mov(self, modifiers, target, source):
        half = WORD(4 * size_of(modifiers[-1]))
        low_bits = (WORD(1) << half) - WORD(1)
        if target[0] == "{":
            words = self.read(source)
            for k, name in enumerate(names_in(target)):
                self.write(name, (words >> half * WORD(k)) & low_bits)
        elif source[0] == "{":
            low, high = (self.read(name) & low_bits for name in names_in(source))
            self.write(target, low | high << half)
        else:
            self.write(target, self.read(source))

    do_cvta = do_mov

    def do_selp(self, _, target, first, second, condition):
        self.write(
            target, np.where(self.read(condition) & WORD(1), self.read(first), self.read(second))
        )

    def do_shfl(self, modifiers, target, source, lane, *_):
        lane = self.read(lane).astype(int) & 31
        partners = {
            "bfly": LANES ^ lane,
            "up": np.where(lane <= LANES, LANES - lane, LANES),
            "idx": lane,
        }
        self.write(target, self.read(source)[partners[modifiers[1]]])

    def do_redux(self, modifiers, target, source, _):
        total = ARITHMETIC[modifiers[1]].reduce(as_type(self.read(source), modifiers[-1]))
        self.write(target, as_words(np.full(32, total), modifiers[-1]))

    def do_cvt(self, modifiers, target, *sources):
        to, kind = modifiers[-2:]
        words = WORD(0)
        for source in sources:  # A pair of halves has its upper one first.
            values = as_type(self.read(source), kind)
            if kind == "bf16":
                values = (values.astype(np.uint32) << 16).view(np.float32)
            if to.startswith("bf16"):
                values = torch.from_numpy(values).bfloat16().view(torch.uint16).numpy()
            words = words << WORD(16) | as_words(values, to.removesuffix("x2"))
        self.write(target, words)

    def do_setp(self, modifiers, target, first, second):
        test, (a, b) = modifiers[0], (as_type(self.read(x), modifiers[-1]) for x in (first, second))
        is_nan = (a != a) | (b != b)
        if test in ("nan", "num"):
            return self.write(target, (is_nan == (test == "nan")).astype(WORD))
        found = getattr(a, f"__{test[:2]}__")(b)
        self.write(target, np.where(is_nan, test.endswith("u"), found).astype(WORD))

    def do_prmt(self, _, target, low, high, choice):
        both = self.read(low) & WORD(2**32 - 1) | self.read(high) << WORD(32)
        places = (WORD(8) * ((self.read(choice) >> WORD(4 * k)) & WORD(7)) for k in range(4))
        self.write(
            target, sum(((both >> x) & WORD(255)) << WORD(8 * k) for k, x in enumerate(places))
        )

    def compute(self, operation, modifiers, target, *sources):
        assert not {"hi", "ftz"} & {*modifiers}, modifiers
        kind = modifiers[-1]
        if kind == "s16x2":
            pairs = (self.read(x).astype(np.uint32).view(np.int16) for x in sources)
            return self.write(target, ARITHMETIC[operation](*pairs).view(np.uint32).astype(WORD))
        values = [as_type(self.read(x), kind) for x in sources]
        if "wide" in modifiers:
            kind = f"{kind[0]}{16 * size_of(kind)}"
            values = [x.astype(TYPES[kind]) for x in values[:2]]
            values += [as_type(self.read(x), kind) for x in sources[2:]]
        if operation in ("shl", "shr"):
            count = as_type(self.read(sources[1]), "u32").astype(TYPES[kind])
            found = values[0] << count if operation == "shl" else values[0] >> count
        elif operation == "bfe":
            width = TYPES[kind](8 * size_of(kind))
            found = (values[0] << (width - values[1] - values[2])) >> (width - values[2])
        else:
            found = ARITHMETIC[operation](*values)
        self.write(target, as_words(found, kind))


def names_in(operand):
    return [name.strip() for name in operand.strip("{}").split(",")]


def flattened(values):
    return (
        [x for y in values for x in flattened(y)] if isinstance(values, tuple | list) else [values]
    )


def execute(kernel, programs, arguments, schedule, executed):
    parameters, buffers = [], []
    for kind, given in zip(
        flattened([*kernel.src.signature.values()]), flattened(arguments), strict=True
    ):
        if torch.is_tensor(given):
            memory = given.untyped_storage()
            raw = (ctypes.c_char * memory.nbytes()).from_address(memory.data_ptr())
            buffers.append((memory.data_ptr(), np.frombuffer(raw, np.uint8)))
            parameters.append(given.data_ptr())
        elif kind != "constexpr":
            parameters.append(int(as_words([given], f"f{kind[2:]}")[0]) if "fp" in kind else given)
    code, labels = parse(kernel.asm["ptx"])
    order, rng = -1 if schedule.is_reversed else 1, np.random.default_rng(0)
    waiting, running = list(range(programs))[::order], []
    while waiting or running:
        while waiting and len(running) < schedule.resident:
            state = (
                waiting.pop(0),
                [*parameters, 0, 0],
                np.full(kernel.metadata.shared, 255, np.uint8),
            )
            numbers = range(kernel.metadata.num_warps)[::order]
            running.append([Warp(k, *state, buffers).run(code, labels, executed) for k in numbers])
        warps = running[rng.integers(len(running))]
        if all([next(warp, True) for warp in warps]):  # noqa: C419
            running.remove(warps)


@contextmanager
def running_ptx(gpu, schedule):
    """Runs each Triton launch on CPU tensors. Yields how often threads execute each operation.

    The counts are by the operation's name, and by whether it is on float64.
    """
    executed = Counter()
    with compiling_for(gpu, lambda *x: execute(*x, schedule, executed)), np.errstate(all="ignore"):
        yield executed
