"""The software air that an experiment describes."""

from collections.abc import Sequence

from airmean.core.network import Network
from airmean.core.room.room import Room
from airmean.emulator.air.medium import Air
from airmean.emulator.loopback.server import LoopbackServer
from airmean.model.experiment import Experiment
from airmean.scenario.inputs import load_trace, node_noise_dbm


def make_room(experiment: Experiment, network: Network) -> Room:
    """Make the experiment's room around the nodes that take part."""
    trace = load_trace(experiment)
    return Room(
        network,
        experiment.air.room_model(experiment.room),
        experiment.seed,
        trace.select(network.nodes) if trace else None,
        experiment.trace_start_s,
    )


def software_air(
    experiment: Experiment, network: Network, *, elapsed_s: float = 0.0
) -> LoopbackServer:
    """Give each node a radio on the experiment's software air, within a ``with`` block.

    Args:
        elapsed_s: The room's time to begin at, for a run that is resumed.
    """
    # The experiment may give the noise of nodes that the run has left out.
    known = [*network.nodes, *experiment.noise_offset_db]
    return LoopbackServer(make_air(experiment, network, known, elapsed_s=elapsed_s))


def make_air(
    experiment: Experiment, network: Network, known: Sequence[str], *, elapsed_s: float = 0.0
) -> Air:
    """Make the air between a network's nodes. ``known`` names all whose noise may be given."""
    noise_dbm = node_noise_dbm(experiment, known)
    return Air(
        network,
        noise_dbm=[noise_dbm[name] for name in network.nodes],
        settings=experiment.air,
        signal=experiment.signal,
        seed=experiment.seed,
        room=make_room(experiment, network),
        elapsed_s=elapsed_s,
    )
