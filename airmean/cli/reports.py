"""The commands that draw figures for a paper: paper and report."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from airmean.cli.options import HOST_KEYS, Json, Out, takes_experiment
from airmean.cli.output import complain, print_json, say
from airmean.cli.runs import given_flags, require_in_place, run_and_say
from airmean.cli.simulations import SCENARIO_KEYS, simulate_and_say
from airmean.errors import InputError
from airmean.experiment.keys import STEP_KEYS, Experiment
from airmean.files.folder import new_folder_name

commands = typer.Typer()

_PAPER_KEYS = (
    *(*SCENARIO_KEYS, "pcss", "rounds", "alpha_max", "gamma_max", "realizations"),
    *(*STEP_KEYS, "fit_steps", "repeats", *HOST_KEYS),
)


@commands.command(epilog="Example: airmean paper --loopback --gains links.csv --repeats 5")
@takes_experiment(*_PAPER_KEYS)
def paper(
    experiment: Experiment,
    context: typer.Context,
    resume: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Finish the stopped runs in this folder.")
    ] = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Reproduce the paper's figures, simulated or on a bench, and judge its claims."""
    from airmean.api import paper as api
    from airmean.files.experiment_file import change

    folder = resume or out or new_folder_name("paper")
    if not (resume or api.has_bench(experiment)):
        simulate_and_say(api.paper, experiment, folder, json=json)
        return
    given = given_flags(experiment, context)
    if given.get("tones") == "spread" or "pilots" in given:
        raise InputError(
            "the paper's senders share their subcarriers and send no pilots; leave out --tones "
            "and --pilots, or use `airmean run --repeats`"
        )
    if resume:
        require_in_place(resume, out, context)
        run_and_say(partial(api.resume_paper, folder, **given), json=json)
    else:
        experiment = change(experiment, tones="shared") if "bins" in given else experiment
        run_and_say(partial(api.paper, experiment, out=folder), json=json)
    complain(f"The records, their dry run, fig2, fig3 and report.html are in {folder}")


@commands.command(
    epilog="Example: airmean report runs/set --one-column --label dpgd=D-PGD --unit K"
)
def report(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="DIR...",
            help="A folder of results. More are pooled if of one experiment, or else overlaid.",
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new folder to write in. Default: the first DIR."),
    ] = None,
    one_column: Annotated[
        bool, typer.Option("--one-column", help="Draw the figures 3.5 inches wide, for a paper.")
    ] = False,
    label: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=TEXT", help="What the figures call a scheme or a folder."),
    ] = None,
    unit: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The unit of the values, for the axes.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write report.html and the figures from stored results."""
    from airmean.api.report import load_folders, report_on
    from airmean.files.summary import summary
    from airmean.views.text import results_text

    if bare := [text for text in label or () if not all(text.partition("="))]:
        raise InputError(f"--label {bare[0]}: give a name, an equals sign and its label")
    labels = dict(text.split("=", 1) for text in label or ())
    found = load_folders(*folders)
    path = report_on(found, folders, out=out, one_column=one_column, labels=labels, unit=unit)
    pooled = [results for results in found.values() if results.repeats and len(folders) > 1]
    if as_json:
        print_json({"report": str(path)} | ({"pooled": [*map(summary, pooled)]} if pooled else {}))
    else:
        say("\n\n".join([*map(results_text, pooled), f"Wrote {path}"]))
