"""The paper's experiment, with a verdict on each of its claims."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from airmean.api.report import DRY_RUN, Publisher, report
from airmean.api.simulate import simulate
from airmean.channel.channel import Channel
from airmean.controller.planner import DRY_RUN_FILE
from airmean.core.choices import PAPER_SCHEMES
from airmean.core.metrics import Curves
from airmean.core.mixing import PowerControl
from airmean.core.units import Progress
from airmean.core.values import ValueRange
from airmean.errors import InputError, RunError
from airmean.experiment.keys import Experiment
from airmean.experiment.results import Results, RoundStatus
from airmean.files.experiment_file import change, load_experiment
from airmean.files.folder import check_folder, new_folder_name
from airmean.files.record.sets import is_set, load_set
from airmean.files.results import ARCHIVE, load_results, save_results
from airmean.planning.schemes import paper_plan
from airmean.rules.mean import Mean
from airmean.sim.claims import judge, judge_repeats
from airmean.sim.layouts import random_network
from airmean.sim.montecarlo import monte_carlo

PAPER_LAYOUT_SEED = 18
"""A layout on which PCSS can help. On many others every node is at its caps from the start."""

PAPER_GAMMA_MAX = 5.0

PAPER_BINS = 2000
"""The width of a subcarrier on a bench. On a narrow one, the paper's steps do not converge."""

_SIDE_M = 300.0  # Of the paper's square.
_SIZES = (3, 9, 27)  # A third of the paper's, its own, and three times it.
_LAYOUTS_PER_SIZE = 8
_BIAS_ROUNDS = 1000  # AC has levelled off by then.
_BIAS_REALIZATIONS = 32

logger = logging.getLogger(__name__)


def paper(
    experiment: Experiment | None = None,
    *,
    out: Path | str | None = None,
    progress: Progress | None = None,
    on_status: Callable[[RoundStatus], None] | None = None,
) -> Results:
    """Simulate the paper's four schemes, or run them on a bench, and judge its claims.

    Args:
        experiment: Departures from the paper's setting. Without a network of its own it runs on
            one fixed layout, and its seed draws only the values and the fading. With ``loopback``,
            ``radio`` or ``listen``, each scheme runs ``repeats`` times on shared subcarriers with
            sounded weights. Unless its ``tones`` are shared already, they are 2,000 bins wide.
        out: A folder for the numbers, Fig. 2, Fig. 3 and the report. By default a simulation
            writes nothing, and runs get a new folder under ``runs/``.
        progress: Told how far the simulation is.
        on_status: On a bench, called after each round, as in ``run``.

    Returns:
        The four schemes' results. Their ``claims`` say what holds, and on what evidence.

    Example:
        >>> results = airmean.paper(airmean.load_experiment(rounds=500, realizations=16))
        >>> list(results.schemes), len(results.claims)
        (['ac', 'ac-pcss', 'dpgd', 'dpgd-pcss'], 7)
    """
    experiment = _as_in_paper(change(experiment or Experiment()))
    if has_bench(experiment):
        from airmean.api.run import run

        folder = new_folder_name("paper") if out is None else Path(out)
        with _advising_to_resume():
            results = run(experiment, out=folder, on_status=on_status)
        return _judge_bench(results, folder, progress)
    if out is not None:
        check_folder(out)
    with Publisher(out) as publisher:
        results = simulate(experiment, progress=progress)
        publisher.start_drawing(results)
        bias_by_size = {size: _ac_bias(experiment, size, results.value_range) for size in _SIZES}
        results = replace(results, command="paper", claims=judge(_curves(results), bias_by_size))
        publisher.publish(results)
    return results


def resume_paper(
    folder: Path, *, on_status: Callable[[RoundStatus], None] | None = None, **changes: Any
) -> Results:
    """Finish the paper's runs on a bench, with the ``changes`` that ``resume`` takes."""
    from airmean.api.run import resume

    stored = load_set(folder).experiment if is_set(folder) else Experiment()
    if (stored.scheme, stored.tones, stored.weights) != (PAPER_SCHEMES, "shared", "sounded"):
        raise InputError(f"{folder} holds no runs of `airmean paper`; try `airmean run --resume`")
    with _advising_to_resume():
        results = resume(folder, on_status=on_status, **changes)
    return _judge_bench(results, folder, None)


