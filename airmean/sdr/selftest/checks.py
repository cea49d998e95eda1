"""The selftest's checks of power, timing and endurance, in their order."""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from airmean.sdr import levels
from airmean.sdr.radio import RadioError, RadioFault
from airmean.sdr.selftest.link import (
    AMPLITUDE,
    BIN_HZ,
    REPORT_IT,
    SETTLE_S,
    SIGNAL,
    TONES_HZ,
    Check,
    Direction,
    Figures,
    Judgement,
    Snapshot,
)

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


_TRIALS = 20
_PATIENCE_S = 0.25
_WHOLE = 0.9  # The least that a capture's first quarter may hold of the power in its last.
_CARRIER_REACH_HZ = 4 * BIN_HZ


def fresh_captures(direction: Direction) -> Judgement:
    """Change the tone, give it ample time, and see whether the next capture holds it."""
    stale = 0
    direction.send_tone(TONES_HZ[-1])
    direction.settled_captures()
    for frequency_hz in TONES_HZ:
        direction.send_tone(frequency_hz)
        time.sleep(SETTLE_S)
        capture = direction.capture()
        stale += not (direction.follow(capture, frequency_hz) or capture.disturbed)
    figures: Figures = {"stale": stale, "trials": len(TONES_HZ)}
    if stale:
        text = f"{stale} of {len(TONES_HZ)} captures lacked a tone that had long been on the air"
        return Judgement("problem", f"{text}, so they are old ones; {REPORT_IT}", figures)
    return Judgement("ok", "each capture held the newest tone", figures)


def starting(direction: Direction) -> Judgement:
    """See whether a waveform is on the air, whole, by the time that ``send`` returns."""
    calls_ms, delays_ms, wholeness = [], [], []
    for trial in range(_TRIALS):
        frequency_hz = TONES_HZ[trial % len(TONES_HZ)]
        direction.sender.stop()
        began = time.perf_counter()
        direction.send_tone(frequency_hz)
        calls_ms.append((time.perf_counter() - began) * 1e3)
        capture = direction.capture()
        if capture.disturbed:
            continue
        if tone := direction.follow(capture, frequency_hz):
            wholeness.append(_first_over_last(capture, tone.frequency_hz))
        else:
            delays_ms.append(_ms_until(direction, frequency_hz, heard=True))
    judgement = _judge_delays("send", "missing from", calls_ms, delays_ms)
    # Garbage at the start of every waveform looks like another transmitter that never rests.
    share = statistics.median(wholeness) if wholeness else 0.0
    if judgement.status == "ok" and share < _WHOLE:
        text = "the first capture after a send begins with garbage, or with too little of the tone"
        figures = judgement.figures | {"first_quarter_share": share}
        return Judgement("problem", f"{text}; raise signal.settle_samples", figures)
    return judgement


def stopping(direction: Direction) -> Judgement:
    """See whether a waveform is off the air by the time that ``stop`` returns."""
    calls_ms, delays_ms = [], []
    for trial in range(_TRIALS):
        frequency_hz = TONES_HZ[trial % len(TONES_HZ)]
        direction.send_tone(frequency_hz)
        sent = direction.follow(direction.capture(), frequency_hz)
        began = time.perf_counter()
        direction.sender.stop()
        calls_ms.append((time.perf_counter() - began) * 1e3)
        left = direction.find(direction.capture(), frequency_hz)
        if sent and left and left.power > sent.power / 1000:  # Less is some other faint line.
            delays_ms.append(_ms_until(direction, frequency_hz, heard=False))
    return _judge_delays("stop", "still in", calls_ms, delays_ms)


def silence(direction: Direction) -> Judgement:
    """Silence the sender in mid-tone, and listen for the tone and for its carrier."""
    direction.send_tone(TONES_HZ[0])
    direction.sender.silence()
    captures = direction.settled_captures()
    sought_hz = {"tone": TONES_HZ[0]}
    # With crystals this alike, the carrier would hide under the listener's own DC offset.
    if abs(direction.offset_hz) > 4 * _CARRIER_REACH_HZ:
        sought_hz["carrier"] = 0.0
    for name, frequency_hz in sought_hz.items():
        found = [direction.find(each, frequency_hz, _CARRIER_REACH_HZ) for each in captures]
        if sum(map(bool, found)) > len(captures) / 2:
            text = f"its {name} was still heard after it was silenced; unplug it, and {REPORT_IT}"
            return Judgement("problem", text, {})
    if len(sought_hz) == 1:
        return Judgement("ok", "no tone was left; a carrier would be too near DC to see", {})
    return Judgement("ok", "neither tone nor carrier was left", {})


