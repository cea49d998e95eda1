"""Choosing a waveform that holds the values and the crystals' errors, and may be sent."""

import logging
import math
from bisect import bisect_left
from itertools import product

from msgspec.structs import replace

from airmean.core.choices import MAX_SIZE, Tones
from airmean.errors import InputError
from airmean.sdr import levels
from airmean.sdr.settings import SignalSettings, Waveform
from airmean.sdr.subcarriers import PASSBAND, SKIRT_BINS, bins_needed, slip_hz, subcarrier_map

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

_WIDEST_HZ = 20_000_000  # What a stock Pluto's analogue filters pass.
_RATE_STEP_HZ = 100_000
_MOST_SAMPLES = 2**18
_FAST_LENGTHS = sorted(
    64 * 2**a * 3**b * 5**c for a, b, c in product(range(13), range(5), range(3))
)
# Narrow bins save bandwidth, but the crystals must move far less than a bin in a round.
_USUAL_BIN_PPM, _LEAST_BIN_PPM = 0.15, 0.1
_SPACING_BINS = 6  # For one number: at this spacing, a sender leaks 50 dB less to the next.
_NOISE_LIKE_BACK_OFF = 6  # Over two tones' need. It lets I and Q peak at 4.9 times their RMS.


def choose_waveform(
    signal: SignalSettings,
    *,
    size: int,
    nodes: int,
    tones: Tones,
    carrier_hz: float,
    bins: int = 1,
    pilots: int = 0,
    back_off_db: float = 0.0,
    band_hz: tuple[float, float] | None = None,
) -> Waveform:
    """Give the shortest waveform that carries ``size`` entries from each of ``nodes``.

    It stays within ``band_hz``, and within the licence-free band that the carrier lies in.

    Raises:
        InputError: If it cannot, with the largest size that would fit.
    """
    check_tone_plan(signal, carrier_hz)
    if bins > 1 and tones != "shared":
        raise InputError(f"--bins {bins} widens shared subcarriers; add --tones shared")
    wanted = Waveform(
        signal=signal,
        carrier_hz=carrier_hz,
        size=size,
        nodes=nodes,
        tones=tones,
        bins=bins,
        pilots=pilots if tones == "shared" else 0,  # Spread tones show each link by themselves.
        back_off_db=back_off_db,
    )
    widest_hz, limit = _widest(carrier_hz, band_hz)
    if size <= MAX_SIZE and (fitted := _fit(wanted, widest_hz)):
        require_in_band(fitted, band_hz)
        return fitted
    largest = _largest_size(wanted, widest_hz)
    remedies = "" if tones == "shared" or largest == MAX_SIZE else ", fewer nodes or --tones shared"
    raise InputError(
        f"a value of {size:,} entries does not fit: with {nodes} nodes on {tones} tones at "
        f"{carrier_hz / 1e6:g} MHz, {limit} holds at most {largest:,}; use fewer entries{remedies}"
    )


def require_in_band(waveform: Waveform, band_hz: tuple[float, float] | None) -> None:
    """Refuse a waveform that could leave a node's own band."""
    # The sample rate bounds whatever any later order could put on the air.
    carrier_hz, reach_hz = waveform.carrier_hz, waveform.signal.sample_rate_hz / 2
    low_hz, high_hz = carrier_hz - reach_hz, carrier_hz + reach_hz
    if band_hz is None or band_hz[0] <= low_hz <= high_hz <= band_hz[1]:
        return
    remedy = "choose another --carrier-hz"
    widest_hz, _ = _widest(carrier_hz, band_hz)
    if waveform.size > 1 and widest_hz >= SignalSettings().sample_rate_hz:
        usual = replace(waveform.signal, sample_rate_hz=int(widest_hz), samples=256)
        largest = _largest_size(replace(waveform, signal=usual), widest_hz, _USUAL_BIN_PPM)
        remedy += f", or send at most {largest:,} entries"
    raise InputError(
        f"its own --band-hz is {band_hz[0] / 1e6:g} to {band_hz[1] / 1e6:g} MHz, and this run "
        f"needs {low_hz / 1e6:g} to {high_hz / 1e6:g} MHz; {remedy}"
    )


def max_power_mw(waveform: Waveform) -> float:
    """Give the most that a node can send in all, whatever its value, within the DAC's range."""
    return levels.MAX_POWER_MW / min(subcarrier_map(waveform).pairs, _NOISE_LIKE_BACK_OFF)


