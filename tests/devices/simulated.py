"""A device "sim" that computes on the host, and is as strict as a GPU about whose tensors meet.

Its tensors are plain ones whose host memory is relabelled through DLPack. A process can have only
one such device and cannot drop it, so import this in a process of its own.
"""

import ctypes
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
torch.sim.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]

OPERATIONS = Counter()
CPU_KEY, HOST = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), torch.device("cpu")
VIEWS = {
    "as_strided",
    "view",
    "_reshape_alias",
    "unfold",
    "view_as_real",
    "view_as_complex",
    "set_",
}
TAKE_HOST_INDICES = {"index", "index_put_", "_index_put_impl_"}
DEVICE_TYPE_OFFSET, EXTENSION_DEVICE = 8, 12  # In DLPack's DLTensor and DLDeviceType.

capsule_pointer = ctypes.pythonapi.PyCapsule_GetPointer
capsule_pointer.restype, capsule_pointer.argtypes = (
    ctypes.c_void_p,
    [ctypes.py_object, ctypes.c_char_p],
)


def host_alias(tensor):
    if tensor.device.type != "sim":
        return tensor
    alias, memory = torch.empty(0, dtype=tensor.dtype, device=HOST), tensor.untyped_storage()
    if not tensor.numel():
        return alias.new_empty(tensor.shape)
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), HOST, memory.nbytes()
    )
    alias.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())
    torch._C._set_conj(alias, tensor.is_conj())
    torch._C._set_neg(alias, tensor.is_neg())
    return alias


def relabelled(host, into=None):
    """The host tensor's memory as a tensor on the device: a new one, or ``into``."""
    capsule = torch._C._to_dlpack(host.new_empty(0).set_(host.untyped_storage()))
    address = capsule_pointer(capsule, b"dltensor") + DEVICE_TYPE_OFFSET
    ctypes.c_int32.from_address(address).value = EXTENSION_DEVICE
    flat = torch._C._from_dlpack(capsule)
    layout = flat.untyped_storage(), host.storage_offset(), host.shape, host.stride()
    found = flat if into is None else into
    torch.ops.aten.set_.source_Storage_storage_offset.redispatch(CPU_KEY, found, *layout)
    return found


def run_on_host(op, *arguments, **options):
    name, first = op._schema.name.partition("::")[2], arguments[0] if arguments else None
    if name in VIEWS:
        return op.redispatch(CPU_KEY, *arguments, **options)
    if name == "resize_":
        is_same = list(first.shape) == list(arguments[1])
        return (
            first if is_same else relabelled(host_alias(first).clone().resize_(arguments[1]), first)
        )
    operands = (first, arguments[2:]) if name in TAKE_HOST_INDICES else (arguments, options)
    has_host = any(torch.is_tensor(x) and x.is_cpu and x.ndim for x in tree_leaves(operands))
    if has_host or options.get("generator") is not None:
        raise RuntimeError(f"Expected all on the same device, but found sim:0 and cpu in {op}")
    OPERATIONS[name] += 1
    originals = {}

    def down(tensor):
        alias = host_alias(tensor)
        originals[id(alias)] = tensor, alias.shape, alias
        return alias

    def up(host):
        original, shape, _ = originals.get(id(host), (None, None, None))
        return original if host.shape == shape else relabelled(host, original)

    arguments, options = tree_map_only(torch.Tensor, down, (arguments, options))
    if name == "remainder" and not torch.is_tensor(arguments[1]):  # It takes no wrapped number.
        arguments = arguments[0], torch.tensor(arguments[1], device=HOST)
    if "device" in options:
        options["device"] = HOST
    return tree_map_only(torch.Tensor, up, op(*arguments, **options))


def copy(target, source, non_blocking=False):
    OPERATIONS["copy to the host" if target.is_cpu else "copy_"] += 1
    host_alias(target).copy_(host_alias(source))
    return target


@contextmanager
def running_triton():
    """Lets Triton's interpreter take this device's tensors, and counts its launches."""
    from triton.runtime.interpreter import InterpretedFunction

    run = InterpretedFunction.run

    def on_host(kernel, *arguments, **options):
        OPERATIONS["triton"] += 1
        return run(
            kernel, *(host_alias(x) if torch.is_tensor(x) else x for x in arguments), **options
        )

    anywhere = mock.patch(
        "pinnproj_fast.ops.kernels._selection._missing_kernels", return_value=None
    )
    with mock.patch.object(InterpretedFunction, "run", on_host), anywhere:
        yield


LIBRARIES = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
LIBRARIES[0].fallback(run_on_host, "PrivateUse1")
LIBRARIES[1].impl("copy_", copy, "PrivateUse1")
