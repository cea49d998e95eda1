"""Radios outside a run: stand-ins for them, and making real ones stop."""

from collections.abc import Sequence

from airmean.emulator.pluto.server import PlutoServer
from airmean.errors import RunError
from airmean.files.experiment_file import change
from airmean.model.experiment import Experiment
from airmean.scenario.air import make_air
from airmean.scenario.inputs import load_network
from airmean.sdr.pluto.context import visit
from airmean.sdr.radio import RadioError
from airmean.sdr.uri import check_pluto_uri


def virtual_plutos(experiment: Experiment, *, port: int | None = None) -> PlutoServer:
    """Give each node of the experiment's network a virtual Pluto, within a ``with`` block.

    Any libiio client can open the bench's ``uris``. Its ``air.gain`` holds the true gains.
    """
    experiment = change(experiment)
    network = load_network(experiment)
    return PlutoServer(make_air(experiment, network, network.nodes), port=port)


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
            with visit(uri, "silence it") as context:
                context.silence()
        except RadioError as error:
            failures.append(str(error))
    if failures:
        raise RunError("\n".join([*failures, "Unplug a radio that cannot be silenced."]))
