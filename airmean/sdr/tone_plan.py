"""Whether the two bands can hold the crystals' errors at a carrier, and may be used there."""

import logging

from airmean.errors import InputError
from airmean.model.signal import SignalSettings

logger = logging.getLogger(__name__)

CARRIER_RANGE_HZ = 70e6, 6e9
"""What any Pluto could take. A stock one reports a narrower range, which the driver checks."""

SAMPLE_RATE_RANGE_HZ = 521_000, 61_440_000

LICENCE_FREE_HZ = (
    (433.05e6, 434.79e6),
    (863e6, 870e6),
    (902e6, 928e6),
    (2400e6, 2483.5e6),
    (5725e6, 5875e6),
)
"""Bands that are licence-free somewhere. Not one of them is so everywhere, at every power."""

_PASSBAND = 0.4  # Of the sample rate, on each side: where the Pluto's FIR filter is flat.
_SKIRT_BINS = 8  # A windowed tone's energy lies within this many bins of it.


def check_tone_plan(signal: SignalSettings, carrier_hz: float) -> None:
    """Refuse settings under which a tone could leave its band, or something else enter it."""
    require_within("carrier_hz", carrier_hz, *CARRIER_RANGE_HZ)
    require_within("signal.sample_rate_hz", signal.sample_rate_hz, *SAMPLE_RATE_RANGE_HZ)
    (bottom, lower_top), (upper_bottom, top) = signal.bands_hz
    error_hz, drift_hz = (ppm * 1e-6 * carrier_hz for ppm in (signal.crystal_ppm, signal.drift_ppm))
    skirt_hz = _SKIRT_BINS * signal.sample_rate_hz / signal.samples
    reach_hz = probe_reach_hz(signal, carrier_hz)
    rooms = (
        (
            upper_bottom - lower_top,
            0.0,
            "between the two bands",
            "put signal.subcarriers_hz in rising order, at least signal.band_hz apart",
        ),
        (
            (signal.band_hz - signal.spread_hz) / 2,
            drift_hz + skirt_hz,
            "at a band's edges, for drift",
            "widen signal.band_hz, or lower signal.spread_hz or signal.drift_ppm",
        ),
        # Carriers and I/Q images lie below this. A first probe is sent and heard uncorrected.
        (
            min(bottom - drift_hz, signal.centre_hz - reach_hz - error_hz),
            error_hz + skirt_hz,
            "below the bands, for leaking carriers",
            "raise signal.subcarriers_hz, or lower signal.crystal_ppm",
        ),
        (
            _PASSBAND * signal.sample_rate_hz - max(top, signal.centre_hz + reach_hz - error_hz),
            error_hz,
            "above the bands, within the receiver's filter",
            "raise signal.sample_rate_hz, or lower signal.subcarriers_hz",
        ),
    )
    for room_hz, needed_hz, where, remedy in rooms:
        if room_hz < needed_hz:
            raise InputError(
                f"at {carrier_hz / 1e6:g} MHz the tone plan needs {needed_hz / 1e3:.0f} kHz "
                f"{where}, and has {room_hz / 1e3:.0f}; {remedy}"
            )


def probe_reach_hz(signal: SignalSettings, carrier_hz: float) -> float:
    """Give how far from its nominal frequency one radio may hear another's uncorrected tone."""
    skirt_hz = _SKIRT_BINS * signal.sample_rate_hz / signal.samples
    return (2 * signal.crystal_ppm + signal.drift_ppm / 2) * 1e-6 * carrier_hz + skirt_hz


def require_within(key: str, number: float, low: float, high: float, *, whose: str = "a") -> None:
    """Refuse a setting that a radio would answer with a bare error number."""
    if not low <= number <= high:
        raise InputError(f"{key} is {number:,.0f}; {whose} Pluto takes {low:,.0f} to {high:,.0f}")


def warn_if_licensed(signal: SignalSettings, carrier_hz: float) -> None:
    """Log a warning if the signal, or its image, is outside every licence-free band."""
    reach_hz = signal.bands_hz[1][1]
    if not any(low + reach_hz <= carrier_hz <= high - reach_hz for low, high in LICENCE_FREE_HZ):
        logger.warning(
            "%g MHz, give or take %.0f kHz, is outside the licence-free bands; transmit there "
            "only with a licence, or through cables and attenuators",
            carrier_hz / 1e6,
            reach_hz / 1e3,
        )
