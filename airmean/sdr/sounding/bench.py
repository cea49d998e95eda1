"""What a sounding tells the simulator about the radios and the room."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from airmean.core.bench_model import BenchModel
from airmean.core.types import Floats
from airmean.core.units import to_db
from airmean.model.waveform import Waveform
from airmean.sdr.nominal import nominal_bench
from airmean.sdr.sounding import movement
from airmean.sdr.sounding.estimates import LEAST_JITTER, OWN_NOISE, SoundedLinks, Trial, series
from airmean.sdr.sounding.trials import TestRounds

_BURST = 10.0  # Times the quiet noise.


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
    movement_db, movement_s = movement.movement(tests, found.gain)
    model = replace(
        model,
        gain_error=min(math.sqrt(float((rest * movement.row_shares(found.gain)).sum())), 1.0),
        movement_db=movement_db,
        movement_s=movement_s,
        level_error_db=movement.level_error_db(tests.paired(), attenuated, found.gain),
    )
    every = [trial for each in trials.passes for trial in each]
    return _with_bursts(_with_errors(model, every, noise_mw), every, noise_mw)


def _with_errors(model: BenchModel, trials: Sequence[Trial], noise_mw: Floats) -> BenchModel:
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
    weights = (
        1 / (expected + max(np.median(squares), LEAST_JITTER**2)) ** 2
    )  # Strong links show it.
    jitter = math.sqrt(max(np.average(squares - expected, weights=weights), LEAST_JITTER**2))
    ripple = math.sqrt(np.mean([trial.report.ripple**2 for trial in clear]))
    return replace(model, jitter=min(jitter, 1.0), ripple=min(ripple, 1.0))


def _with_bursts(model: BenchModel, trials: Sequence[Trial], noise_mw: Floats) -> BenchModel:
    """Measure the share of the captures that a burst hit, and its median power in them."""
    hits_mw = [mw for t in trials for mw in t.report.noise_mw if mw > _burst_mw(t, noise_mw)]
    if not hits_mw:
        return model
    share = len(hits_mw) / sum(len(trial.report.noise_mw) for trial in trials)
    return replace(model, burst_share=share, burst_dbm=float(to_db(np.median(hits_mw))))


def _energy_mw(trial: Trial) -> float:
    return max(sum(trial.report.hearing.power_mw) / 2, 0.0)


def _burst_mw(trial: Trial, noise_mw: Floats) -> float:
    return float(_BURST * noise_mw[trial.listener] + OWN_NOISE * _energy_mw(trial))
