"""What one radio sends, and what all of them together put on the air."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from airmean.core.types import Floats, Ints
from airmean.emulator.air.lines import Field


class Emission(NamedTuple):
    """What a DAC plays, with full scale at 1.

    Attributes:
        cycles: (lines,) frequencies, in cycles a sample.
        amplitudes: (lines,) as of the moment at which a listener comes in.
        rest: The power that is in no line. It is the DAC's rounding, and is heard as white noise.
        samples: Its length if it is played once, from its beginning, to each listener; else None.
        junk: Heard in place of the first samples.
    """

    cycles: Floats
    amplitudes: Field
    rest: float
    samples: int | None
    junk: Field


class Transmitter(NamedTuple):
    """A radio whose carrier is on, with its true frequencies and its true full scale."""

    row: int
    carrier_hz: float
    rate_hz: float
    root_mw: float
    emission: Emission | None


class Scene(NamedTuple):
    """All lines on the air, as they leave the antennas. Each carrier's leak comes first.

    Attributes:
        sender: (lines,).
        frequency_hz: (lines,).
        root_mw: (lines,) complex amplitudes.
    """

    transmitters: Sequence[Transmitter]
    sender: Ints
    frequency_hz: Floats
    root_mw: Field

    @classmethod
    def of(cls, transmitters: Sequence[Transmitter], leak: float) -> "Scene":
        """Gather the lines of at least one transmitter. ``leak`` is a share of full scale."""
        sender = [np.array([each.row for each in transmitters])]
        frequency_hz = [np.array([each.carrier_hz for each in transmitters])]
        root_mw = [np.array([each.root_mw * leak for each in transmitters], np.complex64)]
        for each in transmitters:
            if each.emission:
                sender.append(np.full(len(each.emission.cycles), each.row))
                frequency_hz.append(each.carrier_hz + each.emission.cycles * each.rate_hz)
                root_mw.append(each.emission.amplitudes * each.root_mw)
        return cls(transmitters, *map(np.concatenate, (sender, frequency_hz, root_mw)))
