"""``--help`` with the flags under headings."""

from typing import Any

from typer.core import TyperCommand

from airmean.model.sections import sections

_OWN, _ARGUMENTS, _OUTPUT = "Options", "Arguments", "Output"


class GroupedCommand(TyperCommand):
    """A command that lists its own flags first, and an experiment's keys by their sections.

    typer groups flags only when rich draws the help, in boxes that a narrow terminal cuts short.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write each group that has a flag."""
        parameters = self.get_params(ctx)
        has_keys = any(each.name == "experiment_file" for each in parameters)
        titles = {key: section.title for key, section in sections().items()} if has_keys else {}
        headings = _ARGUMENTS, _OWN, *titles.values(), _OUTPUT
        groups: dict[str, list[tuple[str, str]]] = {heading: [] for heading in headings}
        for parameter in parameters:
            if parameter.param_type_name == "argument":
                heading = _ARGUMENTS
            elif {"--out", "--json", "--help"} & {*parameter.opts}:
                heading = _OUTPUT
            else:
                heading = titles.get(str(parameter.name), _OWN)
            if line := parameter.get_help_record(ctx):
                groups[heading].append(line)
        for heading, lines in groups.items():
            if lines:
                with formatter.section(heading):
                    formatter.write_dl(lines)
