"""The ops inside torch's machinery: odd tensors, hooks, checkpoints, casts and warnings."""

import copy
import gc
import pickle
import warnings
import weakref

import numpy as np
import pytest
import torch
from torch.autograd.graph import saved_tensors_hooks
from torch.utils._pytree import tree_map_only
from torch.utils.checkpoint import checkpoint

import pinnproj_fast as pp

INDEX = [1, 0, 0, 1, 1, 0]
# One call for each path through the package. The field is 6 × 4.
CALLS = {
    "contiguous": lambda u, **k: pp.project(u, 1.0, 20.0, **k),
    "weighted": lambda u, **k: pp.project(u, 1.0, 20.0, weight=torch.arange(4.0) + 1, **k),
    "bounded": lambda u, **k: pp.project(u, 2.0, lower=0, **k),
    "bounded, both": lambda u, **k: pp.project(u, 2.0, 1.5, lower=0, **k),
    "meshes": lambda u, index=INDEX, **k: pp.project(
        u, torch.ones(2, 4), dim=0, index=torch.as_tensor(index), **k
    ),
    "indexed": lambda u, index=INDEX, **k: pp.project(u, 1.0, 9.0, dim=0, index=index, **k),
    "integrals": lambda u, **k: pp.integrals(u, **k)[1],
    "indexed integrals": lambda u, index=INDEX, **k: pp.integrals(u, dim=0, index=index, **k)[1],
}
INDEXED = ["meshes", "indexed", "indexed integrals"]


@pytest.fixture(params=["native", "triton"])
def fused(request):
    if request.param == "triton":
        pytest.importorskip("triton")
    with torch.device("cuda" if request.param == "triton" and torch.cuda.is_available() else "cpu"):
        yield request.param


def field():
    return torch.randn(6, 4, dtype=torch.float64, requires_grad=True)


def assert_same_on_both(fused, function):
    torch.testing.assert_close(function(fused), function("torch"))


