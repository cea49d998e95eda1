"""The arithmetic of a sounding: from test rounds to gains, their errors, and how they move."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from airmean.core.bench_model import BenchModel
from airmean.core.types import Bools, Floats, Ints
from airmean.core.units import to_db
from airmean.model import orders
from airmean.model.waveform import Waveform
from airmean.sdr.energies import noise_scale
from airmean.sdr.layout import layout_of
from airmean.sdr.nominal import nominal_bench
from airmean.sdr.sounding import movement

_LEAST_JITTER = 1e-4  # What the 12-bit converters leave.
_DETECTION_SIGMAS = 4.5  # A large bench has thousands of links that might be absent.
_QUIET = 1.5  # A capture whose noise is within this of the lowest tenth met no burst.
_BURST = 10.0
_OWN_NOISE = 1e-4  # Of the power heard: the most noise that senders' converters and images make.


@dataclass(frozen=True, eq=False)
class Trial:
    """One listener's report on one pair of test slots."""

    listener: int
    senders: list[int]
    captures: int
    report: orders.Tested


@dataclass(frozen=True, eq=False)
class Series:
    """Every link's tests, as (passes, listener, sender), NaN where a pass had none.

    Attributes:
        weight: Of each test in the link's mean: its captures, less where a burst hit them.
    """

    gain: Floats
    variance: Floats
    weight: Floats
    time_s: Floats


@dataclass(frozen=True, eq=False)
class SoundedLinks:
    """(listener, sender) gains, 0 where lost in the noise, and their relative standard errors."""

    gain: Floats
    uncertainty: Floats


def quiet(silence: Sequence[orders.Silence]) -> tuple[float, float]:
    """Give one receiver's noise between bursts, and its background if that stands out."""
    noise_mw = np.concatenate([each.noise_mw for each in silence])
    kept = noise_mw <= _QUIET * np.quantile(noise_mw, 0.1)
    background_mw = np.concatenate([each.background_mw for each in silence])[kept]
    mean_mw, count = float(background_mw.mean()), len(background_mw)
    stands_out = count > 7 and abs(mean_mw) > 6 * background_mw.std() / math.sqrt(count)
    return float(noise_mw[kept].mean()), mean_mw if stands_out else 0.0


def series(
    passes: Sequence[Sequence[tuple[float, Trial]]], power_mw: Sequence[float], noise_mw: Floats
) -> Series:
    """Lay out each pass's trials, given with their times, by link."""
    gain, variance, weight, time_s = np.full((4, len(passes), len(noise_mw), len(noise_mw)), np.nan)
    for number, (trials, sent_mw) in enumerate(zip(passes, power_mw, strict=True)):
        for moment_s, trial in trials:
            heard, links = trial.report.hearing, (number, trial.listener, trial.senders)
            gain[links] = np.array(heard.power_mw) / sent_mw
            variance[links] = (np.array(heard.error_mw) / sent_mw) ** 2
            # Weighting by the variance itself would favour the tests that came out low.
            usual_mw = 2 * noise_mw[trial.listener] + _OWN_NOISE * abs(sum(heard.power_mw))
            weight[links] = trial.captures / max(heard.noise_mw / usual_mw, 1)
            time_s[links] = moment_s
    return Series(gain, variance, weight, time_s)


def links(tests: Series) -> SoundedLinks:
    """Average each link's tests. Its error is the noise's, and that of the scatter beyond it."""
    share = np.nan_to_num(tests.weight) / np.maximum(np.nansum(tests.weight, axis=0), 1e-300)
    gain = np.nansum(share * tests.gain, axis=0)
    from_noise = np.nansum(share**2 * tests.variance, axis=0)
    present = gain > _DETECTION_SIGMAS * np.sqrt(from_noise)
    gain = np.where(present, gain, 0.0)
    scatter = max(movement.scatter(tests.gain, tests.variance, gain), _LEAST_JITTER)
    relative = from_noise / np.where(present, gain, 1) ** 2 + scatter**2 * (share**2).sum(axis=0)
    return SoundedLinks(gain, np.where(present, np.sqrt(relative), 0.0))


