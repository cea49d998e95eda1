"""Settling where the nodes start: their values, the range, and their rule's first states."""

import logging
from collections.abc import Mapping, Sequence

import msgspec
import numpy as np

from airmean.core.rule import State
from airmean.core.values import ValueRange
from airmean.errors import InputError, RuleError, name_list
from airmean.model.experiment import Experiment
from airmean.model.packed import Packed
from airmean.model.stage import Lineup, Start, Value, reveals
from airmean.protocol import wire

logger = logging.getLogger(__name__)


def settle_start(
    experiment: Experiment, lineup: Lineup, reported: Mapping[str, Value | None]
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


def seats_for(
    experiment: Experiment,
    start: Start,
    reported: Mapping[str, Value | None],
    *,
    missing: int,
    rounds: int,
) -> list[wire.Seat]:
    """Give each node what its rule may know. One with a new value is held to its first."""
    bounds = (start.value_range.low, start.value_range.high) if start.range_is_public else None
    return [
        wire.Seat(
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