class Wrapper(torch.Tensor):
    """A subclass with no memory of its own, as those of distributed training are."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner, stays_wrapped):
        self = cls._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype, device=inner.device)
        self.held, self.stays_wrapped = inner, stays_wrapped
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, arguments=(), options=None):
        seen = []
        arguments, options = tree_map_only(
            cls, lambda x: seen.append(x) or x.held, (arguments, options or {})
        )
        found = op(*arguments, **options)
        if seen[0].stays_wrapped:
            return tree_map_only(torch.Tensor, lambda x: cls(x, True), found)
        return found


COTANGENTS = {
    "zeros without memory": lambda g: torch._efficientzerotensor(
        g.shape, dtype=g.dtype, device=g.device
    ),
    "sparse": lambda g: g.to_sparse(),
    "lazily negated": lambda g: torch.complex(g, g).conj().imag,
    "expanded": lambda g: g.flatten()[0].expand(g.shape),
    "a wrapper that unwraps": lambda g: Wrapper(g, False),
    "a wrapper that stays": lambda g: Wrapper(g, True),
}


@pytest.mark.parametrize("kind", COTANGENTS)
@pytest.mark.parametrize("name", CALLS)
def test_a_cotangent_that_is_not_plain_memory(fused, name, kind):
    if kind == "sparse" and name not in ("contiguous", "weighted", "integrals"):
        pytest.skip("torch's own views, which follow these calls, take no sparse gradient")
    u = field()
    y, plain = (CALLS[name](u, backend=backend) for backend in (fused, "torch"))
    cotangent = COTANGENTS[kind](torch.randn_like(y))
    dense = torch.empty_like(y).copy_(getattr(cotangent, "held", cotangent).to_dense())
    (found,) = torch.autograd.grad(y, u, cotangent)
    torch.testing.assert_close(
        getattr(found, "held", found), torch.autograd.grad(plain, u, dense)[0]
    )


@pytest.mark.parametrize("name", CALLS)
def test_a_hessian_vector_product_of_an_absolute_error(fused, name):
    u, direction = field(), torch.randn(6, 4).double()

    def product(backend):
        loss = (CALLS[name](u.sin(), backend=backend) - 0.1).abs().mean()
        (gradient,) = torch.autograd.grad(loss, u, create_graph=True)
        return torch.autograd.grad(gradient, u, direction)

    assert_same_on_both(fused, product)


@pytest.mark.parametrize("name", CALLS)
def test_a_field_without_memory(name):
    zeros = torch._efficientzerotensor((6, 4), dtype=torch.float64)
    torch.testing.assert_close(CALLS[name](zeros), CALLS[name](torch.zeros(6, 4).double()))
    freed = torch.ones(6, 4)
    freed.untyped_storage().resize_(0)
    with pytest.raises(pp.InputError, match="memory freed"):
        CALLS[name](freed)


@pytest.mark.parametrize("name", INDEXED)
def test_autograd_sees_the_index_change(fused, name):
    u, index = field(), torch.tensor(INDEX)
    y = CALLS[name](u, index, backend=fused)
    index.copy_(index.flip(0))
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        y.sum().backward()


@pytest.mark.parametrize("name", INDEXED)
def test_an_index_that_changes_unseen_cannot_crash_the_kernel(name):
    u, index = field(), torch.tensor(INDEX)
    y = CALLS[name](u, index)
    index.data += 10**9
    with pytest.raises(pp.InputError, match="index has changed"):
        y.sum().backward()


@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"index": np.array(INDEX)}], ids=str)
def test_numpy_arguments_may_change_before_the_backward_pass(fused, options):
    u, cotangent = field(), torch.randn(6, 4).double()

    def gradient(backend):
        arrays = {"weight": np.arange(1.0, 7), "mask": np.arange(6) > 0} | copy.deepcopy(options)
        y = pp.project(u, 2.0, **arrays, dim=0, backend=backend)
        for array in arrays.values():
            if backend != "torch" and isinstance(array, np.ndarray):
                array[:] = array[::-1].copy()
        return torch.autograd.grad(y, u, cotangent)

    assert_same_on_both(fused, gradient)


@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_keeps_no_field(fused, name):
    u, memories = field(), []

    def block(u, backend):
        inner = u.sin()
        memories.append(weakref.ref(inner.untyped_storage()))
        return CALLS[name](inner, backend=backend).cos()

    y = checkpoint(block, u, fused, use_reentrant=False)
    gc.collect()
    assert memories[0]() is None
    found, expected = (torch.autograd.grad(x.sum(), u) for x in (y, block(u, "torch")))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", CALLS)
def test_saved_tensors_may_come_back_in_another_layout(fused, name):
    u = field()

    def unpack(x):
        return x.mT.contiguous().mT if x.ndim > 1 else x

    def spread(x):
        return torch.stack([x, x], dim=-1)[..., 0]

    for hook in (unpack, spread):

        def gradient(backend, hook=hook):
            with saved_tensors_hooks(torch.Tensor.detach, hook):
                loss = CALLS[name](u, backend=backend).sin().sum()
                return torch.autograd.grad(loss, u)

        assert_same_on_both(fused, gradient)


@pytest.mark.parametrize("name", CALLS)
def test_a_saved_tensor_of_the_wrong_size_is_never_read(fused, name):
    with saved_tensors_hooks(torch.Tensor.detach, lambda x: x[:1] if x.ndim else x):
        y = CALLS[name](field(), backend=fused)
    with pytest.raises((pp.InputError, RuntimeError, IndexError)):
        y.backward(torch.ones_like(y))


def test_a_custom_op_checks_what_a_loaded_program_gives_it():
    pp.project(torch.ones(2), 1.0)
    u, weight = torch.ones(9, 4), torch.ones((), dtype=torch.float64)
    with pytest.raises(pp.InputError, match=r"shape \(2,\).*shape \(9,\)"):
        torch.ops.pinnproj_fast.project(u, weight.repeat(2), None, weight, None, [1], 0.0, "native")


@pytest.mark.parametrize(
    "cast", [torch.nn.Module.half, torch.nn.Module.bfloat16, lambda x: x.type(torch.float16)]
)
def test_a_cast_of_the_layer_rounds_none_of_its_constants(cast):
    constants = {"lower": torch.full((2,), 271.35), "upper": [400.1, 400.1], "weight": [1.0, 1.0]}
    layer = cast(torch.nn.Sequential(pp.Projection(**constants, mask=[True, True])))[0]
    for name, given in constants.items():
        assert getattr(layer, name).tolist() == np.asarray(given).tolist()
    assert layer(torch.tensor([270.0, 280]).half(), 550.0).tolist() == [271.5, 278.5]


def test_the_layers_constants_follow_it_and_are_saved():
    weight, u = torch.rand(4).double(), torch.randn(2, 4)
    layer, other = (pp.Projection(weight=x, lower=-x) for x in (weight, torch.ones(4).double()))
    other.load_state_dict(layer.state_dict())
    with torch.device("meta"):
        late = pp.Projection(weight=torch.empty(4).double(), lower=torch.empty(4).double())
    late.half().to_empty(device="cpu").load_state_dict(layer.state_dict())
    for twin in (other, late, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):  # noqa: S301
        assert torch.equal(twin(u, 1.0), layer(u, 1.0))
    with pytest.raises(RuntimeError, match=r"Missing key.*lower"):
        other.load_state_dict({"weight": weight})


@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_cast_of_the_buffers_data_is_undone(is_compiled):
    """FSDP's ``buffer_dtype`` casts in this way."""
    weight, u = torch.rand(4).double(), torch.randn(2, 4).double()
    layer = copy.deepcopy(pp.Projection(weight=weight, upper=9 + weight))
    for buffer in layer.buffers():
        buffer.data = buffer.bfloat16()
    layer.upper.fill_(7)  # A change that is no rounding stays.
    torch.compiler.reset()
    y = (torch.compile(layer, backend="aot_eager") if is_compiled else layer)(u, 6 * weight.sum())
    torch.testing.assert_close(y, pp.project(u, 6 * weight.sum(), weight=weight, upper=7))
    assert is_compiled or torch.equal(layer.state_dict()["weight"], weight)


