"""The sweep command."""

from pathlib import Path
from typing import Annotated

import msgspec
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
from airmean.errors import InputError
from airmean.files.folder import new_folder_name
from airmean.model.experiment import Experiment

commands = typer.Typer()

_Resume = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Finish the sweep that stopped in this folder.")
]


@commands.command(
    epilog="Example: airmean sweep --vary noise_dbm=-110,-90,-70 --vary nodes=5,10 --scheme dpgd"
)
@takes_experiment(
    "vary", "scheduler", *NETWORK_KEYS, *VALUE_KEYS, *CHANNEL_KEYS, *PLAN_KEYS, "realizations"
)
def sweep(
    experiment: Experiment,
    context: typer.Context,
    resume: _Resume = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Simulate a grid of experiments, here or on a Dask cluster."""
    from airmean.api.sweep import resume_sweep, sweep
    from airmean.files.sweep.folder import sweep_summary
    from airmean.views.progress import progress_bar
    from airmean.views.sweep_table import sweep_text

    if resume and (out or _describes_a_sweep(experiment)):
        raise InputError(
            "--resume takes everything from its folder; add only --scheduler, --json, and your "
            "own rules as --rule or --vary rule="
        )
    folder = resume or out or new_folder_name("sweep")
    with progress_bar("sweeping") as progress:
        if resume:
            named = [experiment.rule] if context.params["rule"] else []
            rules = [*named, *experiment.vary.get("rule", ())]
            results = resume_sweep(
                folder, rule=rules, scheduler=experiment.scheduler, progress=progress
            )
        else:
            results = sweep(experiment, out=folder, progress=progress)
    if json:
        print_json(sweep_summary(results))
    else:
        say(sweep_text(results))
    complain(f"results.csv and sweep.png are in {folder}")


def _describes_a_sweep(experiment: Experiment) -> bool:
    vary = {key: values for key, values in experiment.vary.items() if key != "rule"}
    rest = msgspec.structs.replace(experiment, scheduler=None, rule="mean", vary=vary)
    return rest != Experiment()
