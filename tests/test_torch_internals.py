"""Each private name of torch that the package uses still means what it did."""

import inspect
import re
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.flop_counter import FlopCounterMode

import pinnproj_fast as pp
from pinnproj_fast import _torch_internals as internals

pytestmark = pytest.mark.filterwarnings("ignore")


def within(context):
    def run(function, x):
        with context():
            return function(x)

    return run


class Calling(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


MODES = {
    "eager": lambda f, x: f(x),
    "vmap": lambda f, x: torch.vmap(f)(x),
    "forward mode": within(forward_ad.dual_level),
    "a counting mode": within(lambda: FlopCounterMode(display=False)),
    "make_fx": lambda f, x: make_fx(f)(x)(x),
    "jit": lambda f, x: torch.jit.trace(f, x, check_trace=False)(x),
    "compile": lambda f, x: torch.compile(f, backend="eager", fullgraph=True)(x),
    "export": lambda f, x: torch.export.export(Calling(f), (x,), strict=False).module()(x),
    "strict export": lambda f, x: torch.export.export(Calling(f), (x,), strict=True).module()(x),
}
EAGER_MODES = list(MODES)[:6]
# The modes in which each function is asked, and those in which it must say yes.
ANSWERS = {
    "is_under_torch_func": (EAGER_MODES, ["vmap"]),
    "is_in_forward_mode": (EAGER_MODES, ["forward mode"]),
    "has_dispatch_mode": (EAGER_MODES, ["a counting mode", "make_fx"]),
    "has_tracing_mode": (EAGER_MODES, ["make_fx"]),
    "has_any_mode": (EAGER_MODES, EAGER_MODES[1:]),
    "is_exporting": (["eager", "compile", "export", "strict export"], ["export", "strict export"]),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_a_mode_is_seen(name):
    (asked, expected), function = ANSWERS[name], getattr(internals, name)
    torch.compiler.reset()
    found = [x for x in asked if MODES[x](lambda x: x + int(function()), torch.zeros(1)).item()]
    assert found == expected


def test_is_batched():
    x, seen = torch.ones(2, requires_grad=True), []
    x.register_hook(lambda gradient: seen.append(internals.is_batched(gradient)))
    torch.autograd.grad(2 * x, x, torch.ones(2))
    torch.autograd.grad(2 * x, x, torch.eye(2), is_grads_batched=True)
    assert seen == [False, True]


def test_is_zero_tensor():
    assert internals.is_zero_tensor(torch._efficientzerotensor(2))
    assert not internals.is_zero_tensor(torch.zeros(2))


def test_assert_on_device():
    internals.assert_on_device(torch.tensor(True), "no")
    with pytest.raises(RuntimeError, match="the rule"):
        internals.assert_on_device(torch.tensor(False), "the rule")


def test_assume():
    internals.assume(True)
    with pytest.raises(RuntimeError):
        internals.assume(False)


def test_while_loop():
    start = torch.tensor(1.0), torch.tensor(0)
    found = internals.while_loop(lambda x, n: x < 9, lambda x, n: (2 * x, n + 1), start)
    assert [x.item() for x in found] == [16, 4]


def test_entries():
    seen = []
    torch.vmap(lambda x: seen.append(internals.entries(x)) or x)(torch.arange(4).view(2, 2))
    assert seen == [[0, 1, 2, 3]]


def test_break_graph():
    def double(x):
        internals.break_graph("the stated reason")
        return 2 * x

    torch.compiler.reset()
    with pytest.raises(RuntimeError, match="the stated reason"):
        torch.compile(double, fullgraph=True, backend="eager")(torch.ones(1))
    assert double(1) == torch.compile(double, backend="eager")(torch.ones(1)) == 2


def test_compiler_errors():
    def failing(*_):
        raise OSError("no compiler")

    torch.compiler.reset()
    with pytest.raises(internals.compiler_errors(), match="no compiler"):
        torch.compile(lambda x: x + 1, backend=failing)(torch.ones(1))


def test_has_usable_triton():
    assert internals.has_usable_triton() in (False, torch.cuda.is_available())


def test_is_in_backward_pass():
    seen, x = [internals.is_in_backward_pass()], torch.ones((), requires_grad=True)
    x.register_hook(lambda _: seen.append(internals.is_in_backward_pass()))
    x.backward()
    assert seen == [False, True]


def test_version_of():
    with torch.inference_mode():
        assert internals.version_of(torch.ones(1)) == 0
    assert internals.version_of(x := torch.ones(1)) < internals.version_of(x.add_(1))


def test_has_gradient_hooks():
    x = torch.ones(1, requires_grad=True)
    assert not internals.has_gradient_hooks(x)
    x.register_hook(print)
    assert internals.has_gradient_hooks(x)


@pytest.mark.parametrize("kind", ["forward", "forward_pre", "full_backward", "full_backward_pre"])
def test_has_hooks(kind):
    module, shared = torch.nn.Tanh(), torch.nn.modules.module
    for owner, name in ((module, "register"), (shared, "register_module")):
        assert not internals.has_hooks(module)
        with getattr(owner, f"{name}_{kind}_hook")(print):
            assert internals.has_hooks(module)


def test_is_compiled():
    module = torch.nn.Tanh()
    assert not internals.is_compiled(module)
    assert internals.is_compiled(torch.compile(module, backend="eager"))
    module.compile(backend="eager")
    assert internals.is_compiled(module)


def test_every_function_is_tested_here():
    for name, function in inspect.getmembers(internals, inspect.isfunction):
        is_dynamos = name.startswith("__resume")  # A graph break leaves its continuation here.
        assert is_dynamos or name in ANSWERS or f"test_{name}" in globals(), function


def test_no_other_module_names_a_private_part_of_torch():
    private = re.compile(r"\btorch(\.\w+)*(\.| import )_[a-zA-Z]")
    package = Path(pp.__file__).parent
    found = [x.name for x in package.rglob("*.py") if private.search(x.read_text(encoding="utf-8"))]
    assert found == ["_torch_internals.py"]
