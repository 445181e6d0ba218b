"""A problem file on the command line, where flags override what it says."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from .._errors import InputError, require_choice

# Those of the [train] table that may hold a table by field, and so are not converted as flags are.
_BY_FIELD = ("conserve", "linear", "quadratic")


def is_problem_file(name: str | Path | None) -> bool:
    return name is not None and Path(name).suffix.lower() == ".toml"


def options_of_table(table: dict[str, Any], path: str, allowed: Collection[str]) -> dict[str, Any]:
    """The [train] table's entries for which no flag was given."""
    context, found = click.get_current_context(), {}
    flags = {parameter.name: parameter for parameter in context.command.params}
    for key, value in table.items():
        try:
            require_choice("key", key, allowed)
            if key not in _BY_FIELD:
                if isinstance(value, dict | list):
                    raise InputError(f"{key} is {value!r}. Give a single value.")
                value = flags[key].type.convert(str(value), flags[key], context)
        except (InputError, click.BadParameter) as error:
            cause = f"{key}: {error.message}" if isinstance(error, click.BadParameter) else error
            raise InputError(f"In the [train] table of {path}: {cause}") from None
        if context.get_parameter_source(key) is ParameterSource.DEFAULT:
            found[key] = value
    return found
