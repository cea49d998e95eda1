"""From an experiment to its nodes: checking that it can run, and bringing them together."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from airmean.controller.hub import Hub
from airmean.controller.journal import Journal
from airmean.controller.local_nodes import LocalNodes
from airmean.controller.team import Team
from airmean.core.network import Network
from airmean.core.rule import Rule
from airmean.errors import InputError, name_list
from airmean.files.experiment_file import change
from airmean.files.inputs import ReadOptions, read_values
from airmean.files.names import node_order
from airmean.model.experiment import Experiment
from airmean.model.signal import LOOPBACK_CARRIER_HZ
from airmean.model.stage import Lineup, to_value
from airmean.model.waveform import Waveform
from airmean.protocol import wire
from airmean.protocol.address import check_address
from airmean.protocol.curve import ControllerKeys, load_controller_keys
from airmean.protocol.station_settings import StationSettings
from airmean.rules.digest import identify
from airmean.rules.mean import Mean
from airmean.rules.parcel import pack
from airmean.scenario.air import software_air
from airmean.scenario.inputs import load_network, load_values
from airmean.scenario.simulation import load_scenario
from airmean.sdr.pluto.library import load_libraries
from airmean.sdr.tone_plan import choose_waveform
from airmean.sdr.uri import AIR_PREFIX, check_uris

MAX_LOCAL_NODES = 100
"""Each is a process of its own, with several open files in the controller."""

logger = logging.getLogger(__name__)


def check_radios(experiment: Experiment) -> None:
    """Refuse, before anything is opened, an experiment that cannot reach its radios safely."""
    if not (experiment.loopback or experiment.radio or experiment.listen):
        raise InputError(
            "say where the nodes are: --loopback for a software air, --radio NAME=URI for each "
            "Pluto attached here, or --listen tcp://HOST:PORT for nodes started elsewhere"
        )
    check_uris(experiment.radio)
    if experiment.listen:
        _listening(experiment)
    if experiment.carrier_hz is None and not experiment.loopback:
        raise InputError(
            "--carrier-hz is required with radios, since what may be sent depends on the country; "
            "for example 915e6 in the Americas, or 2.45e9"
        )
    _waveform(experiment, size=1, nodes=2)
    if not all(uri.startswith(AIR_PREFIX) for uri in experiment.radio.values()):
        load_libraries()


def load_lineup(experiment: Experiment) -> Lineup:
    """Read who is to take part, with the values that the controller has for them."""
    air_gain = None
    if experiment.loopback:
        scenario = load_scenario(change(experiment, channel="paper"))  # The air needs mean gains.
        nodes, values, value_range = scenario.network.nodes, scenario.values, scenario.value_range
        air_gain, valued = scenario.network.gain, nodes
    else:
        nodes, offered = _named_nodes(experiment)
        valued, values, value_range = load_values(experiment, offered)
        nodes = tuple(name for name in nodes if name in valued or name not in offered)
    if len(nodes) < 2:
        raise InputError(f"a network needs at least 2 nodes, and this has only {name_list(nodes)}")
    if len(nodes) > MAX_LOCAL_NODES and not experiment.listen:
        raise InputError(
            f"{len(nodes):,} nodes are more than the {MAX_LOCAL_NODES} that one machine runs; "
            "use `airmean simulate --channel bench`, or several hosts with --listen"
        )
    _waveform(experiment, size=values[0].size, nodes=len(nodes))  # It refuses what cannot fit.
    return Lineup(
        nodes, dict(zip(valued, map(to_value, values), strict=True)), value_range, air_gain
    )


@contextmanager
def assemble(
    experiment: Experiment,
    lineup: Lineup,
    nodes: tuple[str, ...],
    *,
    run: str,
    journal: Journal,
    folder: Path | None,
    rule: Rule | None = None,
    waveform: Waveform | None = None,
    air_time_s: float = 0.0,
) -> Iterator[Team]:
    """Listen for these nodes of a lineup, and on the way out stop them all, with the reason.

    Args:
        rule: What they must run. None admits any, for a sounding alone.
        waveform: What the radios are opened for. By default one number, until ``Team.fit``.
        air_time_s: Where a software air's clock stands.
    """
    record_iq = experiment.record_iq and folder is not None
    opening = wire.Open(waveform or _waveform(experiment, size=1, nodes=len(nodes)), record_iq)
    with ExitStack() as stack:
        uris, local = experiment.radio, None
        if lineup.air_gain is not None:
            air = software_air(
                experiment, Network(lineup.nodes, lineup.air_gain), elapsed_s=air_time_s
            )
            uris = stack.enter_context(air).uris
        if experiment.listen:
            address, keys = _listening(experiment)
        else:
            iq_folder = str((folder or Path()).absolute() / "iq")
            stations = [StationSettings(name=n, uri=uris[n], iq_folder=iq_folder) for n in nodes]
            local = LocalNodes(stations, pack(rule or Mean()), journal)
            stack.callback(local.close)
            address, keys = "tcp://127.0.0.1:0", local.keys
        required = identify(rule) if rule is not None and local is None else None
        hub = Hub(address, nodes, run=run, keys=keys, journal=journal, rule=required)
        team = Team(hub, nodes, opening, wait_s=experiment.wait_s, journal=journal, local=local)
        reason = None
        try:
            if experiment.listen:
                logger.info("listening on %s%s", hub.address, " with keys" if keys else "")
            yield team
        except BaseException as error:
            # The error's own text stays here, since it may quote a value.
            interrupted = isinstance(error, KeyboardInterrupt)
            reason = "it was interrupted" if interrupted else "it failed; see its messages"
            raise
        finally:
            hub.close(rounds_done=team.rounds_done, reason=reason)


def _waveform(experiment: Experiment, *, size: int, nodes: int) -> Waveform:
    carrier_hz = experiment.carrier_hz or LOOPBACK_CARRIER_HZ
    return choose_waveform(
        experiment.signal, size=size, nodes=nodes, tones=experiment.tones, carrier_hz=carrier_hz
    )


def _listening(experiment: Experiment) -> tuple[str, ControllerKeys | None]:
    assert experiment.listen is not None
    keyed, insecure = experiment.keys is not None, experiment.insecure
    address = check_address(experiment.listen, listening=True, keyed=keyed, insecure=insecure)
    return address, load_controller_keys(experiment.keys) if experiment.keys else None


def _named_nodes(experiment: Experiment) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Give the nodes of a run on radios, and those of them that need a value from here."""
    if experiment.radio:
        if experiment.gains or experiment.trace or experiment.positions:
            logger.info("the given links are not used: radios sound their own")
        nodes = node_order(experiment.radio)
        return nodes, nodes
    valued = None
    if experiment.values:
        expected = node_order(set(experiment.expect))
        valued = tuple(read_values(experiment.values, ReadOptions.of(experiment), nodes=expected))
    if experiment.expect:
        nodes = node_order(set(experiment.expect))
        # An expected node that the file lacks must bring its own value.
        return nodes, tuple(name for name in nodes if name in (valued or nodes)) or nodes
    if experiment.gains or experiment.trace or experiment.positions or experiment.nodes:
        nodes = load_network(experiment).nodes
        return nodes, nodes
    if valued is None:
        raise InputError(
            "--listen needs to know which nodes to wait for: name them with --expect A,B,C, "
            "or give --values FILE"
        )
    return valued, valued
