"""Settling the starting values between the controller's file and the nodes' own."""

import logging
from collections.abc import Mapping

from airmean.core.values import ValueRange
from airmean.errors import InputError, name_list
from airmean.model.experiment import Experiment
from airmean.model.stage import Lineup, Start

logger = logging.getLogger(__name__)


def settle_start(
    experiment: Experiment, lineup: Lineup, reported: Mapping[str, float | None]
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
    value_range = lineup.value_range
    if held and not experiment.range:
        # Such a node needs the range, and one taken from the values would tell it two of them.
        value_range = ValueRange()
        logger.warning(
            "nodes hold their own values and no --range is given, so it is %g to %g; "
            "the error grows with its width",
            *(value_range.low, value_range.high),
        )
    public = bool(held or experiment.range or not experiment.values)
    values = {name: held[name] if name in held else lineup.values[name] for name in reported}
    value_range.starting_states(list(values.values()), tuple(values))
    return Start(values, value_range, public)
