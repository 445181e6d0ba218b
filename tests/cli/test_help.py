import re
import subprocess
import sys

import pytest
from click.testing import CliRunner

from pinnproj_fast.cli import main
from pinnproj_fast.problems import RECIPES
from pinnproj_fast.settings import BUILT_IN_PROBLEMS


@pytest.mark.parametrize("command", ["", *main.commands])
def test_help_loads_no_numerical_library(command):
    words = [sys.executable, "-X", "importtime", "-m", "pinnproj_fast", *command.split(), "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"torch", "numpy", "scipy", "rich"}


def test_help_names_the_problems_that_there_are():
    assert tuple(RECIPES) == BUILT_IN_PROBLEMS


def test_each_flag_of_train_is_listed_once_with_the_common_ones_first():
    text = CliRunner().invoke(main, ["train", "--help"]).stdout
    listed = re.findall(r"(?m)^  (--[\w-]+)(?= [^a-z]|\n| x)", text.partition("Common flags:")[2])
    flags = [x.opts[0] for x in main.commands["train"].params if x.opts[0].startswith("--")]
    assert sorted(listed) == sorted(flags)
    assert listed[0] == "--pde"
