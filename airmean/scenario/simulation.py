"""All that a simulation starts from."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from airmean.channel.channel import Channel
from airmean.channel.settings import BenchModel
from airmean.channel.timing import first_round_s
from airmean.core.agent import Agent
from airmean.core.metrics import Curves
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.rule import Rule
from airmean.core.units import Floats, Progress
from airmean.core.values import ValueRange
from airmean.experiment.keys import SIMULATED_ROUNDS, Experiment
from airmean.planning.forecast import Prediction
from airmean.scenario.inputs import load_network, load_values, node_noise_dbm
from airmean.sim.time_varying import TimeVaryingChannel

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Scenario:
    """A connected network, a value for each of its nodes, and the channel between them.

    Attributes:
        network: What plans are made for. On a bench that moves, it is what a sounding would find.
        surroundings: What changes on the bench after that sounding, if anything does.
    """

    network: Network
    values: Floats
    value_range: ValueRange
    channel: Channel
    surroundings: TimeVaryingChannel | None = None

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

        if self.surroundings:
            rounds_s = plans[0].rounds * self.channel.bench.round_s
            self.surroundings.room.warn_if_outlasted(first_round_s(self.network.size) + rounds_s)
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
            surroundings=self.surroundings,
        )


def load_scenario(experiment: Experiment, rule: Rule | None = None) -> Scenario:
    """Read and check every input of an experiment.

    Args:
        experiment: What to simulate.
        rule: On the bench, the size of its estimate decides the waveform. Default: the values'.
    """
    whole = load_network(experiment)
    nodes, values, value_range = load_values(experiment, whole.nodes)
    network = whole.select(nodes)
    network.require_connected()
    noise_by_node = node_noise_dbm(experiment, whole.nodes)
    noise_dbm = tuple(noise_by_node[name] for name in nodes)
    channel = Channel(experiment.channel, experiment.duplex, noise_dbm, experiment.bench)
    if not channel.model.on_radios:
        return Scenario(network, values, value_range, channel)

    from airmean.scenario.bench import set_up_bench

    size = values[0].size
    if rule is not None:
        value = value_range.starting_states(values, nodes)[0]
        rounds = experiment.rounds or SIMULATED_ROUNDS
        size = (
            Agent(rule, nodes[0], 0, len(nodes), rounds, value, experiment.seed).start()["x"].size
        )
    network, model, surroundings = set_up_bench(experiment, network, size)
    return Scenario(network, values, value_range, replace(channel, bench=model), surroundings)


def warn_of_idle_keys(experiment: Experiment) -> None:
    """Warn of each key that was given, and that the experiment's channel cannot act on."""
    if experiment.trace_start_s and not experiment.trace:
        logger.warning("--trace-start-s has no effect without --trace")
    if experiment.channel == "bench":
        return
    if experiment.trace:
        logger.warning(
            "the channel %s takes only each link's mean gain from the trace; to replay how the "
            "links move, give --channel bench",
            experiment.channel,
        )
    given = {
        f"--room {experiment.room}": experiment.room != "still",
        "--weights live": experiment.weights == "live",
        "--tones shared": experiment.tones == "shared",
        "[bench]": experiment.bench != BenchModel() and not experiment.bench.sounded,
    }
    for key in (key for key, idle in given.items() if idle):
        logger.warning(
            "%s has no effect on the channel %s; give --channel bench", key, experiment.channel
        )
