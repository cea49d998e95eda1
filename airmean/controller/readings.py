"""What each node holds: the value that it starts from, and its reading of each round."""

import logging
from collections.abc import Callable, Mapping, Sequence

import msgspec
import numpy as np

from airmean.controller.journal import Journal
from airmean.core.packed import Packed
from airmean.core.rule import State
from airmean.core.series import Series
from airmean.core.units import Floats
from airmean.core.values import ValueRange
from airmean.errors import InputError, RuleError, name_list
from airmean.experiment.keys import Experiment
from airmean.experiment.stage import Participants, Start, Value, reveals, to_value
from airmean.protocol import wire

logger = logging.getLogger(__name__)


def settle_start(
    experiment: Experiment, lineup: Participants, opened: Mapping[str, wire.Opened]
) -> Start:
    """Give each node that has joined the value that it holds, or else the controller's."""
    file = experiment.values or experiment.series
    held = {name: node.value for name, node in opened.items() if node.value is not None}
    supplied = [name for name in opened if name not in held]
    if lacking := [name for name in supplied if name not in lineup.values]:
        raise InputError(
            f"{file} has no value for node {name_list(lacking)}; "
            "add one there, or start the node with --value"
        )
    if held and supplied and not file:
        logger.warning("node %s has no --value, and gets a random one", name_list(supplied))
    if file and (own := [n for n in held if lineup.values.get(n, held[n]) != held[n]]):
        logger.warning(
            "node %s has a --value of its own, which is used in place of the one in %s",
            *(name_list(own), file),
        )
    value_range = _range_for_holders(experiment, held) if held else None
    value_range = value_range or lineup.value_range
    values = {name: held[name] if name in held else lineup.values[name] for name in opened}
    if problem := _unequal({name: np.size(value) for name, value in values.items()}):
        raise InputError(f"the nodes' values differ in size: {problem}; give each as many numbers")
    sensors = [name for name in held if opened[name].has_sensor]
    values |= {name: _within(value_range, name, values[name]) for name in sensors}
    value_range.starting_states(list(values.values()), tuple(values))
    private = any(reveals(value_range, list(each.values())) for each in (values, lineup.values))
    private |= bool(experiment.series and not experiment.range)
    tracks = bool(sensors or experiment.series or experiment.forever)
    return Start(values, value_range, not private, tracks=tracks)


def _range_for_holders(experiment: Experiment, held: Mapping[str, Value]) -> ValueRange | None:
    """Give the default range if none was given. One taken from the values would reveal two."""
    if experiment.range:
        return None
    if experiment.series:
        raise InputError(
            f"node {name_list(held)} has a --value of its own, and may not be told the range of "
            f"{experiment.series}; give --range LOW HIGH"
        )
    value_range = ValueRange()
    logger.warning(
        "nodes hold their own values and no --range is given, so it is %g to %g; "
        "the error grows with its width",
        *(value_range.low, value_range.high),
    )
    return value_range


def _within(value_range: ValueRange, name: str, reading: Value) -> Value:
    """Clip a sensor's first reading, which it took before it knew the range."""
    if np.size(value_range.low) not in (1, np.size(reading)):
        return reading  # The check of the starting values words this.
    clipped = to_value(np.clip(np.atleast_1d(reading), value_range.low, value_range.high))
    if clipped != reading:
        logger.warning(
            "node %s reads %.80s, outside --range, and starts from %.80s", name, reading, clipped
        )
    return clipped


def with_first_states(start: Start, states: Mapping[str, State], pairs: Mapping[str, int]) -> Start:
    """Note how many pairs the rule sends, and its first estimates if they are not the values."""
    first = {name: state.get("x", np.zeros(0)) for name, state in states.items()}
    if problem := _unequal({name: x.size for name, x in first.items()}):
        raise RuleError(f'the rule\'s start gave a state["x"] of unequal sizes: {problem}')
    if problem := _unequal(pairs):
        raise RuleError(f"the rule's send gave unequal numbers of pairs: {problem}")
    start = msgspec.structs.replace(start, sent_pairs=max(pairs.values()))
    if all(np.array_equal(x, start.state_of(name)) for name, x in first.items()):
        return start
    estimates = {name: tuple(x.tolist()) for name, x in first.items()}
    return msgspec.structs.replace(start, estimates=estimates)


def _unequal(sizes: Mapping[str, int]) -> str | None:
    examples = {size: f"{size:,} at node {name}" for name, size in reversed(list(sizes.items()))}
    return name_list(examples.values()) if len(examples) > 1 else None


