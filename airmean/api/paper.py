"""The paper's experiment, with a verdict on each of its claims."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from airmean.api.report import Publisher
from airmean.api.simulate import simulate
from airmean.channel.channel import Channel
from airmean.core.choices import PAPER_SCHEMES
from airmean.core.mixing import PowerControl
from airmean.core.units import Progress
from airmean.core.values import ValueRange
from airmean.errors import InputError
from airmean.experiment.keys import Experiment
from airmean.experiment.results import Results
from airmean.files.experiment_file import change
from airmean.files.folder import check_folder
from airmean.planning.schemes import paper_plan
from airmean.rules.mean import Mean
from airmean.sim.claims import judge
from airmean.sim.layouts import random_network
from airmean.sim.montecarlo import monte_carlo

PAPER_LAYOUT_SEED = 18
"""A layout on which PCSS can help. On many others every node is at its caps from the start."""

PAPER_GAMMA_MAX = 5.0

_SIDE_M = 300.0
_SIZES = (3, 9, 27)  # A third of the paper's, its own, and three times it.
_LAYOUTS_PER_SIZE = 8
_BIAS_ROUNDS = 1000


def paper(
    experiment: Experiment | None = None,
    *,
    out: Path | str | None = None,
    progress: Progress | None = None,
) -> Results:
    """Simulate the paper's four schemes, and judge its claims.

    Args:
        experiment: Departures from the paper's setting. Without a network of its own it runs on
            one fixed layout, and its seed draws only the values and the fading.
        out: A folder for the numbers, Fig. 2, Fig. 3 and the report. By default nothing is written.
        progress: Told how far the simulation is.

    Returns:
        The four schemes' results. Their ``claims`` say what holds, and on what evidence.

    Example:
        >>> results = airmean.paper(airmean.load_experiment(rounds=500, realizations=16))
        >>> list(results.schemes), len(results.claims)
        (['ac', 'ac-pcss', 'dpgd', 'dpgd-pcss'], 7)
    """
    experiment = _as_in_paper(change(experiment or Experiment()))
    if out is not None:
        check_folder(out)
    with Publisher(out) as publisher:
        results = simulate(experiment, progress=progress)
        publisher.start_drawing(results)
        curves = {name: outcome.curves for name, outcome in results.schemes.items()}
        bias_by_size = {size: _ac_bias(experiment, size, results.value_range) for size in _SIZES}
        results = replace(results, command="paper", claims=judge(curves, bias_by_size))
        publisher.publish(results)
    return results


def _as_in_paper(experiment: Experiment) -> Experiment:
    if experiment.plan or set(experiment.scheme or PAPER_SCHEMES) != set(PAPER_SCHEMES):
        raise InputError(
            "paper runs the paper's four schemes; leave out scheme and plan, or use simulate"
        )
    if type(experiment.rule) is not Mean and experiment.rule != "mean":
        raise InputError("paper judges the paper's rule; leave out rule, or use simulate")
    has_network = experiment.gains or experiment.trace or experiment.positions or experiment.nodes
    if not has_network and experiment.layout_seed is None:
        experiment = change(experiment, layout_seed=PAPER_LAYOUT_SEED)
    return change(
        experiment, scheme=PAPER_SCHEMES, gamma_max=experiment.gamma_max or PAPER_GAMMA_MAX
    )


def _ac_bias(experiment: Experiment, size: int, value_range: ValueRange) -> float:
    """Give how far AC moves the nodes' mean, averaged over layouts of this size in one square."""
    channel = Channel(experiment.channel, experiment.duplex, experiment.noise_dbm, experiment.bench)
    full_power = PowerControl(np.full(size, experiment.alpha_max), np.ones(size), "full power")
    rng = np.random.default_rng([experiment.seed, size])
    biases = []
    for seed in rng.integers(2**32, size=_LAYOUTS_PER_SIZE).tolist():
        network = random_network(size, seed=seed, side_m=_SIDE_M)
        plan = paper_plan("ac", network, full_power, _BIAS_ROUNDS, experiment.gamma_max)
        values = rng.uniform(value_range.low, value_range.high, size)
        (curves,) = monte_carlo(
            [plan], network, channel, values, value_range=value_range, realizations=32, seed=seed
        )
        biases.append(np.sqrt(max(curves.final_ce**2 - curves.final_rmse**2, 0.0)))
    return float(np.mean(biases))