def _judge_delays(
    call: str, fault: str, calls_ms: list[float], delays_ms: list[float]
) -> Judgement:
    call_ms = statistics.median(calls_ms)
    figures: Figures = {
        "call_ms": call_ms,
        "slowest_call_ms": max(calls_ms),
        "delays_ms": delays_ms,
    }
    text = f"a {call} takes {call_ms:.1f} ms"
    if not delays_ms:
        return Judgement("ok", f"{text}, and has acted when it returns", figures)
    longest_ms = max(delays_ms)
    longest = f"{'over' if longest_ms > _PATIENCE_S * 1e3 else 'up to'} {longest_ms:.0f} ms"
    text += f", but the tone was {fault} the next capture {len(delays_ms)} times of {_TRIALS}"
    return Judgement("problem", f"{text}, for {longest}; {REPORT_IT}", figures)


def _ms_until(direction: Direction, frequency_hz: float, *, heard: bool) -> float:
    began = time.perf_counter()
    while bool(direction.find(direction.capture(), frequency_hz)) != heard:
        if time.perf_counter() - began > _PATIENCE_S:
            break
    return (time.perf_counter() - began) * 1e3


def _first_over_last(capture: Snapshot, frequency_hz: float) -> float:
    """Compare a tone's power at the two ends of one capture, in which no link has time to move."""
    turns = frequency_hz / SIGNAL.sample_rate_hz * np.arange(len(capture.counts))
    quarters = (capture.counts * np.exp(-2j * np.pi * turns)).reshape(4, -1).mean(axis=1)
    return float(abs(quarters[0] / quarters[-1]) ** 2)


_MOST_FAULTS = 5
_STILL_DB = 0.5
_BUSY_DUTY_CYCLE = 0.01


@dataclass
class Track:
    """What was heard after each change, but for the captures that were disturbed or lost.

    Attributes:
        tone: Which of the test's tones it was.
        disturbed: How many captures another transmitter spoilt.
    """

    time_s: list[float] = field(default_factory=list)
    tone: list[int] = field(default_factory=list)
    power_db: list[float] = field(default_factory=list)
    offset_hz: list[float] = field(default_factory=list)
    disturbed: int = 0


def buffer_changes(direction: Direction, changes: int, track: Track) -> Judgement:
    """Replace the waveform again and again, as a run does twice a round, and hear each one."""
    faults: list[str] = []
    wrong, began = 0, time.perf_counter()
    for change in range(changes):
        index = change % len(TONES_HZ)
        try:
            direction.send_tone(TONES_HZ[index])
            capture = direction.capture()
        except RadioFault as fault:
            faults.append(f"at change {change + 1}, {fault}")
            if len(faults) == _MOST_FAULTS:
                break
            continue
        if capture.disturbed:
            track.disturbed += 1
        elif tone := direction.follow(capture, TONES_HZ[index]):
            track.time_s.append(round(time.perf_counter() - began, 3))
            track.tone.append(index)
            track.power_db.append(round(10 * math.log10(tone.power), 3))
            track.offset_hz.append(round(direction.offset_hz, 1))
        else:
            wrong += 1
    made = change + 1
    pace = made / (time.perf_counter() - began)
    figures: Figures = {"changes": made, "per_s": pace, "faults": len(faults), "wrong": wrong}
    if faults:
        return Judgement("problem", f"{len(faults)} of {made:,} failed: {faults[0]}", figures)
    if wrong:
        text = f"the new tone was missing after {wrong:,} of {made:,}; {REPORT_IT}"
        return Judgement("problem", text, figures)
    return Judgement("ok", f"{made:,} with no fault, at {pace:.0f} a second", figures)


