"""What is asked of a node's radio, and what the node answers. Each command may be repeated."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta

from airmean.core.choices import MAX_NODES
from airmean.errors import RunError

MAX_CAPTURES = 16
"""In one command, so that a node soon answers again."""

_Power = Annotated[float, Meta(ge=0, le=1e6)]
_Excess = Annotated[float, Meta(ge=-1e6, le=1e6)]  # A power less its noise can be negative.
_Hertz = Annotated[float, Meta(ge=-1e8, le=1e8)]
_Index = Annotated[int, Meta(ge=0, lt=MAX_NODES)]
_Gain = Annotated[int, Meta(ge=-100, le=100)]
_Captures = Annotated[int, Meta(ge=1, le=MAX_CAPTURES)]


class SlotAssignment(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One slot of one round.

    Attributes:
        senders: The ``Calibration.index`` of each node that sends in it.
        mirrored: Whether each takes the opposite tone offset. A sounding tests every link on both.
    """

    round: Annotated[int, Meta(ge=1, le=2**53)]  # A run may go on for ever.
    slot: Annotated[int, Meta(ge=0, le=3)]
    senders: Annotated[tuple[_Index, ...], Meta(min_length=1, max_length=MAX_NODES)]
    mirrored: bool = False


class MeasurementReport(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What a listener tells the controller of a round's two captures.

    The tuples follow ``SlotAssignment.senders``. Where senders cannot be told apart, each holds one
    figure for all of them together. Powers are sums over both subcarriers of a pair, so they say
    how much a sender sent, but not how it divided that: they hold nothing of its value.

    Attributes:
        noise_mw: In ``signal.band_hz``, from the empty bins.
        peak: As a fraction of full scale, at ``rx_gain_db``.
        clipped: The captures that clipped, and were dropped and taken again.
        power_mw: Less the noise.
        error_mw: The standard error of each power.
        offset_hz: How far above their frequencies the tones lay.
        pilots: On shared tones, the positions among the senders of those that added a pilot. The
            three figures above are then of those alone.
        total_mw: What all senders together put on a pair of subcarriers, less the noise.
    """

    noise_mw: _Power
    peak: Annotated[float, Meta(ge=0, le=2)]
    rx_gain_db: _Gain
    clipped: Annotated[int, Meta(ge=0)] = 0
    power_mw: tuple[_Excess, ...]
    error_mw: tuple[_Power, ...]
    offset_hz: tuple[_Hertz, ...]
    pilots: tuple[_Index, ...] = ()
    total_mw: _Excess = 0.0


class _Message(msgspec.Struct, frozen=True, tag=True, forbid_unknown_fields=True):
    pass


class Calibration(_Message, frozen=True):
    """Take these settings. The RX gain and the offset follow the links and the crystals.

    Attributes:
        index: The node's row in the sounding, by which a ``SlotAssignment`` names it.
        nodes: How many were sounded.
        offset_hz: How far this radio's carrier lies above the network's common one.
        background_mw: What its subcarriers hold in silence beyond the noise, such as a spur.
        power_mw: The power of the sounding, whose TX gain the node keeps if it can; 0 for none.
    """

    index: _Index
    nodes: Annotated[int, Meta(ge=1, le=MAX_NODES)]
    seed: Annotated[int, Meta(ge=0)]
    rx_gain_db: _Gain
    offset_hz: _Hertz
    background_mw: _Excess = 0.0
    power_mw: _Power = 0.0


class SendTest(_Message, frozen=True):
    """Send as in a round, with half of the power on each subcarrier of every pair.

    Attributes:
        apart: Keep to a tone of one's own, even if the rounds will use shared tones.
    """

    calibration: Calibration
    assignment: SlotAssignment
    power_mw: _Power
    apart: bool = True


class SendProbe(_Message, frozen=True):
    """Send one tone midway between the bands, uncorrected, so that listeners see the offset."""

    power_mw: _Power


class StopSending(_Message, frozen=True):
    """Stop sending."""


class FindLevel(_Message, frozen=True):
    """Raise or lower the RX gain, from this one, until peaks lie just under this fraction."""

    peak: Annotated[float, Meta(gt=0, lt=1)]
    rx_gain_db: _Gain


class FindProbe(_Message, frozen=True):
    """Look for another node's probe."""


class MeasureSilence(_Message, frozen=True):
    """Measure the noise in each of so many captures, while nobody sends."""

    captures: _Captures


class MeasureTest(_Message, frozen=True):
    """Listen as in a round, averaging so many captures. An odd slot reports on its pair."""

    calibration: Calibration
    assignment: SlotAssignment
    captures: _Captures


class ShowSpectrum(_Message, frozen=True):
    """Capture once, and give the spectrum around the network's common carrier."""


class Ack(_Message, frozen=True, tag="Obeyed"):
    """The command was carried out."""


class Level(_Message, frozen=True):
    """The RX gain found, and the peak at that gain as a fraction of full scale.

    Attributes:
        spare_db: How much stronger the signal could be, at the lowest gain and the peak asked for.
    """

    rx_gain_db: _Gain
    peak: float
    spare_db: float


class Probe(_Message, frozen=True):
    """A probe's power, 0 if none was heard, and how far its sender's carrier lay above ours."""

    power_mw: _Power
    offset_hz: _Hertz


class Silence(_Message, frozen=True):
    """For each capture: the noise in ``signal.band_hz``, and what the subcarriers held beyond."""

    noise_mw: Annotated[tuple[_Power, ...], Meta(min_length=1)]
    background_mw: tuple[_Excess, ...]


class Tested(_Message, frozen=True):
    """What a pair of test slots showed.

    Attributes:
        error_mw: The RMS error of one energy, since both of a pair were sent alike.
        ripple: The relative standard deviation of the gains over a vector's entries.
        noise_mw: Of each capture by itself.
    """

    measurement: MeasurementReport
    noise_mw: Annotated[tuple[_Power, ...], Meta(min_length=1)]
    error_mw: _Power
    ripple: Annotated[float, Meta(ge=0, le=1e6)]


class PowerSpectrum(_Message, frozen=True):
    """The power in equal steps from minus to plus half the sample rate."""

    power_dbfs: tuple[float, ...]


Command = (
    Calibration
    | SendTest
    | SendProbe
    | StopSending
    | FindLevel
    | FindProbe
    | MeasureSilence
    | MeasureTest
    | ShowSpectrum
)
Report = Ack | Level | Probe | Silence | Tested | PowerSpectrum


Ask = Callable[[Mapping[str, Command]], Mapping[str, Report]]
"""One barrier: gives some nodes a command each, and returns when all of them have reported."""

_Report = TypeVar("_Report", bound=Report)


class Barriers:
    """Asks nodes by their rows, and checks the kind of each answer."""

    def __init__(self, ask: Ask, nodes: Sequence[str]) -> None:
        self._ask, self.nodes = ask, tuple(nodes)
        self.rows = range(len(nodes))
        self._sending: set[int] = set()

    def query(self, given: Mapping[int, Command], kind: type[_Report]) -> dict[int, _Report]:
        """Give each of these rows its command, and gather the reports."""
        answers = (
            self._ask({self.nodes[row]: command for row, command in given.items()}) if given else {}
        )
        reports: dict[int, _Report] = {}
        for row in given:
            report = answers[self.nodes[row]]
            if not isinstance(report, kind):
                raise RunError(
                    f"node {self.nodes[row]} answered with {type(report).__name__} in place of "
                    f"{kind.__name__}; install the same airmean on every host"
                )
            reports[row] = report
        return reports

    def tell(self, given: Mapping[int, Command]) -> None:
        """Give commands that need no report."""
        self.query(given, Ack)

    def switch(self, senders: Mapping[int, Command], *, resend: bool = True) -> None:
        """Let these rows send, and all others stop. Unless ``resend``, those that send go on."""
        stops = dict.fromkeys(self._sending.difference(senders), StopSending())
        starts = {row: c for row, c in senders.items() if resend or row not in self._sending}
        self.tell({**stops, **starts})
        self._sending = set(senders)