def test_each_member_of_an_ensemble_has_its_own_weight():
    layers, u = [pp.Projection(weight=torch.rand(4) + k) for k in (1, 2)], torch.randn(4)
    _, buffers = torch.func.stack_module_state(layers)
    base = copy.deepcopy(layers[0]).to("meta")
    found = torch.vmap(lambda own: torch.func.functional_call(base, own, (u, 1.0)))(buffers)
    torch.testing.assert_close(found, torch.stack([layer(u, 1.0) for layer in layers]))


def test_the_memory_order_is_the_fields_whatever_the_weights(backend):
    u = torch.randn(2, 3, 8, 4).contiguous(memory_format=torch.channels_last)
    y = pp.project(u, 1.0, dim=(2, 3), weight=torch.rand(1, 3, 8, 1), backend=backend)
    assert y.stride() == u.stride()


def test_a_trained_weight_stays_a_parameter():
    layer = pp.Projection(
        weight=torch.nn.Parameter(torch.rand(4) + 1), lower=torch.nn.Parameter(torch.zeros(4))
    )
    layer = copy.deepcopy(layer).double()
    layer(torch.randn(9, 4).double(), 1.0).square().sum().backward()
    assert [x.grad.abs().sum() > 0 for x in layer.parameters()] == [True, True]
    assert layer.lower is dict(layer.named_parameters())["lower"]


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int16, torch.uint32, torch.uint64], ids=str)
def test_an_index_of_any_integer_type(dtype):
    u, index = torch.randn(6), torch.tensor(INDEX)
    expected = pp.project(u, 1.0, index=index)
    assert torch.equal(pp.project(u, 1.0, index=index.to(dtype)), expected)
    assert torch.equal(pp.project(u, 1.0, index=index.to(dtype).numpy()), expected)


@pytest.mark.parametrize("meshes", [1, 2])
@pytest.mark.parametrize("linear", [2.0, torch.full((1, 4), 2.0)], ids=["number", "one row"])
def test_an_unknown_number_of_meshes_compiles_whole(meshes, linear):
    u, index = field(), torch.tensor(INDEX) * (meshes - 1)

    def project(u, index):
        return pp.project(u, linear, dim=0, index=index).sin()

    torch.compiler.reset()
    compiled = torch.compile(project, fullgraph=True, backend="aot_eager")
    if torch.__version__ < "2.10":
        with pytest.raises(RuntimeError, match=r"only from torch 2\.10\. Give rows="):
            compiled(u, index)
        compiled = torch.compile(project, backend="aot_eager")
    found, expected = compiled(u, index), project(u, index)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), u) for y in (found, expected)))


@pytest.mark.parametrize("shape", [(0, 3), (2, 0, 3)])
def test_an_empty_numpy_out(shape):
    out = np.empty(shape)
    assert pp.project(np.empty(shape), 1.0, out=out) is out


@pytest.mark.parametrize(
    ("strides", "overlaps"),
    [
        ((1, 1), True),
        ((2, 1), True),
        ((0, 1), True),
        ((4, 2), True),
        ((3, 2), False),
        ((1, 3), False),
    ],
)
def test_an_out_may_interleave_but_not_overlap_itself(strides, overlaps):
    u, memory = torch.randn(2, 3), torch.zeros(20)
    tensor = memory.as_strided((2, 3), strides)
    for given, out in ((u, tensor), (u.numpy(), tensor.numpy()), (u.numpy(), tensor.numpy()[::-1])):
        if overlaps:
            with pytest.raises(pp.InputError, match="share memory"):
                pp.project(given, 1.0, out=out)
            assert not memory.any()
        else:
            np.testing.assert_array_equal(pp.project(given, 1.0, out=out), pp.project(u, 1.0))


def test_no_call_warns_or_makes_the_users_warnings_repeat(capfd):
    frozen = np.ones(4)
    frozen.flags.writeable = False
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("default")
        for _ in range(3):
            warnings.warn("once only", stacklevel=1)
            pp.project(torch.randn(4, 4), [1.0] * 4, np.full(4, 9.0), weight=frozen)
            for options in ({"lower": 0.1}, {"index": [0, 1, 0, 1], "rows": 2}):
                torch.vmap(lambda u, k=options: pp.project(u, 1.0, **k))(torch.randn(3, 2, 4))
    assert [str(x.message) for x in seen] == ["once only"]
    assert not capfd.readouterr().err