@contextmanager
def _advising_to_resume() -> Iterator[None]:
    try:
        yield
    except (RunError, KeyboardInterrupt):
        logger.info("To get the paper's figures and claims too, resume with `airmean paper`.")
        raise


def has_bench(experiment: Experiment) -> bool:
    """Tell whether an experiment names radios or a software air to run on."""
    return bool(experiment.loopback or experiment.radio or experiment.listen)


def _as_in_paper(experiment: Experiment) -> Experiment:
    if experiment.plan or set(experiment.scheme or PAPER_SCHEMES) != set(PAPER_SCHEMES):
        raise InputError(
            "paper runs the paper's four schemes; leave out scheme and plan, or use simulate"
        )
    if experiment.series or experiment.forever:
        raise InputError("the paper's values hold still; leave out series and forever")
    if type(experiment.rule) is not Mean and experiment.rule != "mean":
        raise InputError("paper judges the paper's rule; leave out rule, or use simulate")
    has_network = experiment.gains or experiment.trace or experiment.positions or experiment.nodes
    if (
        not (has_network or experiment.radio or experiment.listen)
        and experiment.layout_seed is None
    ):
        experiment = change(experiment, layout_seed=PAPER_LAYOUT_SEED)
    if not has_bench(experiment):
        if experiment.repeats > 1:
            raise InputError("--repeats are runs; add --loopback or radios, or give --realizations")
        gamma_max = experiment.gamma_max or PAPER_GAMMA_MAX
        return change(experiment, scheme=PAPER_SCHEMES, gamma_max=gamma_max)
    # The paper's cap on gamma suits its own gains. A bench's are far lower, so it has none.
    keys: dict[str, object] = {"scheme": PAPER_SCHEMES, "weights": "sounded", "pilots": None}
    if experiment.weights == "live":
        logger.warning("the paper's weights are sounded, so live ones are not used")
    if experiment.tones != "shared":
        keys |= {"tones": "shared", "bins": PAPER_BINS}
    return change(experiment, **keys)


def _judge_bench(results: Results, folder: Path, progress: Progress | None) -> Results:
    """Judge a finished set of runs, and draw it beside the dry run of its first sounding."""
    finished = [each for each in results.repeats if not each.failure]
    repeats: dict[int, dict[str, Curves]] = {}
    for each in finished:
        repeats.setdefault(each.number, {})[each.scheme] = load_results(each.folder).best.curves
    whole = [curves for curves in repeats.values() if len(curves) == len(PAPER_SCHEMES)]
    if not whole:
        raise RunError(f"no repeat in {folder} finished all four schemes; see its report.html")
    results = replace(results, command="paper", claims=judge_repeats(_curves(results), whole))
    save_results(results, folder)
    if not (folder / DRY_RUN / ARCHIVE).is_file():
        dry_run = load_experiment(Path(finished[0].folder, DRY_RUN_FILE), scheme=PAPER_SCHEMES)
        save_results(simulate(dry_run, progress=progress), folder / DRY_RUN)
    report(folder)
    return results


def _curves(results: Results) -> dict[str, Curves]:
    return {name: outcome.curves for name, outcome in results.schemes.items()}


def _ac_bias(experiment: Experiment, size: int, value_range: ValueRange) -> float:
    """Give how far AC moves the mean of one number, over layouts of this size in one square."""
    channel = Channel(experiment.channel, experiment.duplex, experiment.noise_dbm, experiment.bench)
    full_power = PowerControl(np.full(size, experiment.alpha_max), np.ones(size), "full power")
    rng = np.random.default_rng([experiment.seed, size])
    value_range = ValueRange(np.ravel(value_range.low)[0], np.ravel(value_range.high)[0])
    biases = []
    for seed in rng.integers(2**32, size=_LAYOUTS_PER_SIZE).tolist():
        network = random_network(size, seed=seed, side_m=_SIDE_M)
        plan = paper_plan("ac", network, full_power, _BIAS_ROUNDS, experiment.gamma_max)
        values = rng.uniform(value_range.low, value_range.high, size)
        (curves,) = monte_carlo(
            [plan],
            network,
            channel,
            values,
            value_range=value_range,
            realizations=_BIAS_REALIZATIONS,
            seed=seed,
        )
        biases.append(np.sqrt(max(curves.final_ce**2 - curves.final_rmse**2, 0.0)))
    return float(np.mean(biases))
