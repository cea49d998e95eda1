"""Measuring a bench's links, noise and crystals, with no run."""

import secrets
from pathlib import Path

from airmean.controller.journal import Journal
from airmean.controller.lineup import assemble, check_radios, load_lineup
from airmean.core.types import Progress
from airmean.files.experiment_file import change
from airmean.files.folder import claim_folder
from airmean.files.sounding import save_sounding
from airmean.model.experiment import Experiment
from airmean.model.sounding import Sounding
from airmean.system.signals import interruptible


def sound(
    experiment: Experiment, *, out: Path | str | None = None, progress: Progress | None = None
) -> Sounding:
    """Sound every link between the experiment's nodes, as a run does before it plans.

    Args:
        experiment: One of its ``loopback``, ``radio`` and ``listen`` says where the nodes are.
        out: A folder for ``gains.csv`` and an experiment file that ``simulate`` takes as it is.
            By default nothing is written.
        progress: Told how far the sounding is.
    """
    experiment = change(experiment)
    check_radios(experiment)
    lineup = load_lineup(experiment)
    folder = None if out is None else claim_folder(out, "sound")
    run = secrets.token_hex(8)
    with (
        interruptible(),
        assemble(
            experiment, lineup, lineup.nodes, run=run, journal=Journal(), folder=folder
        ) as team,
    ):
        team.gather()
        team.fit(lineup.size, experiment.tones)
        sounding = team.sound(
            alpha_max=experiment.alpha_max, seed=experiment.seed, progress=progress
        )
    if folder is not None:
        save_sounding(sounding, experiment, folder)
    return sounding
