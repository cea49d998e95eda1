"""What a node reads of its rule's own plan."""

from typing import NamedTuple

from airmean.core.rule import NodeView
from airmean.core.units import Floats
from airmean.errors import InputError

EVERYONE = -1
"""As a turn's listener: all nodes whose relay is the sender."""


class Digit(NamedTuple):
    """A row of the table ``turns`` of ``tdma``: one digit, repeated over some rounds.

    Attributes:
        base: The number of values that the digit can take.
        cells: Into how many parts this digit and those before it divide the range.
        blend: With a number's last digit, how far the listener moves toward that number. Else 0.
    """

    last_round: float
    sender: float
    listener: float
    base: float
    cells: float
    blend: float


def table(node: NodeView, name: str) -> Floats:
    """Give one of the plan's tables, and refuse a plan that was made for another rule."""
    if name not in node.tables:
        raise InputError(
            f"the plan has no table {name!r}; this rule makes its own plan, so leave out "
            "--scheme and --plan"
        )
    return node.tables[name]
