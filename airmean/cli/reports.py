"""The commands that draw figures for a paper: paper and report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airmean.cli.options import (
    Json,
    Out,
    takes_experiment,
)
from airmean.cli.output import print_json, say
from airmean.cli.simulations import SCENARIO_KEYS, simulate_and_say
from airmean.experiment.keys import Experiment
from airmean.files.folder import new_folder_name

if TYPE_CHECKING:
    pass

commands = typer.Typer()


@commands.command(epilog="Example: airmean paper --out runs/paper")
@takes_experiment(*SCENARIO_KEYS, "pcss", "rounds", "alpha_max", "gamma_max", "realizations")
def paper(experiment: Experiment, out: Out = None, json: Json = False) -> None:
    """Reproduce the paper's figures, and judge its claims."""
    from airmean.api.paper import paper

    simulate_and_say(paper, experiment, out or new_folder_name("paper"), json=json)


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
