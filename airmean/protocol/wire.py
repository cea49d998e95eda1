"""The wire format: every message between a controller and its nodes, and a node's own settings.

A message is one ZeroMQ frame: ``airmean``, the version as two bytes, then MessagePack. The first
nine bytes never change, so any two versions can tell each other why they cannot talk.
"""

from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta

from airmean.core.choices import MAX_NODES, MAX_SIZE
from airmean.core.packed import Packed
from airmean.experiment.stage import Value
from airmean.rules.identity import MEAN, RuleIdentity
from airmean.sdr.commands import Calibration, Command, MeasurementReport, Report, SlotAssignment
from airmean.sdr.radio import Identity, RadioLimits
from airmean.sdr.settings import Waveform

VERSION = 3
MAX_BYTES = 4 << 20
MAX_TABLE_NUMBERS = 300_000
"""The numbers in a plan's tables that fit in one ``Brief``, beside the largest state."""

MAX_TEXT = 2000
"""The characters in a name or a failure's message."""

LARGEST = 1e300
"""Bounds every number, which also keeps NaN and infinity out."""

HEARTBEAT_S = 0.4
"""Each side sends something at least this often, and repeats what has had no answer."""

WATCHDOG_S = 2.0
"""A node that hears nothing for this long silences its radio."""

LOST_S = 3.0
"""The controller gives up on a silent node after this long, when its watchdog has fired."""

START_PATIENCE = 3
"""A rule's ``start`` may load data or compile, so it gets this many times its timeout."""

_MAGIC = b"airmean"
_HEADER = _MAGIC + VERSION.to_bytes(2)

_Token = Annotated[str, Meta(pattern=r"\A[0-9a-f]{16}\Z")]
_Text = Annotated[str, Meta(max_length=MAX_TEXT)]
_Count = Annotated[int, Meta(ge=0)]
_Round = Annotated[int, Meta(ge=1, le=2**53)]  # A run that goes on forever has no last round.
_Finite = Annotated[float, Meta(ge=-LARGEST, le=LARGEST)]
_Bound = _Finite | tuple[_Finite, ...]
_Size = Annotated[float, Meta(ge=0, le=LARGEST)]
_Nodes = Annotated[int, Meta(ge=0, le=MAX_NODES)]
_Arrays = dict[str, Packed]
_Message = TypeVar("_Message")


class _Part(msgspec.Struct, frozen=True, tag=True, forbid_unknown_fields=True):
    pass


class Open(_Part, frozen=True):
    """Have the radio open and silent, and forget any round in progress.

    Attributes:
        repeat: Names the run within a set of repeats, whose nodes stay up from run to run. It
            keeps their IQ recordings apart.
    """

    waveform: Waveform
    record_iq: bool
    repeat: Annotated[str, Meta(pattern=r"\A[\w-]{0,100}\Z")] = ""


class Sound(_Part, frozen=True):
    """Take one step of the sounding."""

    command: Command


class NodeConfig(_Part, frozen=True):
    """What a node's rule may know from the start.

    Attributes:
        missing: How many nodes the run goes without.
        value: The node's starting value, with the range mapped to [-1, 1]; None if it holds a
            constant one of its own.
        range: The bounds on the values; None if they were taken from the values themselves.
        timeout_s: How long one call of the rule may take.
    """

    index: _Nodes
    nodes: _Nodes
    missing: _Nodes
    rounds: _Round
    seed: _Count
    value: Packed | None
    range: tuple[_Bound, _Bound] | None
    timeout_s: Annotated[float, Meta(gt=0, le=3600)]


class Begin(_Part, frozen=True):
    """Give the state with which the rule starts."""

    config: NodeConfig


class Brief(_Part, frozen=True):
    """Take on this node's own part of the plan.

    Attributes:
        round: The round that comes next.
        first_round: The round in which the plan began.
        share: The fraction of the rounds in which it hears a given neighbour.
        state: The node's own last committed state.
    """

    round: _Round
    first_round: _Round
    config: NodeConfig
    calibration: Calibration
    alpha_mw: _Size
    share: Annotated[float, Meta(gt=0, le=1)]
    tables: _Arrays
    state: _Arrays


class RoundParameters(_Part, frozen=True):
    """What the plan says of one round. ``halves`` is True for the nodes that send first."""

    zeta: _Size
    eta: _Size
    halves: tuple[bool, ...]


class Send(_Part, frozen=True):
    """Start this slot's waveform, and keep it on.

    Attributes:
        reading: This node's own reading of the round, from the controller's series, with the range
            mapped to [-1, 1]. None if it keeps its starting value, or has a sensor.
    """

    assignment: SlotAssignment
    parameters: RoundParameters
    reading: Packed | None = None


class Rest(_Part, frozen=True):
    """End the waveform."""

    round: _Round


class Listen(_Part, frozen=True):
    """Capture fresh samples and measure them."""

    assignment: SlotAssignment


class Conclude(_Part, frozen=True):
    """End the waveform and compute the update. It applies only once the next round starts.

    Attributes:
        gamma: The node's receive scaling in this round.
        calibration: Its RX gain and frequency correction for the next.
    """

    round: _Round
    parameters: RoundParameters
    gamma: _Size
    calibration: Calibration


Task = Open | Sound | Begin | Brief | Send | Rest | Listen | Conclude


class Opened(_Part, frozen=True):
    """The node's radio, its own limits, and the value that it holds, if any.

    Attributes:
        limits: The figures of its radio. ``max_power_mw`` and ``band_hz`` are its owner's.
        has_sensor: Whether it takes a reading in each round. ``value`` is then the latest.
    """

    radio: Identity
    limits: RadioLimits
    max_power_mw: Annotated[float, Meta(gt=0, le=LARGEST)] | None
    band_hz: tuple[_Size, _Size] | None
    value: _Bound | None
    has_sensor: bool = False


