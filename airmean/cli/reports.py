"""Commands that write files for people to read: ``report`` and ``init``."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from airmean.cli.options import Json
from airmean.cli.output import print_json, say

commands = typer.Typer()


@commands.command(epilog="Example: airmean report runs/dry runs/bench")
def report(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="The folder of a simulation or a run; more overlay."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new folder to write in. Default: the first DIR."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write report.html and the figures from stored results."""
    from airmean.api.report import report

    path = report(*folders, out=out)
    if as_json:
        print_json({"report": str(path)})
    else:
        say(f"Wrote {path}")


@commands.command(epilog="Example: airmean init lab.toml")
def init(
    path: Annotated[
        Path, typer.Argument(metavar="[FILE]", help="The file to write, or a folder for it.")
    ] = Path("experiment.toml"),
    as_json: Json = False,
) -> None:
    """Write a commented experiment file to start from."""
    from airmean.api.init import init

    written = init(path)
    if as_json:
        print_json({"experiment": str(written)})
    else:
        say(f"Wrote {written}. Edit it, then: airmean simulate {shlex.quote(str(written))}")
