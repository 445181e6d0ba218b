"""Spares Triton's interpreter the work that it repeats or throws away."""

import operator
from dataclasses import replace

from triton.language import core
from triton.runtime import interpreter


def speed_up():
    # It tests each integer operation for overflow, but ignores the answer.
    builder = interpreter.interpreter_builder
    builder.options = replace(builder.options, sanitize_overflow=False)
    patch_the_language_once()
    remember_types()


def patch_the_language_once():
    """It does so anew for each device function, though a launch has done so."""
    call, seen = interpreter.InterpretedFunction.__call__, set()

    def call_patched(function, *arguments, **options):
        if function in seen:
            return function.rewrite()(*arguments, **options)
        seen.add(function)
        return call(function, *arguments, **options)

    interpreter.InterpretedFunction.__call__ = call_patched


def remember_types():
    """Each operation works out its result's type and shape again. A type's name tells both."""
    make_block, make_tensor = core.block_type.__init__, core.tensor.__init__
    find_dtype = interpreter._get_np_dtype
    blocks, tensors, dtypes = {}, {}, {}

    def block(self, element_ty, shape):
        if (key := (element_ty.name, *map(operator.index, shape))) not in blocks:
            make_block(self, element_ty, shape)
            blocks[key] = dict(vars(self))
        vars(self).update(blocks[key])

    def tensor(self, handle, type):
        if type.name not in tensors:
            make_tensor(self, handle, type)
            tensors[type.name] = dict(vars(self), handle=None)
        vars(self).update(tensors[type.name], handle=handle)

    def numpy_dtype(type):
        if type.name not in dtypes:
            dtypes[type.name] = find_dtype(type)
        return dtypes[type.name]

    core.block_type.__init__, core.tensor.__init__ = block, tensor
    interpreter._get_np_dtype = numpy_dtype
