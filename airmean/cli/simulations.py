"""The commands that need no radio: simulate, design, sweep and init."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
from airmean.experiment.keys import Experiment
from airmean.files.folder import new_folder_name

if TYPE_CHECKING:
    from airmean.experiment.results import Results

commands = typer.Typer()

SCENARIO_KEYS = (*NETWORK_KEYS, *VALUE_KEYS, *CHANNEL_KEYS)
_CODE_KEYS = ("rule", "channel")


@commands.command(
    epilog="Example: airmean simulate --gains links.csv --scheme tuned --scheme dpgd --rounds 2000"
)
@takes_experiment(*SCENARIO_KEYS, *PLAN_KEYS, "realizations")
def simulate(experiment: Experiment, out: Out = None, json: Json = False) -> None:
    """Dry-run an experiment on a simulated channel."""
    from airmean.api.simulate import simulate

    simulate_and_say(simulate, experiment, out or new_folder_name("simulate"), json=json)


@commands.command(epilog="Example: airmean design --gains links.csv --range 15 30 --target-ce 0.05")
@takes_experiment(*SCENARIO_KEYS, *PLAN_KEYS, "target_ce")
def design(experiment: Experiment, out: Out = None, json: Json = False) -> None:
    """Plan one scheme and predict its error, with no run."""
    from airmean.api.design import design
    from airmean.files.plan_file import PLAN_FILE, design_summary
    from airmean.views.text import design_text

    folder = out or new_folder_name("design")
    found = design(experiment, out=folder)
    if json:
        print_json(design_summary(found))
    else:
        say(design_text(found))
    complain(f"The plan is in {folder / PLAN_FILE}; give it to simulate or run with --plan.")


def simulate_and_say(
    function: Callable[..., "Results"], experiment: Experiment, folder: Path, *, json: bool
) -> None:
    """Run a simulation under a progress bar, and print what it found."""
    from airmean.files.summary import summary
    from airmean.views.live import progress_bar
    from airmean.views.text import results_text

    with progress_bar("simulating") as progress:
        results = function(experiment, out=folder, progress=progress)
    if json:
        print_json(summary(results))
    else:
        say(results_text(results))
    complain(f"Results, figures and report.html are in {folder}")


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
    from airmean.views.live import progress_bar
    from airmean.views.text import sweep_text

    if resume and (out or _describes_a_sweep(experiment)):
        raise InputError(
            "--resume takes everything from its folder; add only --scheduler, --json, and your "
            "own rules and channels as --rule, --channel or --vary"
        )
    folder = resume or out or new_folder_name("sweep")
    with progress_bar("sweeping") as progress:
        if resume:
            code = {
                key: [getattr(experiment, key)] * bool(context.params[key])
                + experiment.vary.get(key, [])
                for key in _CODE_KEYS
            }
            results = resume_sweep(
                folder, **code, scheduler=experiment.scheduler, progress=progress
            )
        else:
            results = sweep(experiment, out=folder, progress=progress)
    if json:
        print_json(sweep_summary(results))
    else:
        say(sweep_text(results))
    complain(f"results.csv and sweep.png are in {folder}")


def _describes_a_sweep(experiment: Experiment) -> bool:
    vary = {key: values for key, values in experiment.vary.items() if key not in _CODE_KEYS}
    rest = msgspec.structs.replace(
        experiment, scheduler=None, rule="mean", channel="paper", vary=vary
    )
    return rest != Experiment()


@commands.command(epilog="Example: airmean init lab.toml")
def init(
    path: Annotated[
        Path, typer.Argument(metavar="[FILE]", help="The file to write, or a folder for it.")
    ] = Path("experiment.toml"),
    as_json: Json = False,
) -> None:
    """Write a commented experiment file to start from."""
    from airmean.files.starter import init

    written = init(path)
    if as_json:
        print_json({"experiment": str(written)})
    else:
        say(f"Wrote {written}. Edit it, then: airmean simulate {shlex.quote(str(written))}")