class Sounded(_Part, frozen=True):
    """What a step of the sounding measured."""

    report: Report


class Done(_Part, frozen=True):
    """The task is done, and there is nothing to report."""


class Begun(_Part, frozen=True):
    """The state with which the node's rule starts, and how many pairs of subcarriers it sends."""

    state: _Arrays
    pairs: Annotated[int, Meta(ge=1, le=MAX_SIZE)] = 1


class Sending(_Part, frozen=True):
    """The power that the node has on the air now, against which its links are measured."""

    power_mw: _Size


class Listened(_Part, frozen=True):
    """What the node's two captures say of the links and the noise; None after the first."""

    measurement: MeasurementReport | None


class Reading(_Part, frozen=True):
    """What a node with a sensor gave its rule in one round.

    Attributes:
        value: In the user's units, and within the range.
        quiet: Whether the sensor has stopped giving readings, so that this one is old.
        rejected: How many readings this process has left out, as no number or out of range.
    """

    value: _Bound
    quiet: bool = False
    rejected: _Count = 0


class Concluded(_Part, frozen=True):
    """The (pairs, 2) energies of a round, the state that the node will move to, and its scores.

    Attributes:
        reading: None unless it has a sensor.
        warning: About its rule, for the controller to pass on.
    """

    energy_mw: Packed
    state: _Arrays
    scores: Annotated[dict[_Text, float], Meta(max_length=16)]
    reading: Reading | None = None
    warning: _Text | None = None


FailureKind = Literal["fault", "clipping", "fatal", "refused", "rule"]
"""``fault`` and ``clipping`` may pass, and the others will not. ``rule`` ends the whole run."""


class Failed(_Part, frozen=True):
    """The task failed."""

    kind: FailureKind
    text: _Text


Result = Opened | Sounded | Done | Begun | Sending | Listened | Concluded | Failed


class Hello(_Part, frozen=True):
    """A node asks to join. ``process`` tells a reconnection from a second node of that name."""

    name: _Text
    process: _Token
    rule: RuleIdentity = MEAN


class Welcome(_Part, frozen=True):
    """The node is admitted to this run."""

    run: _Token


class Refusal(_Part, frozen=True):
    """The node will not be admitted."""

    reason: _Text


class Heartbeat(_Part, frozen=True):
    """The sender is alive."""

    run: _Token


class Request(_Part, frozen=True):
    """A task. ``barrier`` only ever grows, so a node can tell a repeat or a late copy."""

    run: _Token
    barrier: _Count
    task: Task


class Reply(_Part, frozen=True):
    """The result of the request with this ``barrier``."""

    run: _Token
    barrier: _Count
    result: Result


class Stop(_Part, frozen=True):
    """The run is over, with this many rounds committed.

    Attributes:
        reason: Why it ended early; None if it finished.
        doubtful: Whether the controller doubts the result. One bit says nothing of any value.
    """

    run: _Token
    rounds_done: _Count
    reason: _Text | None
    doubtful: bool = False


class Goodbye(_Part, frozen=True):
    """The node has silenced its radio and is leaving."""

    run: _Token


ToNode = Welcome | Refusal | Heartbeat | Request | Stop
ToController = Hello | Heartbeat | Reply | Goodbye


class WireError(ValueError):
    """Bytes that are no message. ``kind`` is the name under which they are counted."""

    kind = "malformed"


class OversizedError(WireError):
    """A frame beyond ``MAX_BYTES``."""

    kind = "oversized"


class VersionError(WireError):
    """A message from another version of the protocol."""

    kind = "of another version"

    def __init__(self, version: int) -> None:
        super().__init__(
            f"speaks protocol version {version}, and this side {VERSION}; "
            "install the same airmean on every host"
        )


_to_node: msgspec.msgpack.Decoder[ToNode] = msgspec.msgpack.Decoder(ToNode)
_to_controller: msgspec.msgpack.Decoder[ToController] = msgspec.msgpack.Decoder(ToController)


def encode(message: ToNode | ToController) -> bytes:
    """Give the frame that carries a message."""
    return _HEADER + msgspec.msgpack.encode(message)


def decode_to_node(frame: bytes) -> ToNode:
    """Read a controller's message, or raise ``WireError``."""
    return _decode(frame, _to_node)


def decode_to_controller(frame: bytes) -> ToController:
    """Read a node's message, or raise ``WireError``."""
    return _decode(frame, _to_controller)


def _decode(frame: bytes, decoder: "msgspec.msgpack.Decoder[_Message]") -> _Message:
    if len(frame) > MAX_BYTES:
        raise OversizedError(f"{len(frame):,} bytes")
    if not frame.startswith(_HEADER):
        if frame.startswith(_MAGIC) and len(frame) >= len(_HEADER):
            raise VersionError(int.from_bytes(frame[len(_MAGIC) : len(_HEADER)]))
        raise WireError("not an airmean message")
    try:
        return decoder.decode(frame[len(_HEADER) :])
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        raise WireError(str(error)) from error


class StationSettings(msgspec.Struct, frozen=True, kw_only=True):
    """What a node's owner decides, and no controller can change.

    Attributes:
        value: The node's own value, if it holds a constant one.
        max_power_mw: The most that it may send.
        band_hz: The frequencies within which everything that it sends must lie.
        iq_folder: Where its captures go, if the run records them. ``{run}`` is the run's id,
            and ``{repeat}`` is ``Open.repeat``.
    """

    name: str
    uri: str
    value: Value | None = None
    max_power_mw: float | None = None
    band_hz: tuple[float, float] | None = None
    iq_folder: str
