"""All that a node knows of hardware."""

from collections.abc import Mapping
from typing import Literal, Protocol

import msgspec

from airmean.core.units import Complexes
from airmean.errors import InputError, RunError


class Identity(msgspec.Struct, frozen=True):
    """What a radio says about itself. Only ``hardware`` transmits."""

    uri: str
    serial: str
    model: str
    firmware: str
    source: Literal["loopback", "virtual", "hardware"]


class RadioError(RunError):
    """A radio failed, and trying again will not help."""


class RadioFault(RadioError):
    """A call failed or timed out. The next call connects afresh, so the step may be repeated."""


class ClippingError(RadioError):
    """A capture reached the ADC's limit, and was discarded."""


class Radio(Protocol):
    """A transmitter and a receiver, tuned alike. It opens silent, and serves one thread."""

    @property
    def identity(self) -> Identity:
        """Which radio this is."""

    @property
    def rx_gain_range_db(self) -> tuple[int, int]:
        """The lowest and the highest RX gain at this carrier."""

    def set_rx_gain(self, gain_db: int) -> None:
        """Fix the receiver's gain."""

    def send(self, waveform: Complexes, gain_db: float) -> None:
        """Repeat a waveform, with full scale at 1, until the next ``send`` or ``stop``."""

    def stop(self) -> None:
        """End the waveform, and stay ready for the next. The carrier may still leak."""

    def capture(self) -> Complexes:
        """Give samples, in ADC counts, that were all taken after this call began."""

    def silence(self) -> None:
        """Stop everything that could radiate. The next ``send`` undoes it."""

    def close(self) -> None:
        """Silence the radio if it can be reached, and let go of it. Never raises."""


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
