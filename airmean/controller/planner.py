"""Plans for a run, made from what was sounded."""

import dataclasses
import logging
from pathlib import Path

import numpy as np

from airmean.core.plan import Plan
from airmean.core.power.mixing import spectral_gap
from airmean.files.experiment_file import change
from airmean.files.inputs import write_values
from airmean.files.results.store import keep_inputs
from airmean.files.sounding import save_sounding
from airmean.model.experiment import READER_KEYS, Experiment
from airmean.model.sounding import Sounding
from airmean.model.stage import Stage, Start
from airmean.scenario.plans import plans_for

DRY_RUN_FILE = "dry_run.toml"

logger = logging.getLogger(__name__)


class Planner:
    """Plans on the sounding's ``bench`` channel. Only the prediction sees the values."""

    def __init__(self, experiment: Experiment, nodes: tuple[str, ...], folder: Path) -> None:
        self._experiment, self._nodes, self._folder = experiment, nodes, folder

    def keep(self, sounding: Sounding, start: Start) -> None:
        """Save the inputs, the sounding, and an experiment file that simulates this run."""
        self._experiment = keep_inputs(self._experiment, self._folder)
        values = self._folder / "values.csv"
        write_values(sounding.nodes, start.of(sounding.nodes), values)
        bounds = start.value_range.low, start.value_range.high
        plain = dict.fromkeys(READER_KEYS)
        dry_run = change(self._experiment, **plain, values=values, range=bounds)
        save_sounding(sounding, dry_run, self._folder, name=DRY_RUN_FILE)

    def plan(self, sounding: Sounding, start: Start, *, first_round: int) -> Stage:
        """Plan the rest of the run for the sounding's nodes."""
        from airmean.sim.predict import predict

        experiment, network, channel = self._experiment, sounding.network, sounding.channel
        assert experiment.rounds is not None
        rounds = experiment.rounds - first_round + 1
        # A plan file is for the whole lineup, so fewer nodes get the default scheme.
        if not experiment.plan or sounding.nodes != self._nodes:
            experiment = change(experiment, plan=None, alpha_max=sounding.power_mw)
        plan = within_power(
            plans_for(experiment, network, channel, rounds=rounds)[0], sounding.power_mw
        )
        values = start.of(sounding.nodes)
        return Stage(
            first_round,
            plan,
            noise_mw=channel.noise_power(network.size),
            share=channel.share(network.size),
            spectral_gap=spectral_gap(network.gain, plan.alpha, plan.gamma),
            prediction=predict(
                plan,
                network,
                channel,
                value_range=start.value_range,
                values=values,
                seed=experiment.seed,
            ),
        )


def within_power(plan: Plan, power_mw: float) -> Plan:
    """Trade alpha for gamma if a plan asks for too much power. Its mixing stays the same."""
    excess = float(plan.alpha.max()) / power_mw
    if excess <= 1:
        return plan
    if excess > 1.001:
        logger.warning(
            "plan %s sends up to %.3g mW, and this bench carries %.3g; every alpha is "
            "divided by %.3g, and every gamma multiplied by it",
            *(plan.name, plan.alpha.max(), power_mw, excess),
        )
    alpha = np.minimum(plan.alpha / excess, power_mw)
    return dataclasses.replace(plan, alpha=alpha, gamma=plan.gamma * excess)
