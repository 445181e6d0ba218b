"""Prints what the package needs, with the named extras, so that pip can install that alone."""

import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    extras = (x for name in sys.argv[1:] for x in project["optional-dependencies"][name])
    print(*project["dependencies"], *extras, sep="\n")
