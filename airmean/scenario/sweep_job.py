"""One point of a sweep, as a worker gets it: data, and no paths."""

import threading
from dataclasses import dataclass, replace

import msgspec
from threadpoolctl import threadpool_limits

from airmean.channel.own import ChannelModel
from airmean.core.metrics import Curves
from airmean.core.mixing import spectral_gap
from airmean.core.plan import Plan
from airmean.errors import RunError
from airmean.experiment.keys import FILE_KEYS, SIMULATED_ROUNDS, Experiment
from airmean.files.experiment_file import change
from airmean.files.sweep.grid import Setting
from airmean.files.sweep.results import SweepRow, interval
from airmean.rules.serialized import SerializedRule, unpack
from airmean.scenario.plans import plans_for
from airmean.scenario.simulation import Scenario, load_scenario, warn_of_idle_keys
from airmean.system.notices import collected_warnings
from airmean.system.release import RELEASE

# A process has one count of BLAS threads and one table of modules, so its jobs take turns at both.
_PREPARING = threading.Lock()


@dataclass(frozen=True, eq=False)
class SweepJob:
    """All that a worker needs for one point.

    Attributes:
        settings: The varied keys, for the rows.
        experiment: The point's keys, less the files that ``scenario`` and ``plan`` came from.
        rule: The code that its label stands for.
        channel: The user's own model, which takes the place of the scenario's.
        plan: The user's own plan, if there is one.
        threads: How many the engine may use.
        release: The version of airmean that made the job.
    """

    settings: dict[str, Setting]
    experiment: Experiment
    scenario: Scenario
    rule: SerializedRule
    channel: SerializedRule | None
    plan: Plan | None
    threads: int
    release: str


def make_job(
    point: Experiment,
    settings: dict[str, Setting],
    *,
    rule: SerializedRule,
    channel: SerializedRule | None = None,
    threads: int = 1,
) -> SweepJob:
    """Read and check a point's inputs."""
    with_model = msgspec.structs.replace(point, channel=unpack(channel)) if channel else point
    scenario, plan = load_scenario(with_model, unpack(rule)), None
    warn_of_idle_keys(point, scenario.channel)
    if point.plan:
        (plan,) = plans_for(point, scenario.network, scenario.channel, rounds=SIMULATED_ROUNDS)
    if channel:  # A worker could not unpickle the model before it has run the model's file.
        scenario = _on_channel(scenario, "paper")
    keys = change(point, **dict.fromkeys(FILE_KEYS))
    return SweepJob(settings, keys, scenario, rule, channel, plan, threads, RELEASE)


def _on_channel(scenario: Scenario, kind: str | ChannelModel) -> Scenario:
    return replace(scenario, channel=replace(scenario.channel, kind=kind))


def run_job(job: SweepJob) -> list[SweepRow]:
    """Plan and simulate a point, with the same result as ``simulate``."""
    if job.release != RELEASE:
        raise RunError(f"a worker has airmean {RELEASE}; install {job.release} on every worker")
    experiment, scenario, network = job.experiment, job.scenario, job.scenario.network
    rounds = experiment.rounds or SIMULATED_ROUNDS
    with collected_warnings() as warnings:
        with _PREPARING, threadpool_limits(1):
            rule = unpack(job.rule)
            if job.channel:
                scenario = _on_channel(scenario, unpack(job.channel))
            plans = (
                [job.plan]
                if job.plan
                else plans_for(experiment, network, scenario.channel, rounds=rounds, rule=rule)
            )
            gaps = [spectral_gap(network.gain, plan.alpha, plan.gamma) for plan in plans]
        found = scenario.simulate(
            plans,
            rule,
            realizations=experiment.realizations,
            seed=experiment.seed,
            threads=job.threads,
        )
    return [_row(job, *each, warnings) for each in zip(plans, gaps, found, strict=True)]


def _row(job: SweepJob, plan: Plan, gap: float, curves: Curves, warnings: list[str]) -> SweepRow:
    samples, values = job.experiment.realizations, job.scenario.values
    one_number = values.ndim == curves.final_values.ndim == 1
    from_mean = one_number and not job.rule.identity.has_target
    ce_low, ce_high = interval(curves.final_ce, float(curves.ce_sem[-1]), samples)
    rmse_low, rmse_high = interval(curves.final_rmse, float(curves.rmse_sem[-1]), samples)
    return SweepRow(
        settings=job.settings,
        scheme=plan.name,
        final_ce=curves.final_ce,
        final_rmse=curves.final_rmse,
        final_ce_low=ce_low,
        final_ce_high=ce_high,
        final_rmse_low=rmse_low,
        final_rmse_high=rmse_high,
        initial_ce=float(values.std() if from_mean else curves.ce[0]),
        spectral_gap=gap if gap > 0 or job.rule.identity.is_mean else None,
        scores={name: float(figures[-1].mean()) for name, figures in curves.scores.items()},
        warnings=tuple(warnings),
        tracking_ce=curves.tracking_ce,
    )
