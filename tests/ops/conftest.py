from importlib.util import find_spec

import pytest
import torch

from pinnproj_fast._extension import native

KERNELS = [f"native-{name}" for name in native.instruction_sets()]


@pytest.fixture(params=["torch", *KERNELS, "triton"])
def backend(request):
    """Each back end: the native one on each instruction set, and Triton on a GPU if any."""
    name, _, instruction_set = request.param.partition("-")
    if name == "triton" and not find_spec("triton"):
        pytest.skip("Triton is not installed")
    on_gpu = name == "triton" and torch.cuda.is_available()
    if on_gpu and request.node.get_closest_marker("cpu_only"):
        pytest.skip("needs tensors on the CPU")
    before = native.instruction_set()
    native.use_instruction_set(instruction_set or before)
    torch.set_default_device("cuda" if on_gpu else None)
    yield name
    torch.set_default_device(None)
    native.use_instruction_set(before)


@pytest.fixture
def interpreted(backend):
    """Triton's interpreter takes a tenth of a second a tile, so it gets smaller cases."""
    return backend == "triton" and not torch.cuda.is_available()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["linear", "quadratic", "both"])
def pick(request):
    """Keeps one of two targets, or both, as keywords."""

    def keywords(linear, quadratic):
        targets = {"linear": linear, "quadratic": quadratic}
        return targets if request.param == "both" else {request.param: targets[request.param]}

    return keywords
