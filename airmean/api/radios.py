"""Radios outside a run: stand-ins for them, and making real ones stop."""

from collections.abc import Sequence

from airmean.api.scenario import load_network, node_noise_dbm
from airmean.core.network import Network
from airmean.errors import RunError
from airmean.files.experiment import Experiment
from airmean.files.experiment_file import change
from airmean.sdr.air.medium import Air
from airmean.sdr.air.serve import LoopbackBench
from airmean.sdr.pluto.link import visit
from airmean.sdr.radio import RadioError
from airmean.sdr.uri import check_pluto_uri
from airmean.sdr.virtual.serve import VirtualBench


def software_air(experiment: Experiment, network: Network) -> LoopbackBench:
    """Give each node a radio on the experiment's software air, within a ``with`` block."""
    # The experiment may give the noise of nodes that the run has left out.
    return LoopbackBench(_air(experiment, network, [*network.nodes, *experiment.noise_offset_db]))


def virtual_plutos(experiment: Experiment) -> VirtualBench:
    """Give each node of the experiment's network a virtual Pluto, within a ``with`` block.

    Any libiio client can open the bench's ``uris``. Its ``air.gain`` holds the true gains.
    """
    experiment = change(experiment)
    network = load_network(experiment)
    return VirtualBench(_air(experiment, network, network.nodes))


def silence(uris: Sequence[str]) -> None:
    """Make Plutos stop transmitting, whoever started them.

    Raises:
        RunError: After trying all, naming each that could not be silenced.
    """
    for uri in uris:
        check_pluto_uri(uri)
    failures = []
    for uri in uris:
        try:
            with visit(uri, "silence it") as link:
                link.silence()
        except RadioError as error:
            failures.append(str(error))
    if failures:
        raise RunError("\n".join([*failures, "Unplug a radio that cannot be silenced."]))


def _air(experiment: Experiment, network: Network, known: Sequence[str]) -> Air:
    noise_dbm = node_noise_dbm(experiment, known)
    return Air(
        network,
        noise_dbm=[noise_dbm[name] for name in network.nodes],
        settings=experiment.air,
        signal=experiment.signal,
        seed=experiment.seed,
    )
