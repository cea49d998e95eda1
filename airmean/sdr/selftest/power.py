"""Whether the power heard follows the power sent, as a plan and a value's code assume."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from airmean.model.selftest import Figures
from airmean.sdr import levels
from airmean.sdr.selftest.direction import AMPLITUDE, TONES_HZ, Direction
from airmean.sdr.selftest.judgement import Judgement

_LEAST_SNR_DB = 40.0  # Over the noise in one bin. The attenuator's check goes 20 dB down.
_STEPS_DB = 0.25, 1.0, 3.0, 6.0, 10.0, 20.0
_STEP_LIMIT_DB = 0.6  # The software air assumes 0.1 dB at each setting, as a standard deviation.
_PILOT = 0.2
_RISES_DB = 3.0, 6.0, 9.5  # Of a second tone over the pilot. The two then peak at AMPLITUDE.
_LINEARITY_LIMIT_DB = 0.1
_REPEATS = 9


def link(direction: Direction) -> Judgement:
    """Set the gains, and see whether the listener hears enough for the other checks."""
    found = direction.establish()
    figures: Figures = {"tx_gain_db": direction.tx_gain_db, "rx_gain_db": direction.rx_gain_db}
    remedy = "check the antennas, and move the radios closer or raise --max-power-mw"
    if found is None:
        return Judgement("problem", f"no tone was heard; {remedy}", figures)
    power, noise = found
    sent_mw = AMPLITUDE**2 * levels.full_scale_mw(direction.tx_gain_db)
    heard_mw = power / levels.counts_per_root_mw(direction.rx_gain_db) ** 2
    gain_db, snr_db = 10 * math.log10(heard_mw / sent_mw), 10 * math.log10(power / noise)
    figures |= {"gain_db": gain_db, "snr_db": snr_db}
    text = f"a gain of {gain_db:.1f} dB, with the tone {snr_db:.0f} dB over the noise"
    if snr_db < _LEAST_SNR_DB:
        text += f", and this test needs {_LEAST_SNR_DB:.0f}; {remedy}"
    return Judgement("problem" if snr_db < _LEAST_SNR_DB else "ok", text, figures)


def attenuator(direction: Direction) -> Judgement:
    """Compare the attenuator's steps with what they do to the power heard."""

    def hear(step_db: float) -> float:
        direction.send({TONES_HZ[0]: AMPLITUDE}, step_db)
        capture = direction.capture()
        tone = None if capture.disturbed else direction.follow(capture, TONES_HZ[0])
        return 10 * math.log10(tone.power) + step_db if tone else math.nan

    reach_db = direction.tx_gain_db - levels.TX_GAIN_MIN_DB
    steps_db = [step_db for step_db in _STEPS_DB if step_db <= reach_db]
    return _judge(
        hear,
        steps_db,
        _STEP_LIMIT_DB,
        f"steps of up to {max(steps_db):g} dB are true to",
        "a plan's powers will be off, so keep --weights live",
    )


def linearity(direction: Direction) -> Judgement:
    """Raise one tone's samples beside a steady pilot. Their ratio ignores how the link moves."""

    def hear(rise_db: float) -> float:
        direction.send({TONES_HZ[0]: _PILOT, TONES_HZ[3]: _PILOT * 10 ** (rise_db / 20)})
        capture = direction.capture()
        pilot, tone = direction.follow(capture, TONES_HZ[0]), direction.find(capture, TONES_HZ[3])
        if capture.disturbed or not (pilot and tone):
            return math.nan
        return 10 * math.log10(tone.power / pilot.power) - rise_db

    return _judge(
        hear,
        _RISES_DB,
        _LINEARITY_LIMIT_DB,
        "the power heard follows the samples to",
        "an amplifier compresses, so lower --alpha-max or move the radios apart",
    )


def _judge(
    hear: Callable[[float], float],
    settings_db: Sequence[float],
    limit_db: float,
    claim: str,
    remedy: str,
) -> Judgement:
    """Judge a level that should be the same at each setting as at 0 dB.

    Each is heard between two of 0 dB, which takes out a link's slow movement. What is left of
    that, and noise, show as scatter, and a radio is blamed only for an error well beyond it.
    """
    errors_db = np.empty((_REPEATS, len(settings_db)))
    before_db = hear(0)
    for repeat, column in np.ndindex(errors_db.shape):
        level_db, after_db = hear(settings_db[column]), hear(0)
        errors_db[repeat, column] = level_db - (before_db + after_db) / 2
        before_db = after_db
    unsure = "the link was too weak or unsteady to tell; repeat this in a still and quiet room"
    heard = np.isfinite(errors_db).sum(axis=0).min()
    if heard < 3:
        return Judgement("warning", unsure, {})
    error_db = np.nanmedian(errors_db, axis=0)
    # A median's standard error is 1.25 times a mean's. The weakest setting is the noisiest.
    spread_db = np.nanstd(errors_db, axis=0, ddof=1)
    doubt_db = 1.25 * np.maximum(spread_db, np.median(spread_db)) / math.sqrt(heard)
    figures: Figures = {
        "setting_db": list(settings_db),
        "error_db": error_db.tolist(),
        "standard_error_db": doubt_db.tolist(),
    }
    text = f"{claim} {np.abs(error_db).max():.2f} dB"
    if (np.abs(error_db) - 3 * doubt_db > limit_db).any():
        return Judgement("problem", f"{text}, and the limit is {limit_db:g}; {remedy}", figures)
    if doubt_db.max() > limit_db:
        return Judgement("warning", unsure, figures)
    return Judgement("ok", f"{text}, give or take {doubt_db.max():.2f}", figures)