def check_tone_plan(signal: SignalSettings, carrier_hz: float) -> None:
    """Refuse settings under which a tone could leave its band, or something else enter it."""
    require_within("carrier_hz", carrier_hz, *CARRIER_RANGE_HZ)
    require_within("signal.sample_rate_hz", signal.sample_rate_hz, *SAMPLE_RATE_RANGE_HZ)
    (bottom, lower_top), (upper_bottom, top) = signal.bands_hz
    error_hz, drift_hz = (ppm * 1e-6 * carrier_hz for ppm in (signal.crystal_ppm, signal.drift_ppm))
    skirt_hz = SKIRT_BINS * signal.bin_hz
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
            PASSBAND * signal.sample_rate_hz - max(top, signal.centre_hz + reach_hz - error_hz),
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
    skirt_hz = SKIRT_BINS * signal.bin_hz
    return (2 * signal.crystal_ppm + signal.drift_ppm / 2) * 1e-6 * carrier_hz + skirt_hz


def require_within(key: str, number: float, low: float, high: float, *, whose: str = "a") -> None:
    """Refuse a setting that a radio would answer with a bare error number."""
    if not low <= number <= high:
        raise InputError(f"{key} is {number:,.0f}; {whose} Pluto takes {low:,.0f} to {high:,.0f}")


def warn_if_licensed(waveform: Waveform) -> None:
    """Log a warning if the signal, or its image, is outside every licence-free band."""
    carrier_hz, reach_hz = waveform.carrier_hz, subcarrier_map(waveform).bands_hz[1][1]
    if not any(low + reach_hz <= carrier_hz <= high - reach_hz for low, high in LICENCE_FREE_HZ):
        logger.warning(
            "%g MHz, give or take %.0f kHz, is outside the licence-free bands; transmit there "
            "only with a licence, or through cables and attenuators",
            carrier_hz / 1e6,
            reach_hz / 1e3,
        )


def _widest(carrier_hz: float, band_hz: tuple[float, float] | None) -> tuple[float, str]:
    """Give the highest sample rate that may be chosen, and what limits it."""
    limits = [(float(_WIDEST_HZ), "a Pluto")]
    bands = [(band, "the licence-free band") for band in LICENCE_FREE_HZ]
    for (low_hz, high_hz), name in [*bands, (band_hz, "--band-hz")] if band_hz else bands:
        if low_hz <= carrier_hz <= high_hz:
            width_hz = 2 * min(carrier_hz - low_hz, high_hz - carrier_hz)
            limits.append((width_hz // _RATE_STEP_HZ * _RATE_STEP_HZ, name))
    return min(limits)


def _fit(
    wanted: Waveform, widest_hz: float, least_bin_ppm: float = _LEAST_BIN_PPM
) -> Waveform | None:
    """Raise the sample rate and the samples as far as the tones need; None if that is too far."""
    signal, ppm_hz = wanted.signal, wanted.carrier_hz * 1e-6
    if wanted.size == 1:
        return replace(wanted, signal=_resolving(wanted))
    # Each side of the carrier loses room for the crystals at both of its ends.
    bins, lost_hz = bins_needed(wanted), 4 * slip_hz(wanted)
    usual_hz = (bins * _USUAL_BIN_PPM * ppm_hz + lost_hz) / (2 * PASSBAND)
    stepped_hz = math.ceil(usual_hz / _RATE_STEP_HZ) * _RATE_STEP_HZ
    rate_hz = max(int(min(stepped_hz, widest_hz)), signal.sample_rate_hz)
    usable = 2 * PASSBAND - lost_hz / rate_hz
    if usable <= 0 or bins / usable > _MOST_SAMPLES:
        return None
    if usable * rate_hz / bins < least_bin_ppm * ppm_hz:
        return None
    samples = max(_FAST_LENGTHS[bisect_left(_FAST_LENGTHS, bins / usable)], signal.samples)
    return replace(wanted, signal=replace(signal, sample_rate_hz=rate_hz, samples=samples))


def _resolving(wanted: Waveform) -> SignalSettings:
    """Lengthen one number's waveform until its senders can be told apart, if crystals allow."""
    signal = wanted.signal
    while (
        wanted.tones == "spread"
        and signal.spread_hz / wanted.most_senders < _SPACING_BINS * signal.bin_hz
        and signal.bin_hz / 2 >= _LEAST_BIN_PPM * 1e-6 * wanted.carrier_hz
        and 2 * signal.samples <= _MOST_SAMPLES
    ):
        signal = replace(signal, samples=2 * signal.samples)
    return signal


def _largest_size(wanted: Waveform, widest_hz: float, least_bin_ppm: float = _LEAST_BIN_PPM) -> int:
    def too_large(size: int) -> bool:
        return _fit(replace(wanted, size=size), widest_hz, least_bin_ppm) is None

    return bisect_left(range(1, MAX_SIZE + 1), True, key=too_large)
