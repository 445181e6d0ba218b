import gc
import os
from importlib.util import find_spec

import pytest
import torch
from hypothesis import HealthCheck, settings

from pinnproj_fast._extension import native

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
    if find_spec("triton"):
        import quick_interpreter

        quick_interpreter.speed_up()

# Dynamo and Triton's interpreter make millions of small objects, and each full collection goes
# through all of torch's as well.
gc.set_threshold(50_000, 20, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(params=native.instruction_sets())
def instruction_set(request):
    """Forces each set of kernels that this CPU can run."""
    before = native.instruction_set()
    native.use_instruction_set(request.param)
    yield request.param
    native.use_instruction_set(before)
