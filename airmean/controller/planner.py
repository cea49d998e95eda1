"""Plans for a run, made from what was sounded."""

import dataclasses
from pathlib import Path

import msgspec

from airmean.controller.journal import Journal
from airmean.core.agent import target_of
from airmean.core.mixing import spectral_gap
from airmean.core.rule import Rule
from airmean.core.units import Floats
from airmean.errors import RuleError, name_list
from airmean.experiment.keys import READER_KEYS, Experiment
from airmean.experiment.stage import Header, Stage, Start, shareable_range
from airmean.files.experiment_file import change
from airmean.files.inputs import write_values
from airmean.files.results import save_sounding
from airmean.protocol import wire
from airmean.scenario.plans import plans_for
from airmean.sdr.settings import Waveform
from airmean.sdr.sounding.result import Sounding
from airmean.sdr.tone_plan import max_power_mw

DRY_RUN_FILE = "dry_run.toml"


class Planner:
    """Plans on the sounding's ``bench`` channel. Only the prediction sees the values."""

    def __init__(self, experiment: Experiment, rule: Rule, header: Header, folder: Path) -> None:
        self._experiment, self._rule, self._header, self._folder = experiment, rule, header, folder

    def keep(self, sounding: Sounding, start: Start) -> None:
        """Save the sounding, and an experiment file that simulates this run."""
        values, path = start.of(sounding.nodes), self._folder / "values.csv"
        write_values(sounding.nodes, values, path)
        dry_run = change(self._experiment, forever=None, keep_rounds=None, follow=None)
        if not dry_run.series:
            dry_run = change(
                dry_run,
                **dict.fromkeys(READER_KEYS),
                values=path,
                vector=values.ndim > 1,
                range=shareable_range(start.value_range, values) if start.range_is_public else None,
            )
        save_sounding(sounding, dry_run, self._folder, name=DRY_RUN_FILE)

    def target(self, start: Start, values: Floats) -> Floats | None:
        """Give (size,) the right answer for these values, if the rule names one itself."""
        return target_of(self._rule, values, start.size) if self._header.rule.has_target else None

    def plan(self, sounding: Sounding, start: Start, *, first_round: int) -> Stage:
        """Plan the rest of the run for the sounding's nodes."""
        experiment, network, channel = self._experiment, sounding.network, sounding.channel
        assert experiment.rounds is not None
        rounds = experiment.rounds - (0 if experiment.forever else first_round - 1)
        # A plan file is for all nodes and all rounds, so any other stage gets the default scheme.
        whole = sounding.nodes == self._header.lineup.nodes and rounds == experiment.rounds
        if not (experiment.plan and whole):
            experiment = change(experiment, plan=None, alpha_max=sounding.power_mw)
        (plan,) = plans_for(experiment, network, channel, rounds=rounds, rule=self._rule)
        plan = sounding.fit(plan)
        if (numbers := sum(table.size for table in plan.tables.values())) > wire.MAX_TABLE_NUMBERS:
            raise RuleError(
                f"the tables of plan {plan.name} hold {numbers:,} numbers, and a node can be given "
                f"{wire.MAX_TABLE_NUMBERS:,}; run fewer rounds"
            )
        prediction = None
        if self._header.rule.is_mean and not start.tracks:
            from airmean.sim.predict import predict

            prediction = predict(
                plan,
                network,
                channel,
                value_range=start.value_range,
                values=start.of(sounding.nodes),
                seed=experiment.seed,
            )
        return Stage(
            first_round,
            plan,
            noise_mw=channel.noise_power(network.size),
            share=channel.share(network.size),
            spectral_gap=spectral_gap(network.gain, plan.alpha, plan.gamma),
            prediction=prediction,
            endless=experiment.forever,
        )

    def announce(self, stage: Stage, start: Start, journal: Journal) -> None:
        """Say what a new stage is to do."""
        plan, prediction, values = stage.plan, stage.prediction, start.of(stage.plan.nodes)
        if stage.values:
            journal.note("target", f"{name_list(plan.nodes)} go on from their present readings")
        elif plan.nodes != self._header.lineup.nodes and not start.tracks:
            seeks = self._header.rule.finds_mean and values.ndim == 1
            journal.warn(
                "target",
                f"{name_list(plan.nodes)} go from their starting values with {plan.rounds:,} "
                "rounds left" + f", and the target is now {values.mean():.12g}, their mean" * seeks,
            )
        planned = f"planned {plan.name} for {plan.rounds:,} rounds, with {plan.weights} weights"
        if stage.endless:
            planned += "; its last steps then hold, until the run is interrupted"
        if prediction:
            planned += f": CE should go from {prediction.initial_ce:.3g} to {prediction.ce:.3g}"
        journal.note("plan", planned)
        if prediction and prediction.warning:
            journal.warn("prediction", prediction.warning)

    def carry_over(self, stage: Stage, waveform: Waveform, journal: Journal) -> Stage:
        """Fit a recorded stage to today's radios.

        A record of format version 1 states each power 6 dB too high, so its sounded gains are in
        other units. Live weights need none of them, and keep the plan's steps.
        """
        excess = float(stage.plan.alpha.max()) / max_power_mw(waveform)
        if excess <= 1 + 1e-9:
            return stage
        journal.warn(
            "weights",
            "this run was planned by an older airmean, which stated powers 6 dB too high; "
            "its remaining rounds take their weights from the links as they are measured",
        )
        alpha, gamma = stage.plan.alpha / excess, stage.plan.gamma * excess
        plan = dataclasses.replace(stage.plan, alpha=alpha, gamma=gamma, weights="live")
        return msgspec.structs.replace(stage, plan=plan)
