"""All that airmean knows of hardware: what a driver does, and the figures of its radio."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Literal

import msgspec
import numpy as np
from msgspec.structs import force_setattr

from airmean.core.units import Complexes
from airmean.errors import InputError, RunError
from airmean.system.loading import UserCode

PEAK_FRACTION = 0.9
"""How much of the DAC's range a waveform may use. Its interpolation filters overshoot."""

RX_FULL_SCALE_MW = 1.0
"""The nominal power of a tone that fills any radio's ADC at an RX gain of 0 dB.

Consensus needs no calibrated radio. A sounding measures each link from one radio's nominal mW to
another's, so whatever the nominal figures miss is in the gains.
"""

_ROUNDING_STEPS = 1e-6  # Keeps rounding errors from moving a gain to the next step.
_MOST_TX_GAIN_DB, _MOST_RX_GAIN_DB = 200, 100  # Either way. The second is what the wire carries.


class RadioError(RunError):
    """A radio failed, and trying again will not help."""


class RadioFault(RadioError):
    """A call failed or timed out. The next call opens the radio afresh, so it may be repeated."""


class ClippingError(RadioError):
    """A capture reached the ADC's limit, and was discarded."""


class RadioLimits(msgspec.Struct, frozen=True):
    """The figures of a radio that airmean keeps to.

    Attributes:
        full_scale_mw: The nominal power of a full-scale tone at the highest TX gain.
        tx_gain_db: The lowest and the highest TX gain, in the driver's own numbering.
        tx_step_db: The step between TX gains, counted down from the highest.
        rx_gain_db: The lowest and the highest RX gain. Whole decibels are used.
        carrier_hz: The lowest and the highest carrier, if others should be refused up front.
        sample_rate_hz: The same for the sample rate.
        bandwidth_hz: The highest sample rate that airmean may choose for a long vector.

    Example:
        >>> limits = airmean.RadioLimits(
        ...     full_scale_mw=10, tx_gain_db=(0, 60), tx_step_db=0.5, rx_gain_db=(0, 76)
        ... )
        >>> limits.tx_gain_for(0.1), limits.full_scale_at(40)
        (40.0, 0.1)
    """

    full_scale_mw: float
    tx_gain_db: tuple[float, float]
    tx_step_db: float
    rx_gain_db: tuple[int, int]
    carrier_hz: tuple[float, float] | None = None
    sample_rate_hz: tuple[float, float] | None = None
    bandwidth_hz: float = 20e6

    def __post_init__(self) -> None:
        # A driver's library may give NumPy numbers, which could be neither sent nor stored.
        for name in "full_scale_mw", "tx_step_db", "bandwidth_hz":
            force_setattr(self, name, _positive(name, getattr(self, name)))
        for name in "carrier_hz", "sample_rate_hz":
            if (given := getattr(self, name)) is not None:
                force_setattr(self, name, _range(name, given, math.inf))
        force_setattr(self, "tx_gain_db", _range("tx_gain_db", self.tx_gain_db, _MOST_TX_GAIN_DB))
        low, high = _range("rx_gain_db", self.rx_gain_db, _MOST_RX_GAIN_DB)
        if math.ceil(low) > high:
            raise _bad_limit("rx_gain_db", self.rx_gain_db, "a range that holds a whole number")
        force_setattr(self, "rx_gain_db", (math.ceil(low), math.floor(high)))

    @property
    def max_power_mw(self) -> float:
        """The most that two tones carry together, since they peak at their summed amplitudes."""
        return float(f"{self.full_scale_mw * PEAK_FRACTION**2 / 2:.6g}")

    def full_scale_at(self, tx_gain_db: float) -> float:
        """Give the power of a full-scale tone at this TX gain, in mW."""
        return float(self.full_scale_mw * 10 ** ((tx_gain_db - self.tx_gain_db[1]) / 10))

    def tx_gain_for(self, full_scale_mw: float) -> float:
        """Give the lowest TX gain at which a full-scale tone carries so much, or the highest."""
        wanted_db = 10 * math.log10(max(full_scale_mw / self.full_scale_mw, 1e-300))
        return self._tx_gain(math.floor(-wanted_db / self.tx_step_db + _ROUNDING_STEPS))

    def tx_gain_below(self, gain_db: float) -> float:
        """Give the highest TX gain that is no higher than this, or the lowest."""
        steps = (self.tx_gain_db[1] - gain_db) / self.tx_step_db
        return self._tx_gain(math.ceil(steps - _ROUNDING_STEPS))

    def require_tuning(self, carrier_hz: float, sample_rate_hz: float, whose: str) -> None:
        """Refuse a tuning that the radio would answer with a bare error number."""
        for key, number, allowed in (
            ("carrier_hz", carrier_hz, self.carrier_hz),
            ("signal.sample_rate_hz", sample_rate_hz, self.sample_rate_hz),
        ):
            low, high = allowed or (1, 1e12)
            if not low <= number <= high:
                raise InputError(f"{key} is {number:,.0f}; {whose} takes {low:,.0f} to {high:,.0f}")

    def _tx_gain(self, steps_down: int) -> float:
        lowest, highest = self.tx_gain_db
        most_steps = math.floor((highest - lowest) / self.tx_step_db + _ROUNDING_STEPS)
        gain_db = highest - min(max(steps_down, 0), most_steps) * self.tx_step_db
        return min(max(round(gain_db, 9), lowest), highest)


