"""All that a simulation starts from."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import msgspec

from airmean.channel.bench import TimeVaryingChannel
from airmean.channel.channel import Channel
from airmean.channel.timing import first_round_s
from airmean.core.agent import Agent
from airmean.core.metrics import Curves
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.rule import Rule
from airmean.core.series import Series
from airmean.core.units import Floats, Progress
from airmean.core.values import ValueRange
from airmean.experiment.effects import idle_keys, idle_off_a_bench
from airmean.experiment.keys import SIMULATED_ROUNDS, Experiment
from airmean.files.plan_file import load_plan
from airmean.planning.forecast import Prediction
from airmean.rules.loading import count_pairs, range_for
from airmean.rules.mean import Mean
from airmean.scenario.bench import set_up_bench
from airmean.scenario.inputs import load_network, load_series, load_values, node_noise_dbm

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Scenario:
    """A connected network, a value for each of its nodes, and the channel between them.

    Attributes:
        network: What plans are made for. On a bench that moves, it is what a sounding would find.
        varying: What changes on the bench after that sounding, if anything does.
        series: The readings over time, of which ``values`` are the first, if they change.
    """

    network: Network
    values: Floats
    value_range: ValueRange
    channel: Channel
    varying: TimeVaryingChannel | None = None
    series: Series | None = None

    def predictable(self, rule: Rule) -> bool:
        """Tell whether there is a theory of this rule, on this channel and these values."""
        return type(rule) is Mean and self.channel.model.predictable and self.series is None

    def predict(self, plans: Sequence[Plan], *, seed: int) -> list[Prediction]:
        """Predict what a simulation with this seed will find."""
        from airmean.sim.predict import predict_all

        return predict_all(
            plans,
            self.network,
            self.channel,
            value_range=self.value_range,
            values=self.values,
            seed=seed,
        )

    def simulate(
        self,
        plans: Sequence[Plan],
        rule: Rule,
        *,
        realizations: int,
        seed: int,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> list[Curves]:
        """Run a rule under each plan."""
        from airmean.sim.montecarlo import monte_carlo

        rounds_s = plans[0].rounds * self.channel.bench.round_s
        if self.series and self.series.duration_s < rounds_s - 2 * self.channel.bench.round_s:
            logger.warning(
                "the series ends in round %s of %s, and each node keeps its last reading from "
                "there; give fewer --rounds, or a lower --series-speed",
                f"{int(self.series.duration_s / self.channel.bench.round_s) + 1:,}",
                f"{plans[0].rounds:,}",
            )
        if self.varying:
            self.varying.room.warn_if_outlasted(first_round_s(self.network.size) + rounds_s)
        return monte_carlo(
            plans,
            self.network,
            self.channel,
            self.values,
            value_range=self.value_range,
            realizations=realizations,
            seed=seed,
            threads=threads,
            progress=progress,
            rule=rule,
            surroundings=self.varying,
            series=self.series,
        )


def load_scenario(experiment: Experiment, rule: Rule | None = None) -> Scenario:
    """Read and check every input of an experiment. On a bench, the rule decides the waveform."""
    rule = Mean() if rule is None else rule
    experiment = msgspec.structs.replace(experiment, range=range_for(rule, experiment.range))
    whole = load_network(experiment)
    nodes, values, value_range = load_values(experiment, whole.nodes)
    network = whole.select(nodes)
    network.require_connected()
    noise_by_node = node_noise_dbm(experiment, whole.nodes)
    noise_dbm = tuple(noise_by_node[name] for name in nodes)
    channel = Channel(experiment.channel, experiment.duplex, noise_dbm, experiment.bench)
    series = load_series(experiment, nodes)
    if not channel.model.on_radios:
        return Scenario(network, values, value_range, channel, series=series)

    if experiment.plan and not experiment.weights:  # A live plan needs a waveform with pilots.
        weights = load_plan(experiment.plan).weights
        experiment = msgspec.structs.replace(experiment, weights=weights)
    value = value_range.starting_states(values, nodes)[0]
    rounds = experiment.rounds or SIMULATED_ROUNDS
    first = Agent(rule, nodes[0], 0, len(nodes), rounds, value, experiment.seed, range=value_range)
    network, model, varying = set_up_bench(experiment, network, count_pairs(first))
    channel = replace(channel, bench=model)
    return Scenario(network, values, value_range, channel, varying, series)


def warn_of_idle_keys(experiment: Experiment, channel: Channel) -> None:
    """Warn of each key that was given, and that the channel or the schemes cannot act on."""
    for warning in idle_keys(experiment):
        logger.warning("%s", warning)
    if channel.model.on_radios:
        return
    if experiment.trace:
        logger.warning(
            "the channel %s takes only each link's mean gain from the trace; to replay how the "
            "links move, give --channel bench",
            channel.model.name,
        )
    for given in idle_off_a_bench(experiment):
        logger.warning(
            "%s has no effect on the channel %s; give --channel bench", given, channel.model.name
        )
