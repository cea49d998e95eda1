"""The wire format: every message between a controller and its nodes, and nothing else.

A message is one ZeroMQ frame: ``airmean``, the version as two bytes, then MessagePack. The first
nine bytes never change, so any two versions can tell each other why they cannot talk.
"""

from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta

from airmean.core.choices import MAX_ROUNDS
from airmean.model.identity import Identity
from airmean.model.orders import Order, Report
from airmean.model.signal import SignalSettings

VERSION = 1
MAX_BYTES = 1 << 20
MAX_TEXT = 2000

HEARTBEAT_S = 0.4
"""Each side sends something at least this often, and repeats what has had no answer."""

WATCHDOG_S = 2.0
"""A node that hears nothing for this long silences its radio."""

LOST_S = 3.0
"""The controller gives up on a silent node after this long, when its watchdog has fired."""

_MAGIC = b"airmean"
_HEADER = _MAGIC + VERSION.to_bytes(2)

_Token = Annotated[str, Meta(pattern=r"\A[0-9a-f]{16}\Z")]
_Text = Annotated[str, Meta(max_length=MAX_TEXT)]
_Count = Annotated[int, Meta(ge=0)]
_Round = Annotated[int, Meta(ge=1, le=MAX_ROUNDS)]
# Bounds also keep NaN and infinity out.
_Finite = Annotated[float, Meta(ge=-1e300, le=1e300)]
_Bound = _Finite | tuple[_Finite, ...]
_Size = Annotated[float, Meta(ge=0, le=1e300)]
_State = Annotated[float, Meta(ge=-1, le=1)]


class _Part(msgspec.Struct, frozen=True, tag=True, forbid_unknown_fields=True):
    pass


class Open(_Part, frozen=True):
    """Have the radio open and silent, and forget any round in progress."""

    signal: SignalSettings
    carrier_hz: _Size
    record_iq: bool


class Sound(_Part, frozen=True):
    """Take one step of the sounding."""

    order: Order


class Brief(_Part, frozen=True):
    """Take on this node's own part of the plan.

    Attributes:
        round: The round that comes next.
        start: Its starting state; None if it holds its own value.
        state: Its last committed state; None if that is the starting state.
        range: The bounds on the values; None if they were taken from the values themselves.
    """

    round: _Round
    calibration: Order
    alpha_mw: _Size
    gamma: _Size
    noise_mw: _Size
    share: Annotated[float, Meta(gt=0, le=1)]
    start: _State | None
    state: _State | None
    range: tuple[_Bound, _Bound] | None


class Send(_Part, frozen=True):
    """Start this slot's waveform, and keep it on."""

    round: _Round
    slot: _Count


class Rest(_Part, frozen=True):
    """End the waveform."""

    round: _Round


class Listen(_Part, frozen=True):
    """Capture fresh samples and measure their energy."""

    round: _Round
    slot: _Count


class Conclude(_Part, frozen=True):
    """End the waveform and compute the update. It applies only once the next round starts."""

    round: _Round
    zeta: _Size
    eta: _Size


Task = Open | Sound | Brief | Send | Rest | Listen | Conclude


class Opened(_Part, frozen=True):
    """The node's radio, its own limit on power, and the value that it holds, if any."""

    radio: Identity
    max_power_mw: Annotated[float, Meta(gt=0, le=1e300)] | None
    value: _Finite | None


class Sounded(_Part, frozen=True):
    """What a step of the sounding measured."""

    report: Report


class Done(_Part, frozen=True):
    """The task is done, and there is nothing to report."""


class Concluded(_Part, frozen=True):
    """What the node heard in a round, and the state that it will move to."""

    energy_mw: tuple[_Finite, _Finite]
    peak: _Size
    state: _State


class Failed(_Part, frozen=True):
    """The task failed. ``fault`` and ``clipping`` may pass; ``fatal`` and ``refused`` will not."""

    kind: Literal["fault", "clipping", "fatal", "refused"]
    text: _Text


Result = Opened | Sounded | Done | Concluded | Failed


class Hello(_Part, frozen=True):
    """A node asks to join. ``process`` tells a reconnection from a second node of that name."""

    name: _Text
    process: _Token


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
    """The run is over, with this many rounds committed. ``reason`` is None if it finished."""

    run: _Token
    rounds_done: _Count
    reason: _Text | None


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


_Message = TypeVar("_Message")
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
