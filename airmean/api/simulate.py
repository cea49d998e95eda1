"""A Monte Carlo dry run of an experiment."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from airmean.api.report import Publisher
from airmean.core.agent import has_target, target_of
from airmean.core.mixing import spectral_gap
from airmean.core.rule import Rule
from airmean.core.units import Floats, Progress
from airmean.core.values import ValueRange
from airmean.experiment.diagnostics import with_verdict
from airmean.experiment.keys import SIMULATED_ROUNDS, Experiment
from airmean.experiment.results import Outcome, Results
from airmean.files.experiment_file import change
from airmean.files.folder import check_folder
from airmean.planning.forecast import Prediction
from airmean.rules.identity import identify
from airmean.rules.loading import rule_of
from airmean.scenario.plans import plans_for
from airmean.scenario.simulation import Scenario, load_scenario, warn_of_idle_keys
from airmean.sim.backend import make_agents
from airmean.sim.montecarlo import simulation_s
from airmean.system.cores import usable_cores
from airmean.system.notices import collected_warnings
from airmean.views.words import duration

log = logging.getLogger(__name__)

# The estimate is rough, so a shorter wait is left to the progress bar, which measures the pace.
_LONG_S, _TOO_LONG_S = 600.0, 24 * 3600.0


def simulate(
    experiment: Experiment, *, out: Path | str | None = None, progress: Progress | None = None
) -> Results:
    """Plan each of the experiment's schemes, predict its error, and simulate it.

    Args:
        experiment: What to simulate.
        out: A folder for the numbers, figures and report. By default nothing is written.
        progress: Told how far the simulation is.

    Returns:
        Each scheme's plan and curves. Only the rule ``mean`` on a built-in channel has
        predictions.

    Example:
        >>> results = airmean.simulate(airmean.load_experiment(nodes=4, rounds=300))
        >>> results.best.curves.final_ce < results.initial_ce / 2
        True
    """
    with Publisher(out) as publisher:
        results = _simulate(change(experiment), out, progress)
        publisher.publish(results)
    return results


def _simulate(experiment: Experiment, out: Path | str | None, progress: Progress | None) -> Results:
    with collected_warnings() as warnings:
        rule = rule_of(experiment)
        scenario = load_scenario(experiment, rule)
        warn_of_idle_keys(experiment, scenario.channel)
        if out is not None:
            check_folder(out)
        outcomes = _outcomes(experiment, scenario, rule, progress)
    values, value_range = _first_estimates(experiment, scenario, rule, outcomes)
    target = None
    if has_target(rule):
        series, rounds = scenario.series, next(iter(outcomes.values())).plan.rounds
        last = series.at((rounds - 1) * scenario.channel.bench.round_s) if series else None
        target = target_of(rule, scenario.values if last is None else last, size=values[0].size)
    results = Results(
        "simulate",
        "simulation",
        experiment,
        scenario.network,
        values,
        value_range,
        outcomes,
        rule=identify(rule),
        warnings=tuple(warnings),
        target=target,
    )
    results = with_verdict(results)
    for warning in results.warnings:
        if warning not in warnings:
            log.warning("%s", warning)
    return results


def _outcomes(
    experiment: Experiment, scenario: Scenario, rule: Rule, progress: Progress | None
) -> dict[str, Outcome]:
    network, seed = scenario.network, experiment.seed
    rounds = experiment.rounds or SIMULATED_ROUNDS
    _say_how_long(experiment, scenario, rule, rounds)
    plans = plans_for(experiment, network, scenario.channel, rounds=rounds, rule=rule)
    predictions: Sequence[Prediction | None] = [None] * len(plans)
    if scenario.predictable(rule):
        predictions = scenario.predict(plans, seed=seed)
    for prediction in predictions:
        if prediction and prediction.warning:
            log.warning("%s", prediction.warning)
    curves = scenario.simulate(
        plans, rule, realizations=experiment.realizations, seed=seed, progress=progress
    )
    return {
        plan.name: Outcome(plan, spectral_gap(network.gain, plan.alpha, plan.gamma), predicted, run)
        for plan, predicted, run in zip(plans, predictions, curves, strict=True)
    }


def _say_how_long(experiment: Experiment, scenario: Scenario, rule: Rule, rounds: int) -> None:
    """Give notice of a long simulation at once, since even its planning may take minutes."""
    size = scenario.values[0].size
    seconds = simulation_s(
        scenario.network,
        scenario.channel,
        plans=max(len(experiment.scheme), 1),
        rounds=rounds,
        realizations=experiment.realizations,
        size=size,
        compiled=scenario.predictable(rule) and size == 1 and scenario.varying is None,
        cores=usable_cores(),
    )
    if seconds > _TOO_LONG_S:
        log.warning(
            "this simulation will take roughly %s days; the time grows with --rounds, "
            "--realizations and the square of --nodes",
            f"{seconds / _TOO_LONG_S:,.1f}",
        )
    elif seconds > _LONG_S:
        log.info("This simulation will take roughly %s, after planning.", duration(seconds))


def _first_estimates(
    experiment: Experiment, scenario: Scenario, rule: Rule, outcomes: dict[str, Outcome]
) -> tuple[Floats, ValueRange]:
    """Give the values, or the rule's first estimates if those have another size, with the range."""
    outcome = next(iter(outcomes.values()))
    if outcome.curves.final_values.shape == scenario.values.shape:
        return scenario.values, scenario.value_range
    nodes = scenario.network.nodes
    start = scenario.value_range.starting_states(scenario.values, nodes)
    agents = make_agents(
        rule, outcome.plan, start, seed=experiment.seed, value_range=scenario.value_range
    )
    first = np.array([agent.start()["x"] for agent in agents])
    units = scenario.value_range.for_size(first.shape[1])
    return units.to_values(first), units
