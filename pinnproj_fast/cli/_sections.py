"""A command whose help lists its flags under headings."""

from collections.abc import Mapping
from typing import Any

import click


class SectionedCommand(click.Command):
    """``sections`` names the flags under each heading. The last also takes all others."""

    def __init__(self, *arguments: Any, sections: Mapping[str, str], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._sections = sections

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [x for x in self.get_params(ctx) if isinstance(x, click.Option)]
        rows = {max(x.opts, key=len).lstrip("-"): x.get_help_record(ctx) for x in flags}
        *_, last = self._sections
        for heading, names in self._sections.items():
            own = [rows.pop(name) for name in names.split()]
            own += rows.values() if heading == last else []
            with formatter.section(heading):
                formatter.write_dl([row for row in own if row], col_max=24)