class Readings:
    """Follows each node's reading through a run. A node is only ever sent its own.

    A node with a sensor reports its readings. Any other takes them from the series, unless it
    holds a value of its own, which it then keeps.

    Args:
        clock_s: Gives the series' time in a round.

    Attributes:
        quiet: The nodes whose sensors have stopped giving readings.
    """

    def __init__(
        self,
        start: Start,
        series: Series | None,
        clock_s: Callable[[int], float],
        journal: Journal,
    ) -> None:
        self.quiet: set[str] = set()
        self._start, self._series, self._clock_s, self._journal = start, series, clock_s, journal
        self._latest = dict(start.values)
        self._rejected: dict[str, int] = {}

    def recall(self, nodes: Sequence[str], readings: Floats) -> None:
        """Go on from the (nodes, entries) readings of a recorded round."""
        self._latest.update(zip(nodes, map(to_value, readings), strict=True))

    def at_new_stage(self, number: int, opened: Mapping[str, wire.Opened]) -> dict[str, Value]:
        """Give the readings that these nodes, just gathered, begin from in a later stage."""
        if not self._start.tracks:
            return {}
        for name, node in opened.items():
            if node.has_sensor and node.value is not None and self.accepts(node.value):
                self._latest[name] = node.value
        supplied = self.supply(number, opened)
        return {name: supplied.get(name, self._latest[name]) for name in opened}

    def supply(self, number: int, opened: Mapping[str, wire.Opened]) -> dict[str, Value]:
        """Give a round's readings for the nodes that have no sensor; none if they never change."""
        if not self._start.tracks:
            return {}
        logged: dict[str, Value] = {}
        if (series := self._series) is not None:
            time_s = self._clock_s(number)
            logged = dict(zip(series.nodes, map(to_value, series.at(time_s)), strict=True))
            if time_s > series.duration_s:
                self._journal.warn_once(
                    "series",
                    f"the series ends after {series.duration_s:.4g} s of the run, so its last "
                    "readings hold from then on; run fewer rounds, or lower --series-speed",
                )
        return {
            name: logged[name] if name in logged and node.value is None else self._latest[name]
            for name, node in opened.items()
            if not node.has_sensor
        }

    def accepts(self, reading: Value) -> bool:
        """Tell whether a reading has the run's size, and lies within its range."""
        numbers, bounds = np.atleast_1d(reading), self._start.value_range
        if numbers.size != np.size(next(iter(self._latest.values()))):
            return False
        return bool(np.all((bounds.low <= numbers) & (numbers <= bounds.high)))

    def commit(
        self, supplied: Mapping[str, Value], results: Mapping[str, wire.Concluded]
    ) -> Floats | None:
        """Give the (nodes, entries) readings that the rules saw; None if they never change."""
        sensed = {name: each.reading for name, each in results.items() if each.reading}
        self._latest |= supplied
        for name, reading in sensed.items():
            self._latest[name] = reading.value
            self._check_sensor(name, reading)
        if not (supplied or sensed):
            return None
        return np.array([np.atleast_1d(self._latest[name]) for name in results])

    def warn_of_changes(self, opened: Mapping[str, wire.Opened]) -> None:
        """Name the nodes that were restarted with another fixed value."""
        for name, node in opened.items():
            first = self._start.values[name]
            if node.value not in (None, first) and not node.has_sensor:
                self._journal.warn_once(
                    "inputs",
                    f"node {name} came back with --value {node.value!s:.80}; the run keeps the "
                    f"{first!s:.80} that it began with; a change needs a new run",
                )

    def _check_sensor(self, name: str, reading: wire.Reading) -> None:
        if reading.quiet and name not in self.quiet:
            self.quiet.add(name)
            self._journal.warn(
                "sensor", f"the sensor of node {name} has gone quiet, so it keeps its last reading"
            )
        elif name in self.quiet and not reading.quiet:
            self.quiet.remove(name)
            self._journal.note("sensor", f"the sensor of node {name} gives readings again")
        # Only a count that has doubled is reported, so a broken sensor cannot flood the record.
        self._rejected[name] = min(self._rejected.get(name, 0), reading.rejected)  # If restarted.
        if reading.rejected > 2 * self._rejected[name]:
            self._rejected[name] = reading.rejected
            self._journal.warn(
                "sensor",
                f"node {name} has left out {reading.rejected:,} of its readings, as no number or "
                "outside --range; its own messages quote them",
            )


def node_configs(
    experiment: Experiment,
    start: Start,
    opened: Mapping[str, wire.Opened],
    *,
    missing: int,
    rounds: int,
) -> list[wire.NodeConfig]:
    """Give each node what its rule may know, with its value unless it holds that one itself."""
    bounds = (start.value_range.low, start.value_range.high) if start.range_is_public else None
    return [
        wire.NodeConfig(
            index=index,
            nodes=len(opened),
            missing=missing,
            rounds=rounds,
            seed=experiment.seed,
            value=None
            if bounds and node.value == start.values[name] and not node.has_sensor
            else Packed.of(start.state_of(name)),
            range=bounds,
            timeout_s=experiment.rule_timeout_s,
        )
        for index, (name, node) in enumerate(opened.items())
    ]
