"""The commands that work with nodes: run, sound and replay."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from airmean.cli.options import (
    HOST_KEYS,
    NETWORK_KEYS,
    PLAN_KEYS,
    TONE_KEYS,
    VALUE_KEYS,
    Json,
    Out,
    takes_experiment,
)
from airmean.cli.output import complain, print_json, say
from airmean.errors import InputError, RunError
from airmean.experiment.keys import Experiment
from airmean.experiment.schema import all_keys
from airmean.files.folder import new_folder_name

if TYPE_CHECKING:
    from airmean.experiment.results import Results

commands = typer.Typer()

_RADIO_KEYS = (*HOST_KEYS, "record_iq", *TONE_KEYS, *NETWORK_KEYS, *VALUE_KEYS)
_RUN_KEYS = (
    *(*_RADIO_KEYS, *PLAN_KEYS, "on_loss", "rule_timeout_s"),
    *("repeats", "forever", "keep_rounds", "follow"),
)


@commands.command(epilog="Example: airmean run --loopback --gains links.csv --values readings.csv")
@takes_experiment(*_RUN_KEYS)
def run(
    experiment: Experiment,
    context: typer.Context,
    resume: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Finish the stopped run in this folder.")
    ] = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Run consensus on radios, or on a software air."""
    from airmean.api import run as api

    folder, given = resume or out or new_folder_name("run"), given_flags(experiment, context)
    if experiment.follow and json:
        raise InputError("--follow and --json both print on stdout; give one of them")
    if {"forever", "rounds"} <= given.keys() and experiment.forever and experiment.rule == "track":
        raise InputError("--forever has no last round; leave out --rounds, or give --keep-rounds")
    if resume:
        require_in_place(resume, out, context)
        work = partial(api.resume, folder, **given)
    else:
        work = partial(api.run, experiment, out=folder)
    run_and_say(work, json=json, follow=experiment.follow)
    complain(f"The record, results, figures and report.html are in {folder}")


def given_flags(experiment: Experiment, context: typer.Context) -> dict[str, Any]:
    """Give the keys that stand on the command line itself, with their values."""
    keys = (key for key in all_keys() if context.params.get(key) not in (None, (), []))
    return {key: getattr(experiment, key) for key in keys}


def require_in_place(resumed: Path, out: Path | None, context: typer.Context) -> None:
    """Refuse to resume into another folder, or with another experiment."""
    if (out and out.resolve() != resumed.resolve()) or context.params["experiment_file"]:
        raise InputError(f"--resume goes on in {resumed}; give no experiment file and no --out")


def run_and_say(work: Callable[..., "Results"], *, json: bool, follow: bool = False) -> None:
    """Do a run or a set under the live view, and print what it found, even if it stops early."""
    from airmean.api.run import RunStoppedError
    from airmean.files.summary import summary
    from airmean.views.live import live_view
    from airmean.views.text import results_text

    try:
        with live_view() as show:
            results = work(on_status=show)
    except RunStoppedError as error:
        if json and error.results is not None:
            print_json(summary(error.results))
        raise
    if json:
        print_json(summary(results))
    else:
        (complain if follow else say)(results_text(results))


@commands.command(
    epilog="Example: airmean sound --radio a=usb:1.4.5 --radio b=usb:1.5.5 --carrier-hz 915e6"
)
@takes_experiment(*_RADIO_KEYS, "alpha_max")
def sound(experiment: Experiment, out: Out = None, json: Json = False) -> None:
    """Measure the links, noise and frequency offsets."""
    from airmean.api.run import sound
    from airmean.core.units import to_db
    from airmean.views.live import progress_bar
    from airmean.views.text import sounding_text

    folder = out or new_folder_name("sound")
    with progress_bar("sounding") as progress:
        found = sound(experiment, out=folder, progress=progress)
    if json:
        print_json(
            {
                "nodes": found.nodes,
                "gain_db": [[float(to_db(g)) if g else None for g in row] for row in found.gain],
                "noise_dbm": to_db(found.noise_mw).tolist(),
                "offset_hz": [each.offset_hz for each in found.calibrations],
                "rx_gain_db": [each.rx_gain_db for each in found.calibrations],
                "headroom_db": found.headroom_db,
                "power_mw": found.power_mw,
            }
        )
    else:
        say(sounding_text(found))
    complain(f"For a dry run of this bench: airmean simulate {folder / 'experiment.toml'}")


@commands.command(epilog="Example: airmean replay runs/bench")
def replay(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a set.")],
    rule: Annotated[
        str | None, typer.Option(metavar="NAME", help="The run's rule, if it is your own.")
    ] = None,
    json: Json = False,
) -> None:
    """Recompute a run from its recorded energies, and compare."""
    from airmean.api.replay import replay
    from airmean.files.record.sets import is_set, load_set
    from airmean.files.record.tables import RECORD_FILE

    folders = [each.folder for each in load_set(folder).runs] if is_set(folder) else []
    begun = [each for each in folders if (each / RECORD_FILE).exists()] or [folder]
    found = {each: replay(each, rule=rule) for each in begun}
    worst = max(each.max_difference for each in found.values())
    if json:
        rounds_done = sum(each.rounds_done for each in found.values())
        print_json({"rounds_done": rounds_done, "max_difference": min(worst, 1e308)})
    else:
        say(
            f"Recomputed {sum(len(each.values) for each in found.values()):,} rounds on "
            f"{len(found[begun[0]].nodes)} nodes; the largest difference from the record is "
            f"{worst:.3g}."
        )
    for path, each in found.items():
        if each.first_mismatch is not None:
            raise RunError(
                f"round {each.first_mismatch} in {path} does not follow from its energies; "
                "the record was changed, or a node runs other code"
            )
