"""From an experiment to its nodes: bringing them together, and settling where they start."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgspec
import numpy as np

from airmean.controller.hub import Hub
from airmean.controller.journal import Journal
from airmean.controller.local_nodes import LocalNodes
from airmean.controller.pool import NodePool
from airmean.core.network import Network
from airmean.core.packed import Packed
from airmean.core.rule import Rule, State
from airmean.core.values import ValueRange
from airmean.errors import InputError, RuleError, name_list
from airmean.experiment.keys import Experiment
from airmean.experiment.stage import Participants, Start, Value, reveals, to_value
from airmean.files.experiment_file import change
from airmean.files.inputs import ReadOptions, read_values
from airmean.files.names import node_order
from airmean.protocol import wire
from airmean.protocol.curve import ControllerKeys, load_controller_keys
from airmean.protocol.sockets import check_address
from airmean.protocol.wire import StationSettings
from airmean.rules.identity import identify
from airmean.rules.mean import Mean
from airmean.rules.serialized import pack
from airmean.scenario.bench import software_air
from airmean.scenario.inputs import load_network, load_values
from airmean.scenario.simulation import load_scenario
from airmean.sdr.pluto.context import load_libraries
from airmean.sdr.settings import LOOPBACK_CARRIER_HZ, Waveform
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


def load_participants(experiment: Experiment) -> Participants:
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
) -> Iterator[NodePool]:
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
        pool = NodePool(hub, nodes, opening, wait_s=experiment.wait_s, journal=journal, local=local)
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
            hub.close(rounds_done=pool.rounds_done, reason=reason)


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


def settle_start(
    experiment: Experiment, lineup: Participants, reported: Mapping[str, Value | None]
) -> Start:
    """Give each node that has joined the value that it holds, or else the controller's."""
    held = {name: value for name, value in reported.items() if value is not None}
    supplied = [name for name in reported if name not in held]
    if lacking := [name for name in supplied if name not in lineup.values]:
        raise InputError(
            f"{experiment.values} has no value for node {name_list(lacking)}; "
            "add one there, or start the node with --value"
        )
    if held and supplied and not experiment.values:
        logger.warning("node %s has no --value, and gets a random one", name_list(supplied))
    if experiment.values and (own := [n for n in held if lineup.values.get(n, held[n]) != held[n]]):
        logger.warning(
            "node %s has a --value of its own, which is used in place of the one in %s",
            *(name_list(own), experiment.values),
        )
    value_range = lineup.value_range
    if held and not experiment.range:
        # Such a node needs the range, and one taken from the values would tell it two of them.
        value_range = ValueRange()
        logger.warning(
            "nodes hold their own values and no --range is given, so it is %g to %g; "
            "the error grows with its width",
            *(value_range.low, value_range.high),
        )
    values = {name: held[name] if name in held else lineup.values[name] for name in reported}
    if problem := _unequal({name: np.size(value) for name, value in values.items()}):
        raise InputError(f"the nodes' values differ in size: {problem}; give each as many numbers")
    value_range.starting_states(list(values.values()), tuple(values))
    private = any(reveals(value_range, list(each.values())) for each in (values, lineup.values))
    return Start(values, value_range, not private)


def node_configs(
    experiment: Experiment,
    start: Start,
    reported: Mapping[str, Value | None],
    *,
    missing: int,
    rounds: int,
) -> list[wire.NodeConfig]:
    """Give each node what its rule may know. One with a new value is held to its first."""
    bounds = (start.value_range.low, start.value_range.high) if start.range_is_public else None
    return [
        wire.NodeConfig(
            index=index,
            nodes=len(reported),
            missing=missing,
            rounds=rounds,
            seed=experiment.seed,
            value=None
            if bounds and held == start.values[name]
            else Packed.of(start.state_of(name)),
            range=bounds,
            timeout_s=experiment.rule_timeout_s,
        )
        for index, (name, held) in enumerate(reported.items())
    ]


def with_estimates(start: Start, nodes: Sequence[str], states: Sequence[State]) -> Start:
    """Note the rule's first estimates, if they are not simply the values."""
    first = {name: state.get("x", np.zeros(0)) for name, state in zip(nodes, states, strict=True)}
    if problem := _unequal({name: x.size for name, x in first.items()}):
        raise RuleError(f'the rule\'s start gave a state["x"] of unequal sizes: {problem}')
    if all(np.array_equal(x, start.state_of(name)) for name, x in first.items()):
        return start
    estimates = {name: tuple(x.tolist()) for name, x in first.items()}
    return msgspec.structs.replace(start, estimates=estimates)


def _unequal(sizes: Mapping[str, int]) -> str | None:
    examples = {size: f"{size:,} at node {name}" for name, size in reversed(list(sizes.items()))}
    return name_list(examples.values()) if len(examples) > 1 else None