def crystal_offset(direction: Direction) -> Judgement:
    """Hold the two crystals' difference against what the default tone plan has room for."""
    offset_ppm, limit_ppm = direction.offset_hz / direction.carrier_hz * 1e6, 2 * SIGNAL.crystal_ppm
    figures: Figures = {"offset_hz": direction.offset_hz, "offset_ppm": offset_ppm}
    text = f"{offset_ppm:+.1f} ppm, or {direction.offset_hz / 1e3:+.1f} kHz"
    if abs(offset_ppm) > limit_ppm:
        text += f", and the limit is {limit_ppm:g}; set xo_correction, or raise signal.crystal_ppm"
    return Judgement("problem" if abs(offset_ppm) > limit_ppm else "ok", text, figures)


def crystal_wander(direction: Direction, track: Track) -> Judgement:
    """Hold the offset's range against the drift that the default tone plan has room for."""
    if len(track.time_s) < 2 * len(TONES_HZ):
        return _too_few()
    wander_ppm = float(np.ptp(track.offset_hz)) / direction.carrier_hz * 1e6
    figures: Figures = {"wander_ppm": wander_ppm, "time_s": track.time_s}
    figures["offset_hz"] = track.offset_hz
    text = f"{wander_ppm:.2f} ppm in {track.time_s[-1]:.0f} s"
    if wander_ppm > SIGNAL.drift_ppm:
        text += f", and the limit is {SIGNAL.drift_ppm:g}; let the radios warm up, out of draughts"
    return Judgement("problem" if wander_ppm > SIGNAL.drift_ppm else "ok", text, figures)


def link_movement(track: Track) -> Judgement:
    """Give the RMS departure of the power heard from each tone's own mean."""
    if len(track.time_s) < 2 * len(TONES_HZ):
        return _too_few()
    tone, power_db = np.array(track.tone), np.array(track.power_db)
    means_db = np.bincount(tone, power_db) / np.maximum(np.bincount(tone), 1)
    movement_db = float(np.sqrt(np.mean((power_db - means_db[tone]) ** 2)))
    busy_share = track.disturbed / (track.disturbed + len(tone))
    figures: Figures = {"movement_db": movement_db, "disturbed_share": busy_share}
    figures["power_db"] = track.power_db
    text, remedies = f"{movement_db:.2f} dB RMS", []
    if movement_db > _STILL_DB:
        remedies.append("the room moves, so keep --weights live, and rehearse with --room people")
    if busy_share > _BUSY_DUTY_CYCLE:
        remedies.append(f"others sent in {busy_share:.0%} of the captures, so try another carrier")
    return Judgement("warning" if remedies else "ok", "; ".join([text, *remedies]), figures)


def _too_few() -> Judgement:
    return Judgement("warning", "too few captures held the tone to tell; try another carrier", {})


# The later checks measure with captures, and would blame the wrong part if one of these failed.
_FOUNDATIONS = "link", "fresh captures", "start"


def run_checks(direction: Direction, changes: int) -> Iterator[Check]:
    """Give each check as it ends. The sender is left silent, if it can be reached."""
    track = Track()
    checks: dict[str, Callable[[], Judgement]] = {
        "link": partial(link, direction),
        "fresh captures": partial(fresh_captures, direction),
        "start": partial(starting, direction),
        "stop": partial(stopping, direction),
        "attenuator": partial(attenuator, direction),
        "linearity": partial(linearity, direction),
        "buffer changes": partial(buffer_changes, direction, changes, track),
        "crystal offset": partial(crystal_offset, direction),
        "crystal wander": partial(crystal_wander, direction, track),
        "link movement": partial(link_movement, track),
        "silence": partial(silence, direction),
    }
    sender, listener = direction.sender.identity.uri, direction.listener.identity.uri
    failed = None
    for name, check in checks.items():
        if failed and (name != "silence" or failed == "link"):
            yield Check(name, sender, listener, "skipped", f"since {failed!r} failed")
            continue
        try:
            judgement = check()
        except RadioError as error:
            judgement, failed = Judgement("problem", str(error), {}), name
        if judgement.status == "problem" and name in _FOUNDATIONS:
            failed = name
        yield Check(name, sender, listener, *judgement)
    with suppress(RadioError):  # Closing it tries again, and warns.
        direction.sender.silence()