def captures_needed(tests: Series, captures: Ints, passes_left: int, most: int) -> Ints:
    """Give (listener,) the captures that each further slot needs, for its weakest link.

    A gain's error biases the mean less the more links there are to average over, so a large
    network aims lower.
    """
    gain = links(tests).gain
    tested: Bools = np.isfinite(tests.gain)
    one_capture = np.nansum(tests.variance * tests.weight, axis=0) / np.maximum(tested.sum(0), 1)
    relative = np.where(gain > 0, one_capture / np.where(gain > 0, gain, 1) ** 2, 0)
    aim = min(1e-4 * len(captures), 5e-3)
    wanted = relative.max(axis=1) / aim**2 / (passes_left / 2)  # Half of the passes test a link.
    return np.asarray(np.ceil(wanted).clip(1, most), dtype=np.int64)


def bench_model(
    waveform: Waveform,
    found: SoundedLinks,
    trials: Sequence[Trial],
    noise_mw: Floats,
    power_mw: float,
) -> BenchModel:
    """Describe these radios on this waveform, and the bursts, in the simulator's terms."""
    model = replace(nominal_bench(waveform), sounding_mw=power_mw / 2)
    snr = np.maximum(
        found.gain * model.sounding_mw / (noise_scale(layout_of(waveform)) * noise_mw[:, None]),
        1e-6,
    )
    # The model takes every link as sounded alike; the rest of its error goes into its floor.
    rest = np.maximum(found.uncertainty**2 - (2 / snr + 1 / snr**2) / model.sounding_samples, 0)
    gain_error = math.sqrt(float((rest * movement.row_shares(found.gain)).sum()))
    signal_mw = np.array([max(sum(each.report.hearing.power_mw) / 2, 0) for each in trials])
    heard_noise_mw = np.array([each.report.hearing.noise_mw for each in trials])
    thermal_mw = noise_scale(layout_of(waveform)) * noise_mw[[each.listener for each in trials]]
    calm = (
        heard_noise_mw
        < _BURST * noise_mw[[each.listener for each in trials]] + _OWN_NOISE * signal_mw
    )
    clear = calm & (signal_mw > thermal_mw)
    jitter, ripple = model.jitter, model.ripple
    if clear.any():
        samples = model.noise_samples * np.array([each.captures for each in trials])[clear]
        inverse_snr = thermal_mw[clear] / signal_mw[clear]
        expected = (2 * inverse_snr + inverse_snr**2) / samples
        errors = np.array([each.report.error_mw for each in trials])[clear] / signal_mw[clear]
        weights = 1 / (expected + max(np.median(errors) ** 2, 1e-8)) ** 2  # Strong links show it.
        jitter = math.sqrt(max(np.average(errors**2 - expected, weights=weights), _LEAST_JITTER**2))
        ripple = math.sqrt(np.mean(np.array([each.report.ripple for each in trials])[clear] ** 2))
    burst_share, burst_dbm = _bursts(trials, signal_mw, noise_mw)
    return replace(
        model,
        gain_error=min(gain_error, 1.0),
        jitter=min(jitter, 1.0),
        ripple=min(ripple, 1.0),
        burst_share=burst_share,
        burst_dbm=burst_dbm or model.burst_dbm,
    )


def _bursts(
    trials: Sequence[Trial], signal_mw: Floats, noise_mw: Floats
) -> tuple[float, float | None]:
    """Give the share of the captures that a burst hit, and its median power in them."""
    hits = [
        mw
        for trial, own_mw in zip(trials, signal_mw, strict=True)
        for mw in trial.report.noise_mw
        if mw > _BURST * noise_mw[trial.listener] + _OWN_NOISE * own_mw
    ]
    if not hits:
        return 0.0, None
    return len(hits) / sum(len(t.report.noise_mw) for t in trials), float(to_db(np.median(hits)))
