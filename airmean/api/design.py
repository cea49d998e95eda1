"""One scheme's plan and its prediction, with no run."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from airmean.channel.channel import Channel
from airmean.core.choices import MAX_ROUNDS
from airmean.core.mixing import spectral_gap
from airmean.core.plan import Plan
from airmean.errors import InputError
from airmean.experiment.keys import SIMULATED_ROUNDS, Experiment
from airmean.experiment.results import Design
from airmean.files.experiment_file import change
from airmean.files.folder import check_folder
from airmean.files.plan_file import save_design
from airmean.planning.forecast import Prediction, advice
from airmean.planning.sdp import gap_bound
from airmean.rules.loading import rule_of
from airmean.scenario.plans import plans_for
from airmean.scenario.simulation import Scenario, load_scenario, warn_of_idle_keys
from airmean.sim.predict import predict
from airmean.system.notices import collected_warnings

log = logging.getLogger(__name__)

_FIRST_GUESS = 300
_CLOSE_ENOUGH = 1.05  # The rounds found are within this factor of the fewest that suffice.
_CLEAR_MISS = 1.25  # Of the target. A prediction is not more exact than this.

_Trial = tuple[Plan, Prediction]


def design(experiment: Experiment, *, out: Path | str | None = None) -> Design:
    """Plan one scheme and predict its error. With ``target_ce``, find the rounds that reach it.

    The plan does not depend on the values. The prediction is for the values that ``simulate``
    would start from. With ``target_ce`` it is what chose the rounds, and so is for values that are
    uniform in the range.

    Args:
        experiment: What to plan for.
        out: A folder for ``plan.json``. By default nothing is written.

    Returns:
        The plan, and for the rule ``mean`` its prediction.

    Example:
        >>> found = airmean.design(airmean.load_experiment(nodes=3, rounds=1000))
        >>> found.prediction.ce < found.prediction.initial_ce / 10
        True
    """
    experiment = change(experiment)
    if len(experiment.scheme) > 1:
        raise InputError("design takes one --scheme; use simulate to compare several")
    if experiment.target_ce and experiment.plan:
        raise InputError("a plan file fixes the rounds; give --target-ce with a --scheme instead")
    with collected_warnings() as warnings:
        found = _design(experiment, out)
    found = replace(found, warnings=tuple(warnings))
    if out is not None:
        save_design(found, out)
    return found


def _design(experiment: Experiment, out: Path | str | None) -> Design:
    rule = rule_of(experiment)
    scenario = load_scenario(experiment, rule)
    if experiment.target_ce and not scenario.predictable(rule):
        raise InputError(
            "--target-ce needs a prediction, and only the rule mean has one, on a built-in channel "
            "and for values that hold still; give --rounds, and simulate to find the error"
        )
    warn_of_idle_keys(experiment, scenario.channel)
    if out is not None:
        check_folder(out)

    def plan_for(rounds: int) -> Plan:
        network, channel = scenario.network, scenario.channel
        return plans_for(experiment, network, channel, rounds=rounds, rule=rule)[0]

    prediction = None
    if experiment.target_ce:
        plan, prediction = _reach(experiment.target_ce, experiment, scenario, plan_for)
    else:
        plan = plan_for(experiment.rounds or SIMULATED_ROUNDS)
        if scenario.predictable(rule):
            (prediction,) = scenario.predict([plan], seed=experiment.seed)
    if prediction and prediction.warning:
        log.warning("%s", prediction.warning)
    gain, bound = scenario.network.gain, None
    if experiment.gamma_max and set(experiment.scheme) - {"tuned"} and not experiment.plan:
        bound = gap_bound(gain, alpha_max=experiment.alpha_max, gamma_max=experiment.gamma_max)
    gap = spectral_gap(gain, plan.alpha, plan.gamma)
    return Design(plan, gap, prediction, bound, experiment.target_ce)


def _reach(
    target_ce: float, experiment: Experiment, scenario: Scenario, plan_for: Callable[[int], Plan]
) -> _Trial:
    """Choose the rounds without the values, and only then see what those mean for the target."""
    network, channel, seed = scenario.network, scenario.channel, experiment.seed

    def trial(rounds: int) -> _Trial:
        plan = plan_for(rounds)
        return plan, predict(plan, network, channel, value_range=scenario.value_range, seed=seed)

    plan, prediction = _shortest(trial, target_ce, channel)
    if experiment.values is None:
        return plan, prediction
    if experiment.range is None:
        log.warning(
            "the rounds for --target-ce follow from the width of the range, which here comes from "
            "the least and greatest value; give --range for a plan that tells nothing of them"
        )
    (for_values,) = scenario.predict([plan], seed=seed)
    if for_values.ce > _CLEAR_MISS * target_ce:
        log.warning(
            "the rounds are chosen for values that are uniform in the range, and these values are "
            "predicted to end at %.3g, over the target of %g; give a lower --target-ce",
            *(for_values.ce, target_ce),
        )
    return plan, replace(prediction, warning=for_values.warning)


def _shortest(trial: Callable[[int], _Trial], target_ce: float, channel: Channel) -> _Trial:
    """Find the plan with about the fewest rounds whose prediction meets the target."""
    failing: list[_Trial] = []
    plan, prediction = trial(_FIRST_GUESS)
    while prediction.ce > target_ce:
        failing.append((plan, prediction))
        if plan.rounds == MAX_ROUNDS:
            raise _out_of_reach(failing, target_ce, channel)
        # Averaging makes an error fall with the root of the rounds.
        growth = min(max(1.2 * min(prediction.ce / target_ce, 10) ** 2, 2), 50)
        plan, prediction = trial(min(int(plan.rounds * growth), MAX_ROUNDS))

    too_few = failing[-1][0].rounds if failing else 0
    while plan.rounds > max(too_few * _CLOSE_ENOUGH, too_few + 1):
        if prediction.ce > target_ce / math.sqrt(_CLOSE_ENOUGH) and too_few:
            break
        middle = max(round(math.sqrt(too_few * plan.rounds)), too_few + 1)
        tried = trial(middle)
        if tried[1].ce <= target_ce:
            plan, prediction = tried
        else:
            too_few = middle
    return plan, prediction


def _out_of_reach(tried: list[_Trial], target_ce: float, channel: Channel) -> InputError:
    plan, best = min(tried, key=lambda each: each[1].ce)
    return InputError(
        f"--target-ce {target_ce:g} is out of reach of {plan.name} in {MAX_ROUNDS:,} rounds: its "
        f"best is {best.ce:.3g}, after {plan.rounds:,}. Raise the target; "
        + advice(plan, channel, best.limited_by)
    )
