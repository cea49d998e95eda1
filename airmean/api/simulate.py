"""A Monte Carlo dry run of an experiment."""

import logging
from pathlib import Path

from airmean.api.report import publish
from airmean.core.plan import Plan
from airmean.core.power.mixing import spectral_gap
from airmean.core.types import Progress
from airmean.files.experiment_file import change
from airmean.files.folder import check_folder
from airmean.model.experiment import SIMULATED_ROUNDS, Experiment
from airmean.model.results import Outcome, Results
from airmean.scenario.plans import plans_for
from airmean.scenario.simulation import Scenario, load_scenario
from airmean.sim.montecarlo import monte_carlo

log = logging.getLogger(__name__)


def simulate(
    experiment: Experiment, *, out: Path | str | None = None, progress: Progress | None = None
) -> Results:
    """Plan each of the experiment's schemes, predict its error, and simulate it.

    Args:
        experiment: What to simulate.
        out: A folder for the numbers, figures and report. By default nothing is written.
        progress: Told how far the simulation is.
    """
    experiment = change(experiment)
    scenario = load_scenario(experiment)
    if out is not None:
        check_folder(out)
    rounds = experiment.rounds or SIMULATED_ROUNDS
    plans = plans_for(experiment, scenario.network, scenario.channel, rounds=rounds)
    results = Results(
        "simulate",
        "simulation",
        experiment,
        scenario.network,
        scenario.values,
        scenario.value_range,
        _outcomes(plans, scenario, experiment, progress),
    )
    if out is not None:
        publish(results, out)
    return results


def _outcomes(
    plans: list[Plan], scenario: Scenario, experiment: Experiment, progress: Progress | None
) -> dict[str, Outcome]:
    network, channel = scenario.network, scenario.channel
    predictions = scenario.predict(plans, seed=experiment.seed)
    for prediction in predictions:
        if prediction.warning:
            log.warning("%s", prediction.warning)
    curves = monte_carlo(
        plans,
        network,
        channel,
        scenario.values,
        value_range=scenario.value_range,
        realizations=experiment.realizations,
        seed=experiment.seed,
        progress=progress,
    )
    return {
        plan.name: Outcome(plan, spectral_gap(network.gain, plan.alpha, plan.gamma), predicted, run)
        for plan, predicted, run in zip(plans, predictions, curves, strict=True)
    }
