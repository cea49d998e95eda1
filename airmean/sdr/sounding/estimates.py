"""The arithmetic of a sounding: noise, gains, their movement, and the bench that they imply.

Each link counts by its part in what its listener hears, since that is its part in the weights.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from airmean.channel.settings import BenchModel
from airmean.core.units import Floats, Ints, to_db
from airmean.sdr import commands
from airmean.sdr.nominal import nominal_bench
from airmean.sdr.settings import Waveform

_DB_PER_RELATIVE_ERROR = 10 / math.log(10)
_CLEAR_SIGMAS = 10  # A weaker test shows its noise, and not the link's movement.
_BACKGROUND_SIGMAS, _LEAST_CAPTURES = 6, 8  # What it takes to tell a spur from chance.
_AIM_PER_NODE, _LOOSEST_AIM = 1e-4, 5e-3  # The relative error to which a link is sounded.
_FASTEST_S = 0.05  # About the time between two tests, so nothing faster can be told.
_DRIFT_HORIZON_S = 15.0  # From the sounding to the rounds that count most.
_MOST_LEVEL_ERROR_DB = 0.3  # Assumed. More than this is the room's movement, which hides it.
_MOVING = 0.1  # Links that scatter by this much are moved by people, and not by radios that warm.
_LEAST_JITTER = 1e-4  # The relative error that 12-bit converters leave.
_OWN_NOISE = 1e-3  # Of the power heard: the most that the senders' converters and oscillators make.
_DETECTION_SIGMAS = 4.5  # A large bench has thousands of links that might be absent.
_QUIET = 1.5  # A capture whose noise is within this of the lowest tenth met no burst.
_BURST = 10.0  # Times the quiet noise.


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

    def paired(self) -> "Series":
        """Merge each pass with its mirror, which cancels a gain's slope over the tone offsets."""
        weight = self.weight[::2] + self.weight[1::2]
        one, two = self.weight[::2] / weight, self.weight[1::2] / weight
        return Series(
            one * self.gain[::2] + two * self.gain[1::2],
            one**2 * self.variance[::2] + two**2 * self.variance[1::2],
            weight,
            self.time_s[::2],
        )


class _Changes(NamedTuple):
    """For every two tests of one link: half their squared log ratio less its noise, and the lag."""

    squares: Floats
    lags_s: Floats
    weights: Floats

    def mean(self, figures: Floats) -> float:
        return float(figures @ self.weights / self.weights.sum()) if self.weights.size else 0.0


def _importance(gain: Floats) -> Floats:
    """Give (listener, sender) weights that sum to 1, if every node hears something."""
    return np.asarray(gain / np.maximum(gain.sum(axis=1, keepdims=True), 1e-300) / len(gain))


def scatter(tests: Series, gain: Floats) -> float:
    """Give the relative standard deviation of a link's tests, beyond that of their noise."""
    changes = _changes(tests, gain)
    return math.sqrt(max(changes.mean(changes.squares), 0))


def moves(tests: Series) -> bool:
    """Tell whether the room moves the links."""
    return scatter(tests, links(tests).gain) > _MOVING


def movement(tests: Series, gain: Floats) -> tuple[float, float]:
    """Give the links' standard deviation in dB, and the time in which they forget it to 1/e.

    Half the squared change over a lag is fitted by sigma² (1 - exp(-lag / tau)). A sounding cannot
    tell how far links will go that move slower than it lasts, so tau is held to half its length.
    """
    changes = _changes(tests, gain)
    if changes.mean(changes.squares) <= 0:
        return 0.0, 1.0
    fits = []
    for tau_s in np.geomspace(_FASTEST_S, max(changes.lags_s.max() / 2, _FASTEST_S), 16).tolist():
        shape = -np.expm1(-changes.lags_s / tau_s)
        # The likelihood of Gaussian changes whose variances have this shape.
        level = max(changes.mean(changes.squares / shape), 1e-20)
        fits.append((math.log(level) + changes.mean(np.log(shape)), level, tau_s))
    _, level, tau_s = min(fits)
    return min(_DB_PER_RELATIVE_ERROR * math.sqrt(level), 30.0), tau_s


