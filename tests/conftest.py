import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from pinnproj_fast._extension import native

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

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


@pytest.fixture
def public_file():
    """Finds a published solution file. These belong to others, and are not part of the project."""
    folder = Path(os.environ.get("PINNPROJ_DATA", Path(__file__).parents[2] / "shared" / "data"))

    def find(name):
        if not (folder / name).is_file():
            pytest.skip(f"{name} is not in {folder}; set PINNPROJ_DATA to a folder that has it")
        return folder / name

    return find
