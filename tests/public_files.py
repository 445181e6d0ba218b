"""Published solution files. These belong to others, and are not part of the project."""

import os
from pathlib import Path

import pytest


def public_file(name):
    folder = Path(os.environ.get("PINNPROJ_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / name).is_file():
        pytest.skip(f"{name} is not in {folder}; set PINNPROJ_DATA to a folder that has it")
    return folder / name