class Radio(UserCode):
    """The driver of a radio: a transmitter and a receiver, tuned alike.

    Subclass it, and name your class by ``--driver FILE.py:CLASS``. Samples are complex, with full
    scale at 1 on each rail, both ways. An instance is made and called on one thread. After a
    failure it is closed, and a new one is opened. docs/drivers.md has the whole contract.

    Attributes:
        limits: The radio's figures. Set them on the class, or in ``__init__``.
        simulated: True if nothing is radiated. A run's source is then ``virtual``.
        serial: Optional. It lets airmean notice one radio under two URIs, or a swapped one.
        model: Optional, for the records. By default, the name of the class.
        firmware: Optional, for the records.

    Example:
        >>> class Dummy(airmean.Radio):
        ...     limits = airmean.RadioLimits(1.25, (-80, 0), 0.5, (0, 60))
        ...     simulated = True
        ...     def __init__(self, uri, *, carrier_hz, sample_rate_hz): ...
        ...     def send(self, waveform, gain_db): ...
        ...     def stop(self): ...
        ...     def capture(self, samples, gain_db):
        ...         return np.random.default_rng().normal(0, 1e-3, 2 * samples).view(complex)
        ...     def close(self): ...
        >>> airmean.silence(["any"], driver=Dummy)
    """

    limits: RadioLimits
    simulated: bool = False
    serial: str = ""
    model: str = ""
    firmware: str = ""

    @abstractmethod
    def __init__(self, uri: str, *, carrier_hz: float, sample_rate_hz: int) -> None:
        """Open the radio, tuned and silent. The URI is as the user typed it."""

    @abstractmethod
    def send(self, waveform: Complexes, gain_db: float) -> None:
        """Repeat a waveform until the next ``send`` or ``stop``. Return once it is on the air."""

    @abstractmethod
    def stop(self) -> None:
        """End the waveform, and return once it is off the air. The carrier may still leak."""

    @abstractmethod
    def capture(self, samples: int, gain_db: int) -> Complexes:
        """Give so many samples at this fixed RX gain, all taken after the call began."""

    @abstractmethod
    def close(self) -> None:
        """Leave the radio silent, and let go of it. It may come while another call hangs."""

    def silence(self) -> None:
        """Optional: also stop what leaks while the radio idles. The next ``send`` undoes it."""
        self.stop()

    def set_call_timeout(self, seconds: float) -> None:
        """Optional: pass on to the radio's library how long one call may take."""

    @classmethod
    def check_address(cls, uri: str) -> str:
        """Optional: raise ``InputError`` for a bad URI, and give one spelling for each radio."""
        if not uri.strip():
            raise InputError(f"{uri!r} does not name one radio; give its URI")
        return uri

    @classmethod
    def library_versions(cls) -> dict[str, str]:
        """Optional: give the version of each library, or raise ``InputError`` if one is missing."""
        return {}

    @classmethod
    def silence_address(cls, uri: str) -> bool:
        """Optional: silence a radio without opening it, whoever started it, and give True."""
        return False


class Identity(msgspec.Struct, frozen=True):
    """What a radio says about itself. Only ``hardware`` transmits."""

    uri: str
    serial: str
    model: str
    firmware: str
    source: Literal["loopback", "virtual", "hardware"]


def require_distinct(identities: Mapping[str, Identity]) -> None:
    """Refuse two nodes that have one radio between them, under whatever URIs."""
    owners: dict[str, str] = {}
    for name, identity in identities.items():
        # Some clones report no serial number, which says nothing about which unit they are.
        if identity.serial and (first := owners.setdefault(identity.serial, name)) != name:
            raise InputError(
                f"nodes {first} ({identities[first].uri}) and {name} ({identity.uri}) are one "
                f"radio, with the serial {identity.serial}; give each node its own"
            )


def peak(samples: Complexes) -> float:
    """Give the largest I or Q, with full scale at 1. A capture that reaches 1 has clipped."""
    return float(np.abs(np.ascontiguousarray(samples, np.complex128).view(np.float64)).max())


def rx_full_scale_mw(rx_gain_db: float) -> float:
    """Give the nominal power of a tone that fills the ADC at this RX gain."""
    return float(RX_FULL_SCALE_MW * 10 ** (-rx_gain_db / 10))


def _positive(name: str, given: Any) -> float:
    try:
        if 0 < given < math.inf:
            return float(given)
    except (TypeError, ValueError):
        pass
    raise _bad_limit(name, given, "a finite number above 0")


def _range(name: str, given: Any, bound: float) -> tuple[float, float]:
    try:
        low, high = given
        if -bound <= low <= high <= bound and math.isfinite(high - low):
            return float(low), float(high)
    except (TypeError, ValueError):
        pass
    within = f", within ±{bound:g}" if bound < math.inf else ""
    raise _bad_limit(name, given, f"(lowest, highest), both finite{within}")


def _bad_limit(name: str, given: object, wanted: str) -> InputError:
    return InputError(f"RadioLimits: {name} is {given!r:.80}; give {wanted}")
