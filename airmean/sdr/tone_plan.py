"""Choosing a waveform that holds the values and the crystals' errors, and may be sent."""

import logging
import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import product

from msgspec.structs import replace

from airmean.core.choices import MAX_SIZE, Tones
from airmean.errors import InputError
from airmean.sdr.levels import PLUTO_LIMITS
from airmean.sdr.radio import RadioLimits
from airmean.sdr.settings import SignalSettings, Waveform
from airmean.sdr.subcarriers import (
    PASSBAND,
    SKIRT_BINS,
    SPACING_BINS,
    BlockComb,
    bins_needed,
    folded_spacing_bins,
    in_two_bands,
    pairs_per_slot,
    slip_hz,
    subcarrier_map,
)

logger = logging.getLogger(__name__)

LICENCE_FREE_HZ = (
    (433.05e6, 434.79e6),
    (863e6, 870e6),
    (902e6, 928e6),
    (2400e6, 2483.5e6),
    (5725e6, 5875e6),
)
"""Bands that are licence-free somewhere. Not one of them is so everywhere, at every power."""

_RATE_STEP_HZ = 100_000
_MOST_SAMPLES = 2**18
_FAST_LENGTHS = sorted(
    64 * 2**a * 3**b * 5**c for a, b, c in product(range(13), range(5), range(3))
)
# Narrow bins save bandwidth, but the crystals must move far less than a bin in a round.
_USUAL_BIN_PPM, _LEAST_BIN_PPM = 0.15, 0.1
_NOISE_LIKE_BACK_OFF = 6  # Over two tones' need. It lets I and Q peak at 4.9 times their RMS.
# A short vector is repeated until a slot holds so many pairs, which divides compression by as much.
_REPEATED_PAIRS = 32, 16, 8, 4
_MOST_REPEATED_SAMPLES = 2**14  # They cost 15 % of the round rate.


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
    limits: Sequence[RadioLimits] = (),
) -> Waveform:
    """Give the shortest waveform that carries ``size`` entries from each of ``nodes``.

    It stays within ``band_hz``, and within the licence-free band that the carrier lies in.

    Args:
        limits: Those of every radio, once they are known. Until then, a Pluto's power and
            bandwidth stand in.

    Raises:
        InputError: If it cannot fit, with the largest size, bins or pilots that would.
    """
    for each in limits:
        each.require_tuning(carrier_hz, signal.sample_rate_hz, "the radio")
    check_tone_plan(signal, carrier_hz)
    if bins > 1 and tones != "shared":
        raise InputError(f"--bins {bins} widens shared subcarriers; add --tones shared")
    limits = limits or [PLUTO_LIMITS]
    wanted = Waveform(
        signal=signal,
        carrier_hz=carrier_hz,
        size=size,
        nodes=nodes,
        tones=tones,
        bins=bins,
        pilots=pilots if tones == "shared" else 0,  # Spread tones show each link by themselves.
        back_off_db=back_off_db,
        two_tone_mw=min(each.max_power_mw for each in limits),
    )
    widest_hz, limit = _widest(carrier_hz, band_hz, limits)
    if size <= MAX_SIZE and (fitted := _repeated(wanted, widest_hz) or _fit(wanted, widest_hz)):
        require_in_band(fitted, band_hz)
        return fitted
    where = f"at {carrier_hz / 1e6:g} MHz, {limit} holds at most"
    key, largest = _to_shrink(wanted, widest_hz)
    if key != "size":
        asked = f"--{key} {getattr(wanted, key)} does not fit"
        entries = f"with {size:,} entries " if size > 1 else ""
        raise InputError(f"{asked}: {entries}{where} {largest:,}; give --{key} {largest} or fewer")
    remedies = "" if tones == "shared" or largest == MAX_SIZE else ", fewer nodes or --tones shared"
    raise InputError(
        f"a value of {size:,} entries does not fit: with {nodes} nodes on {tones} tones "
        f"{where} {largest:,}; use fewer entries{remedies}"
    )


def require_in_band(waveform: Waveform, band_hz: tuple[float, float] | None) -> None:
    """Refuse a waveform that could leave a node's own band."""
    # The sample rate bounds whatever any later command could put on the air.
    carrier_hz, reach_hz = waveform.carrier_hz, waveform.signal.sample_rate_hz / 2
    low_hz, high_hz = carrier_hz - reach_hz, carrier_hz + reach_hz
    if band_hz is None or band_hz[0] <= low_hz <= high_hz <= band_hz[1]:
        return
    remedy = "choose another --carrier-hz"
    widest_hz, _ = _widest(carrier_hz, band_hz, [])
    if not in_two_bands(waveform) and widest_hz >= SignalSettings().sample_rate_hz:
        usual = replace(waveform.signal, sample_rate_hz=int(widest_hz), samples=256)
        key, largest = _to_shrink(
            replace(waveform, signal=usual, copies=1), widest_hz, _USUAL_BIN_PPM
        )
        if largest < getattr(waveform, key):
            remedy += f", or send at most {largest:,} {'entries' if key == 'size' else key}"
    raise InputError(
        f"its own --band-hz is {band_hz[0] / 1e6:g} to {band_hz[1] / 1e6:g} MHz, and this run "
        f"needs {low_hz / 1e6:g} to {high_hz / 1e6:g} MHz; {remedy}"
    )


