"""The selftest's check of compression: how far a heard share is off, and what mends that.

An amplifier that squeezes one subcarrier more than the other pushes every node the same way in
every round. The check sends a run's own waveform and measures it as a run does, so it assumes no
curve. The back-off that it names has been tried.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from airmean.core.consensus import encode
from airmean.core.units import Floats
from airmean.sdr.commands import MAX_CAPTURES, Calibration, MeasureSilence, Silence, SlotAssignment
from airmean.sdr.selftest.link import (
    GOOD_ERROR,
    NOISE_RISE,
    SIGMAS,
    SIGNAL,
    SPOILT_ERROR,
    UNSURE,
    Direction,
    Figures,
    Judgement,
)
from airmean.sdr.settings import Waveform
from airmean.sdr.sounding.estimates import quiet
from airmean.sdr.tone_plan import max_power_mw
from airmean.sdr.transceiver import Transceiver

MOST_BACK_OFF_DB = 40.0

# The final error, as a fraction of the starting error, for each unit by which a share is off.
# Fitted on seven loopback runs of five nodes and 300 rounds, with three amplifier curves and a mean
# 54 % of the way to the range's edge. They gave 4 to 39, and this is twice their median.
_ERROR_PER_SHARE = 20.0

_NODES = 5
_STATES = 0.4, 0.7  # Clipping errs most near the first, and a smooth curve near the second.
_AIM = GOOD_ERROR / 4  # For a back-off, since other links and plans may gather more of a push.
_BATCH_ROUNDS = 16  # At each state. Batches follow until the result is clear.
_MOST_BATCHES = 10
_SILENT_BATCHES = 4
_LEAST_STEP_DB = 4  # More than halves any error that compression causes, short of saturation.
_SATURATED = 0.1  # A final error that a hard limiter exceeds, however hard it is driven.


class _Push(NamedTuple):
    """The share's error at the worse of the states, with its standard error.

    It is positive if the stronger subcarrier is heard too strongly.
    """

    share_error: float
    doubt: float

    @property
    def final_error(self) -> float:
        return _ERROR_PER_SHARE * abs(self.share_error)

    @property
    def margin(self) -> float:
        """How far the final error may be from its estimate."""
        return _ERROR_PER_SHARE * SIGMAS * self.doubt

    def exceeds(self, limit: float) -> bool:
        return self.final_error - self.margin > limit

    def is_within(self, limit: float) -> bool:
        return self.final_error + self.margin < limit


def linearity(direction: Direction) -> Judgement:
    """Judge the final error that unequal shares would cause, and find a back-off if it is poor."""
    push = _measure(direction, direction.back_off_db, GOOD_ERROR)
    if push is None:
        return Judgement("warning", UNSURE, {})
    figures: Figures = {
        "share_error": push.share_error,
        "share_standard_error": push.doubt,
        "final_error": push.final_error,
    }
    if not push.exceeds(GOOD_ERROR):
        text = (
            f"a heard share is true to {abs(push.share_error) + SIGMAS * push.doubt:.3%}, which "
            f"leaves under {push.final_error + push.margin:.2%} of the starting error"
        )
        if push.is_within(SPOILT_ERROR):
            return Judgement("ok", text, figures)
        return Judgement("warning", UNSURE, figures)
    text = (
        f"a heard share is off by {abs(push.share_error):.3%}, which would leave a final error of "
        f"about {push.final_error:.1%} of the starting error, and the limit is {GOOD_ERROR:.1%}"
    )
    if (back_off_db := _find_back_off(direction, push)) is not None:
        remedy = f"the amplifier compresses, so give every run --back-off-db {back_off_db:g}"
        return Judgement("problem", f"{text}; {remedy}", figures | {"back_off_db": back_off_db})
    remedy = (
        "no back-off mends that, so it may be the receiver that compresses, or phase noise; "
        "move the radios apart, lower --alpha-max, and choose a --range around the mean"
    )
    spoils = push.exceeds(SPOILT_ERROR)
    return Judgement("problem" if spoils else "warning", f"{text}; {remedy}", figures)


def _find_back_off(direction: Direction, push: _Push) -> float | None:
    """Lower the drive until the error is small, or is no longer the amplifier's.

    The waveform cancels the lowest orders of compression, so the error should fall at least with
    the square of the power. Each step assumes so, and is then measured.
    """
    back_off_db = direction.back_off_db
    while back_off_db < MOST_BACK_OFF_DB:
        step_db = max(math.ceil(5 * math.log10(push.final_error / _AIM)), _LEAST_STEP_DB)
        tried_db = min(back_off_db + step_db, MOST_BACK_OFF_DB)
        lower = _measure(direction, tried_db, _AIM)
        if lower is None or not (lower.exceeds(_AIM) or lower.is_within(2 * GOOD_ERROR)):
            # Too weak to measure now. Take the slowest fall that compression has: with the power.
            needed_db = math.ceil(10 * math.log10(push.final_error / GOOD_ERROR))
            return min(max(back_off_db + needed_db, tried_db), MOST_BACK_OFF_DB)
        if not lower.exceeds(_AIM):
            return tried_db
        if 0.5 < lower.share_error / push.share_error < 2 and lower.final_error < _SATURATED:
            return tried_db if lower.final_error < GOOD_ERROR else None  # It has another cause.
        back_off_db, push = tried_db, lower
    return None


def _measure(direction: Direction, back_off_db: float, limit: float) -> _Push | None:
    """Play rounds until the final error is clearly on one side of a limit, or time is up."""
    limits = direction.sender.limits
    waveform = Waveform(
        signal=SIGNAL,
        carrier_hz=direction.carrier_hz,
        nodes=_NODES,
        back_off_db=back_off_db,
        two_tone_mw=limits.max_power_mw,
    )
    # The DAC is driven as hard as any run could drive it, at a gain that keeps within the power.
    mean_square = max_power_mw(waveform) / limits.full_scale_mw
    full_mw = mean_square * limits.full_scale_at(direction.tx_gain_within(mean_square))
    power_mw = min(full_mw, direction.max_power_mw)
    sender = Transceiver(direction.sender, waveform, max_power_mw=power_mw)
    listener = Transceiver(direction.listener, waveform)
    rx_gain_db = direction.rx_gain_db + math.floor(10 * math.log10(direction.tone_mw / power_mw))

    def calibrate(background_mw: float) -> None:
        sender.execute(Calibration(0, _NODES, 0, 0, direction.offset_hz / 2))
        offset_hz = -direction.offset_hz / 2
        listener.execute(Calibration(1, _NODES, 0, rx_gain_db, offset_hz, background_mw))

    direction.sender.stop()
    calibrate(0.0)
    reports = [listener.execute(MeasureSilence(MAX_CAPTURES)) for _ in range(_SILENT_BATCHES)]
    calibrate(quiet([each for each in reports if isinstance(each, Silence)])[1])

    def play(number: int, state: float) -> tuple[float, float]:
        """Give the stronger subcarrier's heard share less its sent one, and the round's noise."""
        shares, captures = encode(np.array([state])), []
        for slot in 0, 1:
            assignment = SlotAssignment(number, slot, (0,))
            sender.send(sender.compose(shares, power_mw, assignment))
            captures.append(listener.listen(assignment)())
        (heard_mw,) = listener.merge(*captures).signal_mw
        error = heard_mw[0] / heard_mw.sum() - shares[0, 0] if heard_mw.sum() > 0 else math.nan
        return math.copysign(1, state) * error, max(capture.noise_mw for capture in captures)

    numbers = itertools.count(1)
    rounds: dict[float, list[tuple[float, float]]] = {state: [] for state in _STATES}
    push = None
    for _ in range(_MOST_BATCHES):
        # Each state lasts several rounds, as in a run, so that whatever alternates cancels.
        for state, sign, _ in itertools.product(_STATES, (1, -1), range(_BATCH_ROUNDS // 2)):
            rounds[state].append(play(next(numbers), sign * state))
        push = _estimate(*np.transpose(list(rounds.values())))
        if push and (push.is_within(limit) or push.exceeds(limit + push.margin)):
            break
    return push


def _estimate(errors: Floats, noise_mw: Floats) -> _Push | None:
    """Average (rounds, states) errors, but for the rounds that another transmitter spoilt."""
    kept = np.isfinite(errors) & (noise_mw <= NOISE_RISE * np.median(noise_mw))
    if kept.sum(axis=0).min() < _BATCH_ROUNDS / 2:
        return None
    pushes = [
        _Push(float(own.mean()), float(own.std(ddof=1)) / math.sqrt(len(own)))
        for own in (errors[kept[:, state], state] for state in range(len(_STATES)))
    ]
    return max(pushes, key=lambda push: push.final_error)
