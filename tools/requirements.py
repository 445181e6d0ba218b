"""Prints what the package needs, with the named extras, so that pip can install that alone."""

import argparse
import tomllib
from pathlib import Path

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("extras", nargs="*")
    parser.add_argument("--floors", action="store_true", help="pin each to its oldest series")
    arguments = parser.parse_args()
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    extras = [x for name in arguments.extras for x in project["optional-dependencies"][name]]
    for requirement in project["dependencies"] + extras:
        name, _, floor = requirement.partition(",")[0].partition(">=")
        print(f"{name}=={floor}.*" if arguments.floors and floor else requirement)
