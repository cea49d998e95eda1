"""The arithmetic of a sounding: from silence and test rounds to noise, gains and their errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from airmean.core.types import Floats, Ints
from airmean.model import orders
from airmean.sdr.sounding.movement import Series, scatter

LEAST_JITTER = 1e-4
"""The relative error that the 12-bit converters leave."""

OWN_NOISE = 1e-4
"""Of the power heard: the most noise that the senders' converters and I/Q images make."""

_DETECTION_SIGMAS = 4.5  # A large bench has thousands of links that might be absent.
_QUIET = 1.5  # A capture whose noise is within this of the lowest tenth met no burst.


@dataclass(frozen=True, eq=False)
class Trial:
    """One listener's report on one pair of test slots.

    Attributes:
        sent_mw: By each sender.
        captures: In each slot.
        time_s: Since the first test, at the pace of Plutos.
    """

    listener: int
    senders: list[int]
    sent_mw: float
    captures: int
    time_s: float
    report: orders.Tested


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


def series(passes: Sequence[Sequence[Trial]], noise_mw: Floats) -> Series:
    """Lay out each pass's trials by link."""
    gain, variance, weight, time_s = np.full((4, len(passes), len(noise_mw), len(noise_mw)), np.nan)
    for number, trials in enumerate(passes):
        for trial in trials:
            heard, links = trial.report.hearing, (number, trial.listener, trial.senders)
            gain[links] = np.array(heard.power_mw) / trial.sent_mw
            variance[links] = (np.array(heard.error_mw) / trial.sent_mw) ** 2
            # Weighting by the variance itself would favour the tests that came out low.
            usual_mw = 2 * noise_mw[trial.listener] + OWN_NOISE * abs(sum(heard.power_mw))
            weight[links] = trial.captures / max(heard.noise_mw / usual_mw, 1)
            time_s[links] = trial.time_s
    return Series(gain, variance, weight, time_s)


def links(tests: Series) -> SoundedLinks:
    """Average each link's tests. Its error is the noise's, and that of the scatter beyond it."""
    share = np.nan_to_num(tests.weight) / np.maximum(np.nansum(tests.weight, axis=0), 1e-300)
    gain = np.nansum(share * tests.gain, axis=0)
    from_noise = np.nansum(share**2 * tests.variance, axis=0)
    present = gain > _DETECTION_SIGMAS * np.sqrt(from_noise)
    gain = np.where(present, gain, 0.0)
    from_scatter = max(scatter(tests, gain), LEAST_JITTER) ** 2 * (share**2).sum(axis=0)
    relative = from_noise / np.where(present, gain, 1) ** 2 + from_scatter
    return SoundedLinks(gain, np.where(present, np.sqrt(relative), 0.0))


def captures_needed(tests: Series, passes: int, most: int) -> Ints:
    """Give (listener,) the captures that each slot of so many passes needs, for its weakest link.

    A gain's error biases the mean less the more links there are to average over, so a large
    network aims lower.
    """
    gain = links(tests).gain
    count = np.maximum(np.isfinite(tests.gain).sum(axis=0), 1)
    one_capture = np.nansum(tests.variance * tests.weight, axis=0) / count
    relative = np.where(gain > 0, one_capture / np.where(gain > 0, gain, 1) ** 2, 0)
    aim = min(1e-4 * len(gain), 5e-3)
    # A pass takes each link on two places, unless its two ends send together.
    wanted = relative.max(axis=1) / aim**2 / passes
    return np.asarray(np.ceil(wanted).clip(1, most), dtype=np.int64)
