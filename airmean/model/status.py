"""How a run stands, as it tells whoever is watching."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NodeStatus:
    """One node, as the controller last heard of it.

    Attributes:
        value: In the user's units.
        snr_db: Signal over noise in its last capture; None before the first.
        clipped: How many of its captures have clipped so far.
        last_contact_s: How long ago it was last heard from.
        lost: Whether the run has gone on without it.
    """

    name: str
    value: float
    snr_db: float | None = None
    clipped: int = 0
    last_contact_s: float = 0.0
    lost: bool = False


@dataclass(frozen=True)
class RoundStatus:
    """A run after a round, or while it waits. The same round may be reported more than once.

    Attributes:
        round: The rounds done; 0 before the first.
        rounds: The rounds planned.
        ce: CE now, in the user's units.
        target_mean: The mean that ``ce`` is measured from.
        rounds_per_second: The pace so far; 0 while unknown.
        note: What the run is doing other than rounds, such as waiting for a node.
    """

    round: int
    rounds: int
    nodes: tuple[NodeStatus, ...]
    ce: float
    target_mean: float
    rounds_per_second: float = 0.0
    note: str | None = None
