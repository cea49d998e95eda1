"""The commands that need no radio and no second process: paper, simulate and design."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from airmean.cli.options import (
    CHANNEL_KEYS,
    NETWORK_KEYS,
    PLAN_KEYS,
    VALUE_KEYS,
    Json,
    Out,
    takes_experiment,
)
from airmean.cli.output import complain, print_json, say
from airmean.files.folder import new_folder_name
from airmean.model.experiment import Experiment

if TYPE_CHECKING:
    from airmean.model.results import Results

commands = typer.Typer()

_SCENARIO_KEYS = (*NETWORK_KEYS, *VALUE_KEYS, *CHANNEL_KEYS)


@commands.command(epilog="Example: airmean paper --out runs/paper")
@takes_experiment(*_SCENARIO_KEYS, "pcss", "rounds", "alpha_max", "gamma_max", "realizations")
def paper(experiment: Experiment, out: Out = None, json: Json = False) -> None:
    """Reproduce the paper's figures, and judge its claims."""
    from airmean.api.paper import paper

    _simulate(paper, experiment, out or new_folder_name("paper"), json=json)


@commands.command(
    epilog="Example: airmean simulate --gains links.csv --scheme tuned --scheme dpgd --rounds 2000"
)
@takes_experiment(*_SCENARIO_KEYS, *PLAN_KEYS, "realizations")
def simulate(experiment: Experiment, out: Out = None, json: Json = False) -> None:
    """Dry-run an experiment on a simulated channel."""
    from airmean.api.simulate import simulate

    _simulate(simulate, experiment, out or new_folder_name("simulate"), json=json)


@commands.command(epilog="Example: airmean design --gains links.csv --range 15 30 --target-ce 0.05")
@takes_experiment(*_SCENARIO_KEYS, *PLAN_KEYS, "target_ce")
def design(experiment: Experiment, out: Out = None, json: Json = False) -> None:
    """Plan one scheme and predict its error, with no run."""
    from airmean.api.design import design
    from airmean.files.design import design_summary
    from airmean.files.plan_file import PLAN_FILE
    from airmean.views.design import design_text

    folder = out or new_folder_name("design")
    found = design(experiment, out=folder)
    if json:
        print_json(design_summary(found))
    else:
        say(design_text(found))
    complain(f"The plan is in {folder / PLAN_FILE}; give it to simulate or run with --plan.")


def _simulate(
    function: Callable[..., "Results"], experiment: Experiment, folder: Path, *, json: bool
) -> None:
    from airmean.files.results.summary import summary
    from airmean.views.progress import progress_bar
    from airmean.views.tables import results_text

    with progress_bar("simulating") as progress:
        results = function(experiment, out=folder, progress=progress)
    if json:
        print_json(summary(results))
    else:
        say(results_text(results))
    complain(f"Results, figures and report.html are in {folder}")
