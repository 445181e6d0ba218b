import pytest
import torch

from pinnproj_fast._extension import native

KERNELS = [f"native-{name}" for name in native.instruction_sets()]


@pytest.fixture(params=["torch", *KERNELS])
def backend(request):
    """Each back end, and the native one on each instruction set that this CPU has."""
    name, _, instruction_set = request.param.partition("-")
    before = native.instruction_set()
    native.use_instruction_set(instruction_set or before)
    yield name
    native.use_instruction_set(before)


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