def level_error_db(tests: Series, attenuated: Series, gain: Floats) -> float:
    """Give how far one radio's gain will be off in the rounds, by its drift and its power.

    Args:
        attenuated: Two passes that differ only in the senders' power.
    """
    # A steady drift adds to the squared change as the lag squared, and scatter adds a constant.
    changes, steps = _changes(tests, gain), _changes(attenuated, gain)
    centred = changes.lags_s**2 - changes.mean(changes.lags_s**2)
    rate = changes.mean(centred * changes.squares) / max(changes.mean(centred**2), 1e-9)
    variance = max(rate, 0) * _DRIFT_HORIZON_S**2 + max(steps.mean(steps.squares), 0)
    return min(_DB_PER_RELATIVE_ERROR * math.sqrt(variance), _MOST_LEVEL_ERROR_DB)


def _changes(tests: Series, gain: Floats) -> _Changes:
    clear = (tests.gain > _CLEAR_SIGMAS * np.sqrt(tests.variance)) & (gain > 0)
    kept = np.where(clear, tests.gain, np.nan)
    log_gain, noise = np.log(kept), tests.variance / kept**2
    early, late = np.triu_indices(len(kept), 1)
    noises = (noise[early] + noise[late]) / 2
    squares = (log_gain[late] - log_gain[early]) ** 2 / 2 - noises
    both = np.isfinite(squares)
    # Where noise is all that scatters a link, it says little about the movement.
    typical = max(float(np.median(squares[both])), 1e-8) if both.any() else 1.0
    weights = _importance(gain) / (1 + noises / typical) ** 2
    return _Changes(squares[both], (tests.time_s[late] - tests.time_s[early])[both], weights[both])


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
    report: commands.Tested


@dataclass(frozen=True, eq=False)
class SoundedLinks:
    """(listener, sender) gains, 0 where lost in the noise, and their relative standard errors."""

    gain: Floats
    uncertainty: Floats


def quiet(silence: Sequence[commands.Silence]) -> tuple[float, float]:
    """Give one receiver's noise between bursts, and its background if that stands out."""
    noise_mw = np.concatenate([each.noise_mw for each in silence])
    kept = noise_mw <= _QUIET * np.quantile(noise_mw, 0.1)
    background_mw = np.concatenate([each.background_mw for each in silence])[kept]
    mean_mw, count = float(background_mw.mean()), len(background_mw)
    stands_out = count >= _LEAST_CAPTURES and abs(
        mean_mw
    ) > _BACKGROUND_SIGMAS * background_mw.std() / math.sqrt(count)
    return float(noise_mw[kept].mean()), mean_mw if stands_out else 0.0


def series(passes: Sequence[Sequence[Trial]], noise_mw: Floats) -> Series:
    """Lay out each pass's trials by link."""
    gain, variance, weight, time_s = np.full((4, len(passes), len(noise_mw), len(noise_mw)), np.nan)
    for number, trials in enumerate(passes):
        for trial in trials:
            heard, links = trial.report.measurement, (number, trial.listener, trial.senders)
            gain[links] = np.array(heard.power_mw) / trial.sent_mw
            variance[links] = (np.array(heard.error_mw) / trial.sent_mw) ** 2
            # Weighting by the variance itself would favour the tests that came out low.
            usual_mw = 2 * noise_mw[trial.listener] + _OWN_NOISE * abs(sum(heard.power_mw))
            weight[links] = trial.captures / max(heard.noise_mw / usual_mw, 1)
            time_s[links] = trial.time_s
    return Series(gain, variance, weight, time_s)


