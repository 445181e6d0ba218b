"""Every way of differentiating or compiling gives what it gives on the oracle."""

import oracle
import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

import pinnproj_fast as pp

MASK = torch.tensor([True, True, False, True, True, True])


def inputs(dtype=torch.float64, rows=2):
    u, linear = torch.randn(rows, 6, dtype=dtype), torch.randn(rows, dtype=dtype)
    quadratic, weight = 9 + torch.rand(rows).double(), 0.5 + torch.rand(6).double()
    return u, linear, quadratic, weight


def both_ops(ops, pick=lambda a, b: {"linear": a, "quadratic": b}, **options):
    def function(u, linear, quadratic, weight):
        cells = {"weight": weight, "mask": MASK.to(u.device), **options}
        y = ops.project(u, **pick(linear, quadratic), **cells)
        return y.sin() + sum(ops.integrals(u * y, **cells))[..., None]

    return function


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("trained_weight", [False, True])
def test_gradcheck(backend, pick, dtype, trained_weight):
    given = [x.requires_grad_() for x in inputs(dtype)]
    given[3].requires_grad_(trained_weight)
    function = both_ops(pp, pick, backend=backend)
    assert torch.autograd.gradcheck(function, given, fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(function, given, fast_mode=True)


def test_a_pinn_differentiates_twice_through_the_projection(backend):
    x, theta = (
        torch.linspace(0, 1, 9).double().requires_grad_(),
        torch.randn(2).double().requires_grad_(),
    )

    def gradient(ops, **options):
        u = (theta[0] * x).tanh() + theta[1] * x**3
        # The targets depend on the field, so partial derivatives must not be counted twice.
        y = ops.project(u, ops.integrals(u, **options)[0], 40 + u.square().sum(), **options)
        (y_x,) = torch.autograd.grad(y @ x.detach(), x, create_graph=True)
        (y_xx,) = torch.autograd.grad(y_x.square().sum(), x, create_graph=True)
        return torch.autograd.grad(y_xx.square().sum(), theta)

    torch.testing.assert_close(gradient(pp, backend=backend), gradient(oracle))


def dual(function, *given):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(*(forward_ad.make_dual(x, x.cos()) for x in given)))


def jvp(function):
    return lambda *given: func.jvp(function, given, tuple(x.cos() for x in given))[1]


def total(function):
    return lambda *given: function(*given).square().sum()


TRANSFORMS = {
    "dual tensors": lambda f: lambda *given: tuple(dual(f, *given)),
    "jvp": jvp,
    "nested jvp": lambda f: jvp(jvp(f)),
    "grad": lambda f: func.grad(total(f), argnums=(0, 1, 2, 3)),
    "hessian": lambda f: func.hessian(total(f)),
    "vmap": lambda f: func.vmap(f, (0, 0, 0, None)),
    "vmap over weights": lambda f: (
        lambda *a: func.vmap(f, (None, None, None, 1))(*a[:3], a[3].outer(a[3]))
    ),
    "per-sample gradients": lambda f: func.vmap(func.grad(total(f)), (0, 0, 0, None)),
    "vectorised jacobian": lambda f: (
        lambda *a: torch.autograd.functional.jacobian(f, a, vectorize=True)
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms(pick, name):
    given, transform = inputs(), TRANSFORMS[name]
    torch.testing.assert_close(
        transform(both_ops(pp, pick))(*given), transform(both_ops(oracle, pick))(*given)
    )


def test_vmap_still_refuses_impossible_targets():
    with pytest.raises(pp.InputError, match="linear = 6 on a volume V = 4"):
        func.vmap(lambda u, c: pp.project(u, c, 8.5))(torch.randn(2, 4), torch.tensor([1.0, 6.0]))


def value_and_gradients(function, given):
    y = function(*given)
    return y, torch.autograd.grad(y.square().sum(), [x for x in given if x.requires_grad])


@pytest.mark.parametrize("trained_weight", [False, True])
def test_inductor_with_dynamic_shapes(trained_weight):
    def model(ops):
        def function(u, linear, quadratic, weight):
            cells = {"dim": (-2, -1), "weight": weight if trained_weight else 1 / u.shape[-1]}
            y = ops.project(u.mT.sin(), linear, quadratic, **cells)
            return y.cos() * ops.integrals(y + 1, **cells)[1][:, None, None]

        return function

    torch.compiler.reset()
    compiled = torch.compile(model(pp), fullgraph=True, dynamic=True)
    for rows, height, stance in [(3, 5, "default"), (4, 7, "fail_on_recompile")]:
        given = [torch.randn(rows, 6, height).double(), *inputs(rows=rows)[1:]]
        given = [x.requires_grad_(trained_weight or i < 3) for i, x in enumerate(given)]
        with torch.compiler.set_stance(stance):
            found = value_and_gradients(compiled, given)
        torch.testing.assert_close(found, value_and_gradients(model(oracle), given))
    with pytest.raises(pp.InputError, match="cannot be negative"):
        compiled(given[0], given[1], (-given[2]).detach().requires_grad_(), given[3])


@pytest.mark.parametrize("name", ["jvp", "grad", "vmap"])
def test_transforms_inside_compile(name):
    torch.compiler.reset()
    given, transform = inputs(), TRANSFORMS[name]
    backend = "inductor" if name == "jvp" else "aot_eager"
    compiled = torch.compile(transform(both_ops(pp)), fullgraph=True, backend=backend)
    torch.testing.assert_close(compiled(*given), transform(both_ops(oracle))(*given))


def test_out_and_complex_fields_under_compile():
    torch.compiler.reset()
    u, linear, quadratic, weight = inputs(torch.complex128)
    expected = oracle.project(u, linear, quadratic, weight=weight)
    in_place = torch.compile(
        lambda u: pp.project(u, linear, quadratic, weight=weight, out=u), fullgraph=True
    )
    in_place(u)
    torch.testing.assert_close(u, expected)


@pytest.mark.parametrize("strict", [False, True])
def test_an_export_stands_alone(strict):
    u, linear, quadratic, weight = inputs(rows=3)
    layer = pp.Projection(weight=weight, mask=MASK)
    rows = {0: torch.export.Dim("rows")}
    program = torch.export.export(
        layer, (u, linear, quadratic), dynamic_shapes=[rows] * 3, strict=strict
    )
    assert "pinnproj_fast" not in str(program.graph)
    given = inputs(rows=5)[:3]

    def expected(*given):
        return oracle.project(*given, weight=weight, mask=MASK)

    torch.testing.assert_close(program.module()(*given), expected(*given))
    torch.testing.assert_close(jvp(program.module())(*given), jvp(expected)(*given))
    with pytest.raises(RuntimeError, match="cannot be negative"):
        program.module()(*given[:2], -given[2])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("trace", [lambda f, a: make_fx(f)(*a), lambda f, a: torch.jit.trace(f, a)])
def test_a_trace_does_not_freeze_the_result(trace):
    traced, given = trace(both_ops(pp), inputs()), inputs()
    torch.testing.assert_close(traced(*given), both_ops(oracle)(*given))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_opcheck(dtype):
    pp.project(torch.ones(2), 1.0)
    u = torch.randn(6, 2, dtype=dtype).T.requires_grad_()
    linear, quadratic = (x.detach().requires_grad_() for x in oracle.integrals(u))
    cells = torch.rand(1, 6) + 1, MASK[None], [1]
    torch.library.opcheck(torch.ops.pinnproj_fast.integrals, (u, *cells, "native"))
    torch.library.opcheck(
        torch.ops.pinnproj_fast.project, (u, linear, quadratic, *cells, 1e-6, "native")
    )
