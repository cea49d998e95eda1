"""From an experiment to its nodes: who they are, and bringing them together."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from msgspec.structs import replace
from threadpoolctl import threadpool_limits

from airmean.controller.hub import Hub
from airmean.controller.journal import Journal
from airmean.controller.local_nodes import LocalNodes
from airmean.controller.pool import NodePool
from airmean.core.network import Network
from airmean.core.rule import Rule
from airmean.errors import InputError, name_list
from airmean.experiment.keys import Experiment
from airmean.experiment.stage import Participants, to_value
from airmean.files.experiment_file import change
from airmean.files.inputs import ReadOptions, read_series, read_values
from airmean.files.names import node_order
from airmean.protocol import wire
from airmean.protocol.curve import ControllerKeys, load_controller_keys
from airmean.protocol.sockets import check_address
from airmean.protocol.wire import StationSettings
from airmean.rules.identity import identify
from airmean.rules.mean import Mean
from airmean.rules.serialized import pack
from airmean.scenario.bench import software_air, waveform_for
from airmean.scenario.inputs import load_network, load_values
from airmean.scenario.simulation import load_scenario
from airmean.sdr import drivers
from airmean.sdr.loopback import LoopbackRadio
from airmean.sdr.settings import Waveform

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
    if experiment.driver != "pluto" and not experiment.radio:
        raise InputError(
            "--driver opens the radios of --radio NAME=URI. The software air of --loopback needs "
            "none, and with --listen each `airmean node` is given its own"
        )
    if experiment.listen:
        _listening(experiment)
    if experiment.carrier_hz is None and not experiment.loopback:
        raise InputError(
            "--carrier-hz is required with radios, since what may be sent depends on the country; "
            "for example 915e6 in the Americas, or 2.45e9"
        )
    waveform = waveform_for(experiment, pairs=1, nodes=2)
    tuning = waveform.carrier_hz, waveform.signal.sample_rate_hz
    drivers.check_radios(experiment.radio, experiment.driver, tuning=tuning)
    if experiment.loopback:
        drivers.check_tuning(LoopbackRadio, *tuning)


def load_participants(experiment: Experiment) -> Participants:
    """Read who is to take part, with the values that the controller has for them."""
    air_gain = None
    if experiment.loopback:
        scenario = load_scenario(change(experiment, channel="paper"))  # The air needs mean gains.
        nodes, values, value_range = scenario.network.nodes, scenario.values, scenario.value_range
        air_gain, valued = scenario.network.gain, nodes
    else:
        if experiment.bench_seed is not None:
            logger.info("--bench-seed is not used: it draws the software air, and not radios")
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
    waveform_for(experiment, pairs=values[0].size, nodes=len(nodes))  # It refuses what cannot fit.
    return Participants(
        nodes, dict(zip(valued, map(to_value, values), strict=True)), value_range, air_gain
    )


@contextmanager
def assemble(
    experiment: Experiment,
    lineup: Participants,
    nodes: tuple[str, ...],
    *,
    run: str,
    journal: Journal,
    folder: Path | None,
    rule: Rule | None = None,
    waveform: Waveform | None = None,
    air_time_s: float = 0.0,
    away: Sequence[str] = (),
) -> Iterator[NodePool]:
    """Listen for these nodes of a lineup, and on the way out stop them all, with the reason.

    Args:
        rule: What they must run. None admits any, for a sounding alone.
        waveform: What the radios are opened for. By default the narrowest, which every node's
            limits allow, until ``NodePool.fit`` knows them.
        air_time_s: Where a software air's clock stands.
        away: Other nodes, which have left the run and may return.
    """
    record_iq = experiment.record_iq and folder is not None
    narrowest = waveform_for(replace(experiment, bins=1, weights=None), pairs=1, nodes=len(nodes))
    opening = wire.Open(waveform or narrowest, record_iq)
    everyone = [name for name in lineup.nodes if name in nodes or name in away]
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))  # BLAS threads would spin on the nodes' cores.
        uris, local = experiment.radio, None
        if lineup.air_gain is not None:
            air = software_air(
                experiment, Network(lineup.nodes, lineup.air_gain), elapsed_s=air_time_s
            )
            uris = stack.enter_context(air).uris
        if experiment.listen:
            address, keys = _listening(experiment)
        else:
            iq_folder = str((folder or Path()).absolute() / "iq" / "{repeat}")
            stations = [StationSettings(name=n, uri=uris[n], iq_folder=iq_folder) for n in everyone]
            local = LocalNodes(stations, pack(rule or Mean()), journal, experiment.driver)
            stack.callback(local.close)
            address, keys = "tcp://127.0.0.1:0", local.keys
        required = identify(rule) if rule is not None and local is None else None
        hub = Hub(address, everyone, run=run, keys=keys, journal=journal, rule=required)
        wait_s = experiment.wait_s
        pool = NodePool(hub, everyone, opening, wait_s=wait_s, journal=journal, local=local)
        pool.set_aside(away)
        reason = None
        try:
            if experiment.listen:
                logger.info("listening on %s%s", hub.address, " with keys" if keys else "")
            yield pool
        except BaseException as error:
            # The error's own text stays here, since it may quote a value.
            interrupted = isinstance(error, KeyboardInterrupt)
            reason = "it was interrupted" if interrupted else "it failed; see its messages"
            raise
        finally:
            hub.close(rounds_done=pool.rounds_done, reason=reason, doubtful=pool.doubtful)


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
    elif experiment.series:
        expected = node_order(set(experiment.expect))
        valued = read_series(experiment.series, ReadOptions.of(experiment), nodes=expected).nodes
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
