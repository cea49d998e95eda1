"""The software air that an experiment describes."""

from collections.abc import Sequence

from airmean.core.network import Network
from airmean.emulator.air.medium import Air
from airmean.emulator.loopback.server import LoopbackServer
from airmean.model.experiment import Experiment
from airmean.scenario.inputs import node_noise_dbm


def software_air(experiment: Experiment, network: Network) -> LoopbackServer:
    """Give each node a radio on the experiment's software air, within a ``with`` block."""
    # The experiment may give the noise of nodes that the run has left out.
    return LoopbackServer(
        make_air(experiment, network, [*network.nodes, *experiment.noise_offset_db])
    )


def make_air(experiment: Experiment, network: Network, known: Sequence[str]) -> Air:
    """Make the air between a network's nodes. ``known`` names all whose noise may be given."""
    noise_dbm = node_noise_dbm(experiment, known)
    return Air(
        network,
        noise_dbm=[noise_dbm[name] for name in network.nodes],
        settings=experiment.air,
        signal=experiment.signal,
        seed=experiment.seed,
    )
