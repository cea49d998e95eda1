"""One scheme's plan and its prediction, with no run."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from airmean.core.choices import MAX_ROUNDS
from airmean.core.forecast.advice import advice
from airmean.core.power.bound import gap_bound
from airmean.core.power.mixing import spectral_gap
from airmean.errors import InputError
from airmean.files.design import save_design
from airmean.files.experiment_file import change
from airmean.files.folder import check_folder
from airmean.model.design import Design
from airmean.model.experiment import SIMULATED_ROUNDS, Experiment
from airmean.scenario.plans import plans_for
from airmean.scenario.simulation import Scenario, load_scenario

log = logging.getLogger(__name__)

_FIRST_GUESS = 300
_CLOSE_ENOUGH = 1.05  # The rounds found are within this factor of the fewest that suffice.


def design(experiment: Experiment, *, out: Path | str | None = None) -> Design:
    """Plan one scheme and predict its error. With ``target_ce``, find the rounds that reach it.

    The plan does not depend on the values. The prediction is for the values that ``simulate``
    would start from.

    Args:
        experiment: What to plan for.
        out: A folder for ``plan.json``. By default nothing is written.
    """
    experiment = change(experiment)
    if len(experiment.scheme) > 1:
        raise InputError("design takes one --scheme; use simulate to compare several")
    if experiment.target_ce and experiment.plan:
        raise InputError("a plan file fixes the rounds; give --target-ce with a --scheme instead")
    scenario = load_scenario(experiment)
    if out is not None:
        check_folder(out)

    if experiment.target_ce:
        found = _shortest(lambda t: _design(experiment, scenario, t), experiment.target_ce)
    else:
        found = _design(experiment, scenario, experiment.rounds or SIMULATED_ROUNDS)
    if experiment.gamma_max and found.plan.name != "tuned" and not experiment.plan:
        caps = {"alpha_max": experiment.alpha_max, "gamma_max": experiment.gamma_max}
        found = replace(found, gap_bound=gap_bound(scenario.network.gain, **caps))
    if found.prediction.warning:
        log.warning("%s", found.prediction.warning)
    if out is not None:
        save_design(found, out)
    return found


def _design(experiment: Experiment, scenario: Scenario, rounds: int) -> Design:
    (plan,) = plans_for(experiment, scenario.network, scenario.channel, rounds=rounds)
    (prediction,) = scenario.predict([plan], seed=experiment.seed)
    gap = spectral_gap(scenario.network.gain, plan.alpha, plan.gamma)
    return Design(plan, gap, prediction, target_ce=experiment.target_ce)


def _shortest(design_for: Callable[[int], Design], target_ce: float) -> Design:
    """Find the design with about the fewest rounds whose prediction meets the target."""
    failing: list[Design] = []
    passing = design_for(_FIRST_GUESS)
    while passing.prediction.ce > target_ce:
        failing.append(passing)
        if passing.plan.rounds == MAX_ROUNDS:
            raise _out_of_reach(failing, target_ce)
        # Averaging makes an error fall with the root of the rounds.
        growth = min(max(1.2 * min(passing.prediction.ce / target_ce, 10) ** 2, 2), 50)
        passing = design_for(min(int(passing.plan.rounds * growth), MAX_ROUNDS))

    too_few = failing[-1].plan.rounds if failing else 0
    while passing.plan.rounds > max(too_few * _CLOSE_ENOUGH, too_few + 1):
        if passing.prediction.ce > target_ce / math.sqrt(_CLOSE_ENOUGH) and too_few:
            break
        middle = max(round(math.sqrt(too_few * passing.plan.rounds)), too_few + 1)
        tried = design_for(middle)
        if tried.prediction.ce <= target_ce:
            passing = tried
        else:
            too_few = middle
    return passing


def _out_of_reach(tried: list[Design], target_ce: float) -> InputError:
    best = min(tried, key=lambda each: each.prediction.ce)
    name = best.plan.name
    return InputError(
        f"--target-ce {target_ce:g} is out of reach of {name} in {MAX_ROUNDS:,} rounds: its best "
        f"is {best.prediction.ce:.3g}, after {best.plan.rounds:,}. Raise the target; "
        + advice(name, best.prediction.limited_by)
    )