def links(tests: Series) -> SoundedLinks:
    """Average each link's tests. Its error is the noise's, and that of the scatter beyond it."""
    weight = np.nan_to_num(tests.weight) / np.maximum(np.nansum(tests.weight, axis=0), 1e-300)
    gain = np.nansum(weight * tests.gain, axis=0)
    from_noise = np.nansum(weight**2 * tests.variance, axis=0)
    present = gain > _DETECTION_SIGMAS * np.sqrt(from_noise)
    gain = np.where(present, gain, 0.0)
    from_scatter = max(scatter(tests, gain), _LEAST_JITTER) ** 2 * (weight**2).sum(axis=0)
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
    aim = min(_AIM_PER_NODE * len(gain), _LOOSEST_AIM)
    # A pass takes each link at two tone offsets, unless its two ends send together.
    wanted = relative.max(axis=1) / aim**2 / passes
    return np.asarray(np.ceil(wanted).clip(1, most), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class TestRounds:
    """What the test rounds gave.

    Attributes:
        passes: In turn, a pass and the same with its tone offsets mirrored.
        attenuated: Part of the last such pair's first pass again, at another power.
    """

    passes: list[list[Trial]]
    attenuated: list[Trial]


def measured_bench(
    waveform: Waveform, trials: TestRounds, found: SoundedLinks, noise_mw: Floats, power_mw: float
) -> BenchModel:
    """Describe these radios, on this waveform and in this room, in the simulator's terms."""
    model = replace(nominal_bench(waveform), sounding_mw=power_mw / 2, sounded=True)
    snr = found.gain * model.sounding_mw / (model.noise_scale * noise_mw[:, None]) + 1e-6
    # The model takes every link as sounded alike; the rest of its error goes into its floor.
    rest = np.maximum(found.uncertainty**2 - (2 / snr + 1 / snr**2) / model.sounding_samples, 0)
    tests = series(trials.passes, noise_mw)
    attenuated = series([trials.passes[-2], trials.attenuated], noise_mw)
    movement_db, movement_s = movement(tests, found.gain)
    model = replace(
        model,
        gain_error=min(math.sqrt(float((rest * _importance(found.gain)).sum())), 1.0),
        movement_db=movement_db,
        movement_s=movement_s,
        level_error_db=level_error_db(tests.paired(), attenuated, found.gain),
    )
    every = [trial for each in trials.passes for trial in each]
    return _with_bursts(
        _with_errors(model, every, noise_mw, filled=waveform.bins > 1), every, noise_mw
    )


def _with_errors(
    model: BenchModel, trials: Sequence[Trial], noise_mw: Floats, *, filled: bool
) -> BenchModel:
    """Measure the jitter and the ripple, from the trials that neither noise nor a burst hid."""
    clear = [
        trial
        for trial in trials
        if _energy_mw(trial) > model.noise_scale * noise_mw[trial.listener]
        and max(trial.report.noise_mw) < _burst_mw(trial, noise_mw)
    ]
    if not clear:
        return model
    energy_mw = np.array([_energy_mw(trial) for trial in clear])
    inverse_snr = model.noise_scale * noise_mw[[trial.listener for trial in clear]] / energy_mw
    samples = model.noise_samples * np.array([trial.captures for trial in clear])
    expected = (2 * inverse_snr + inverse_snr**2) / samples
    squares = (np.array([trial.report.error_mw for trial in clear]) / energy_mw) ** 2
    # Strong links show the jitter best, since noise hides less of it.
    weights = 1 / (expected + max(np.median(squares), _LEAST_JITTER**2)) ** 2
    jitter = math.sqrt(max(np.average(squares - expected, weights=weights), _LEAST_JITTER**2))
    ripple = math.sqrt(np.mean([trial.report.ripple**2 for trial in clear]))
    if filled:  # Tones that keep apart do not beat as filled bins do.
        jitter = max(jitter, model.jitter)
    return replace(model, jitter=min(jitter, 1.0), ripple=min(ripple, 1.0))


def _with_bursts(model: BenchModel, trials: Sequence[Trial], noise_mw: Floats) -> BenchModel:
    """Measure the fraction of the captures that a burst hit, and its median power in them."""
    hits_mw = [mw for t in trials for mw in t.report.noise_mw if mw > _burst_mw(t, noise_mw)]
    if not hits_mw:
        return model
    duty_cycle = len(hits_mw) / sum(len(trial.report.noise_mw) for trial in trials)
    return replace(model, burst_share=duty_cycle, burst_dbm=float(to_db(np.median(hits_mw))))


def _energy_mw(trial: Trial) -> float:
    return max(sum(trial.report.measurement.power_mw) / 2, 0.0)


def _burst_mw(trial: Trial, noise_mw: Floats) -> float:
    return float(_BURST * noise_mw[trial.listener] + _OWN_NOISE * _energy_mw(trial))
