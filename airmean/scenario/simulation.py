"""All that a simulation starts from."""

from collections.abc import Sequence
from dataclasses import dataclass

from airmean.core.channel import Channel
from airmean.core.forecast.prediction import Prediction
from airmean.core.metrics import Curves
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.rule import Rule
from airmean.core.types import Floats, Progress
from airmean.core.values import ValueRange
from airmean.model.experiment import Experiment
from airmean.scenario.inputs import load_network, load_values, node_noise_dbm


@dataclass(frozen=True, eq=False)
class Scenario:
    """A connected network, a value for each of its nodes, and the channel between them."""

    network: Network
    values: Floats
    value_range: ValueRange
    channel: Channel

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
        )


def load_scenario(experiment: Experiment) -> Scenario:
    """Read and check every input of an experiment."""
    whole = load_network(experiment)
    nodes, values, value_range = load_values(experiment, whole.nodes)
    network = whole.select(nodes)
    network.require_connected()
    noise_by_node = node_noise_dbm(experiment, whole.nodes)
    noise_dbm = tuple(noise_by_node[name] for name in nodes)
    channel = Channel(experiment.channel, experiment.duplex, noise_dbm, experiment.bench)
    return Scenario(network, values, value_range, channel)
