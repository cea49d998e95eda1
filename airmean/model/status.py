"""How a run stands, as it tells whoever is watching."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class NodeStatus:
    """One node, as the controller last heard of it.

    Attributes:
        value: In the user's units. Of a vector it is the first entry.
        snr_db: Signal over noise in its last capture; None before the first.
        clipped: How many of its captures have clipped so far.
        last_contact_s: How long ago it was last heard from.
        lost: Whether the run has gone on without it.
        scores: The rule's own figures.
    """

    name: str
    value: float
    snr_db: float | None = None
    clipped: int = 0
    last_contact_s: float = 0.0
    lost: bool = False
    scores: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class RoundStatus:
    """A run after a round, or while it waits. The same round may be reported more than once.

    Attributes:
        round: The rounds done; 0 before the first.
        rounds: The rounds planned.
        ce: CE now, in the user's units; unless ``finds_mean``, the distance between the nodes.
        target_mean: The mean that ``ce`` is measured from. Of a vector it is the first entry.
        rounds_per_second: The pace so far; 0 while unknown.
        note: What the run is doing other than rounds, such as waiting for a node.
        finds_mean: Whether the rule seeks the mean of the values.
        size: The numbers in a node's estimate.
        link_movement_db: How far the links have strayed from their means so far (RMS).
        bias: The most that the weights can have moved the mean, as a share of the starting error.
    """

    round: int
    rounds: int
    nodes: tuple[NodeStatus, ...]
    ce: float
    target_mean: float
    rounds_per_second: float = 0.0
    note: str | None = None
    finds_mean: bool = True
    size: int = 1
    link_movement_db: float | None = None
    bias: float | None = None
