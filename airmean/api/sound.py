"""Measuring a bench's links, noise and crystals, with no run."""

import secrets
from pathlib import Path

from airmean.controller.journal import Journal
from airmean.controller.lineup import assemble, check_radios, load_lineup
from airmean.core.types import Progress
from airmean.files.experiment_file import change
from airmean.files.folder import claim_folder, require_unicode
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

    Returns:
        The links, the noise and the crystals, in the radios' nominal units.

    Example:
        >>> links = {("a", "b"): -60, ("b", "a"): -60}
        >>> experiment = airmean.load_experiment(gains=links, loopback=True, air={"ideal": True})
        >>> airmean.sound(experiment).network.gain_db[0, 1].round()
        np.float64(-60.0)
    """
    experiment = change(experiment)
    check_radios(experiment)
    lineup = load_lineup(experiment)
    require_unicode(Path(out or "."))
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
