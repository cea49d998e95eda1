"""The commands that work with nodes: run, sound and replay."""

from pathlib import Path
from typing import Annotated

import typer

from airmean.cli.options import (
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
from airmean.files.folder import new_folder_name

commands = typer.Typer()

_RADIO_KEYS = (
    *("loopback", "radio", "listen", "expect", "carrier_hz", "keys", "insecure", "wait_s"),
    *("driver", "record_iq", *TONE_KEYS, *NETWORK_KEYS, *VALUE_KEYS),
)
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
    from airmean.files.summary import summary
    from airmean.views.live import live_view
    from airmean.views.text import results_text

    folder = resume or out or new_folder_name("run")
    elsewhere = out is not None and out.resolve() != folder.resolve()
    if resume and (elsewhere or context.params["experiment_file"]):
        raise InputError(f"--resume goes on in {resume}; give no experiment file and no --out")
    given = [key for key in _RUN_KEYS if context.params[key] not in (None, (), [])]
    if experiment.follow and json:
        raise InputError("--follow and --json both print on stdout; give one of them")
    if {"forever", "rounds"} <= set(given) and experiment.forever and experiment.rule == "track":
        raise InputError("--forever has no last round; leave out --rounds, or give --keep-rounds")
    try:
        with live_view() as show:
            if resume:
                changes = {key: getattr(experiment, key) for key in given}
                results = api.resume(folder, on_status=show, **changes)
            else:
                results = api.run(experiment, out=folder, on_status=show)
    except api.RunStoppedError as error:
        if json and error.results is not None:
            print_json(summary(error.results))
        raise
    if json:
        print_json(summary(results))
    else:
        (complain if experiment.follow else say)(results_text(results))
    complain(f"The record, results, figures and report.html are in {folder}")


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