def back_off(waveform: Waveform) -> float:
    """Give how many times less power the samples have than two tones at their highest peak."""
    crest = 1
    if not in_two_bands(waveform):
        many = isinstance(subcarrier_map(waveform), BlockComb)
        crest = (
            _NOISE_LIKE_BACK_OFF if many else min(pairs_per_slot(waveform), _NOISE_LIKE_BACK_OFF)
        )
    return float(crest * 10 ** (waveform.back_off_db / 10))


def max_power_mw(waveform: Waveform) -> float:
    """Give the most that a node can send in all, whatever its value, within the DAC's range."""
    return waveform.two_tone_mw / back_off(waveform)


def check_tone_plan(signal: SignalSettings, carrier_hz: float) -> None:
    """Refuse settings under which a tone could leave its band, or something else enter it."""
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


def _widest(
    carrier_hz: float, band_hz: tuple[float, float] | None, limits: Sequence[RadioLimits]
) -> tuple[float, str]:
    """Give the highest sample rate that may be chosen, and what limits it."""
    rates = [(each.bandwidth_hz, "the radios' bandwidth") for each in limits]
    rates += [
        (each.sample_rate_hz[1], "the radios' rate") for each in limits if each.sample_rate_hz
    ]
    bands = [(band, "the licence-free band") for band in LICENCE_FREE_HZ]
    for (low_hz, high_hz), name in [*bands, (band_hz, "--band-hz")] if band_hz else bands:
        if low_hz <= carrier_hz <= high_hz:
            width_hz = 2 * min(carrier_hz - low_hz, high_hz - carrier_hz)
            rates.append((width_hz // _RATE_STEP_HZ * _RATE_STEP_HZ, name))
    return min(rates, key=lambda rate: rate[0], default=(0.0, ""))


def _repeated(wanted: Waveform, widest_hz: float) -> Waveform | None:
    """Repeat a few spread tones across the band, so that they withstand compression as many do.

    One number needs that only if its senders are too many for folded tones.
    """
    if wanted.tones == "shared":
        return None
    if wanted.size == 1 and subcarrier_map(_resolving(wanted)).folded:
        return None
    most_samples = max(_MOST_REPEATED_SAMPLES, wanted.signal.samples)
    for pairs in _REPEATED_PAIRS:
        copies = math.ceil(pairs / pairs_per_slot(wanted))
        fitted = _fit(replace(wanted, copies=copies), widest_hz) if copies > 1 else None
        if fitted and fitted.signal.samples <= most_samples:
            return fitted
    return None


def _fit(
    wanted: Waveform, widest_hz: float, least_bin_ppm: float = _LEAST_BIN_PPM
) -> Waveform | None:
    """Raise the sample rate and the samples as far as the tones need; None if that is too far."""
    signal, ppm_hz = wanted.signal, wanted.carrier_hz * 1e-6
    if in_two_bands(wanted):
        return _resolving(wanted)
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


def _resolving(wanted: Waveform) -> Waveform:
    """Lengthen one number's waveform until its senders can be told apart, if crystals allow."""
    while (
        wanted.tones == "spread"
        and folded_spacing_bins(wanted) < SPACING_BINS
        and wanted.signal.bin_hz / 2 >= _LEAST_BIN_PPM * 1e-6 * wanted.carrier_hz
        and 2 * wanted.signal.samples <= _MOST_SAMPLES
    ):
        wanted = replace(wanted, signal=replace(wanted.signal, samples=2 * wanted.signal.samples))
    return wanted


def _to_shrink(
    wanted: Waveform, widest_hz: float, least_bin_ppm: float = _LEAST_BIN_PPM
) -> tuple[str, int]:
    """Give the first of ``bins``, ``pilots`` and ``size`` that can make a waveform fit, and how."""

    def largest(waveform: Waveform, key: str, most: int) -> int:
        def too_large(count: int) -> bool:
            return _fit(replace(waveform, **{key: count}), widest_hz, least_bin_ppm) is None

        return bisect_left(range(1, most + 1), True, key=too_large)

    for key in ("bins", "pilots") if wanted.size <= MAX_SIZE else ():
        if count := largest(wanted, key, getattr(wanted, key) - 1):
            return key, count
    return "size", largest(replace(wanted, bins=1), "size", MAX_SIZE)
