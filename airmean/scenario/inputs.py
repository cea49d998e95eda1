"""From an experiment's keys to the network and values that they describe."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from airmean.core.network import Network, Trace
from airmean.core.series import Series
from airmean.core.units import Floats
from airmean.core.values import ValueRange
from airmean.errors import InputError, name_list
from airmean.experiment.keys import RANDOM_NODES, Experiment
from airmean.files.inputs import (
    ReadOptions,
    read_gains,
    read_positions,
    read_series,
    read_trace,
    read_values,
)
from airmean.sim.layouts import network_from_positions, random_network

log = logging.getLogger(__name__)

_VALUE_STREAM = 103  # Keeps the values' draws apart from the layout's and the channel's.


def load_trace(experiment: Experiment) -> Trace | None:
    """Read the whole of the experiment's trace. ``Trace.select`` keeps the nodes that take part."""
    return read_trace(experiment.trace, ReadOptions.of(experiment)) if experiment.trace else None


def load_network(experiment: Experiment) -> Network:
    """Take the network from measured gains, from a trace's means, from positions, or at random."""
    options = ReadOptions.of(experiment)
    if trace := load_trace(experiment):
        return trace.network
    if experiment.gains:
        return read_gains(experiment.gains, options)
    seeds = experiment.layout_seed, experiment.bench_seed, experiment.seed
    seed = next(each for each in seeds if each is not None)
    if experiment.positions:
        return network_from_positions(*read_positions(experiment.positions, options), seed=seed)
    if experiment.series:
        names = read_series(experiment.series, options).nodes
        if experiment.nodes in (None, len(names)) and len(names) > 1:  # The log names the nodes.
            return replace(random_network(len(names), seed=seed), nodes=names)
    return random_network(experiment.nodes or RANDOM_NODES, seed=seed)


def node_noise_dbm(experiment: Experiment, nodes: Sequence[str]) -> dict[str, float]:
    """Give the noise power at each node of the whole network."""
    offsets_db = experiment.noise_offset_db
    if strangers := [name for name in offsets_db if name not in nodes]:
        raise InputError(f"noise_offset_db names {name_list(strangers)}, which the network lacks")
    return {name: experiment.noise_dbm + offsets_db.get(name, 0.0) for name in nodes}


def load_series(experiment: Experiment, nodes: Sequence[str]) -> Series | None:
    """Give the readings of those of the nodes that take part, in the room's seconds."""
    if experiment.series is None:
        return None
    series = read_series(experiment.series, ReadOptions.of(experiment), nodes=nodes)
    return series.select(_common_nodes(experiment, nodes, series.nodes)).faster(
        experiment.series_speed
    )


def load_values(
    experiment: Experiment, nodes: Sequence[str]
) -> tuple[tuple[str, ...], Floats, ValueRange]:
    """Give the nodes that take part, in the order given, with their values and the range.

    The values of a series are its first readings, and its range holds all of them.
    """
    given_range = ValueRange(*experiment.range) if experiment.range else None
    if series := load_series(experiment, nodes):
        return series.nodes, series.at(0.0), _range_of(experiment, series, given_range)
    if experiment.values is None:
        value_range = given_range or ValueRange()
        rng = np.random.default_rng([experiment.seed, _VALUE_STREAM])
        shape = len(nodes), *np.shape(value_range.low)
        return tuple(nodes), rng.uniform(value_range.low, value_range.high, shape), value_range

    found = read_values(experiment.values, ReadOptions.of(experiment), nodes=nodes)
    kept = _common_nodes(experiment, nodes, list(found))
    values = np.array([found[name] for name in kept])
    try:
        value_range = given_range or ValueRange.around(values)
        value_range.starting_states(values, kept)
    except InputError as error:
        raise InputError(f"{experiment.values}: {error}") from None
    return kept, values, value_range


def _range_of(experiment: Experiment, series: Series, given: ValueRange | None) -> ValueRange:
    """Take a range around all of a series' readings, or check the one that was given."""
    try:
        value_range = given or ValueRange.around(series.readings)
        for extreme in np.min, np.max:
            each = [
                extreme(series.readings[series.node == n], axis=0) for n in range(len(series.nodes))
            ]
            value_range.starting_states(each, series.nodes)
    except InputError as error:
        raise InputError(f"{experiment.series}: {error}") from None
    return value_range


def _common_nodes(
    experiment: Experiment, nodes: Sequence[str], with_values: Sequence[str]
) -> tuple[str, ...]:
    kept = tuple(name for name in nodes if name in with_values)
    source = experiment.gains or experiment.trace or experiment.positions or "the network"
    differences = []
    if valueless := [name for name in nodes if name not in kept]:
        differences.append(f"has no value for {_nodes(valueless)} of {source}")
    if strangers := [name for name in with_values if name not in kept]:
        differences.append(f"has {_nodes(strangers)}, which {source} lacks")
    if not differences:
        return kept
    problem = f"{experiment.values or experiment.series} {', and '.join(differences)}"
    if len(kept) < 2:
        raise InputError(f"{problem}; give the nodes the same names in both")
    if not experiment.common_nodes:
        raise InputError(
            f"{problem}; mend the names, or pass --common-nodes to run on the other {len(kept)}"
        )
    log.info("%s; going on with the other %d", problem, len(kept))
    return kept


def _nodes(names: Sequence[str]) -> str:
    return f"node{'s' if len(names) > 1 else ''} {name_list(names)}"
