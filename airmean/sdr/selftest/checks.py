"""The selftest's checks of power, timing and endurance, in their order."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from airmean.sdr.radio import RadioError, RadioFault, rx_full_scale_mw
from airmean.sdr.selftest.linearity import linearity
from airmean.sdr.selftest.link import (
    GOOD_ERROR,
    NOISE_RISE,
    REPORT_IT,
    SETTLE_S,
    SIGMAS,
    SIGNAL,
    SPOILT_ERROR,
    TONES_HZ,
    UNSURE,
    Check,
    Direction,
    Figures,
    Judgement,
    Snapshot,
)

# If one of n nodes is heard too strongly by a fraction e, it counts so much more in the mean. That
# leaves e / n of the starting error. The limits are for five nodes, with sounded weights.
_NODES = 5
_POWER_LIMIT = _NODES * GOOD_ERROR
_STEP_LIMIT_DB = 10 * math.log10(1 + _NODES * SPOILT_ERROR)  # Live weights measure it away.
_LEAST_FIRST_QUARTER = 1 - 4 * _POWER_LIMIT  # Of a capture's power, against its last quarter.
_BUSY_LIMIT = _POWER_LIMIT  # Of the captures, each of which is taken to lose a link altogether.

_ERROR_PER_MOVEMENT_DB = 0.016  # Fitted: five nodes on sounded weights end at 3.5 % with 2.2 dB.
_MOVEMENT_LIMIT_DB = GOOD_ERROR / _ERROR_PER_MOVEMENT_DB

_STEPS_DB = 0.25, 1.0, 3.0, 6.0, 10.0, 20.0
# A tone's power scatters by sqrt(2 / SNR). At the deepest step, that must stay within the limit.
_LEAST_SNR_DB = round(_STEPS_DB[-1] + 10 * math.log10(2 / (_STEP_LIMIT_DB / 4.343) ** 2))

_REPEATS = 9  # Of each of the attenuator's steps.
_LEAST_REPEATS = 3
_MEDIAN_ERROR = 1.25  # A median's standard error, over a mean's.
_TRIALS = 20  # Of starting and of stopping.
_PATIENCE_S = 0.25  # How long a late start or stop is timed for.
_FAINT_LINE = 1e-3  # Of a tone's power. What is weaker is some other line.
_CARRIER_REACH_HZ = 4 * SIGNAL.bin_hz
_MOST_FAULTS = 5
_SILENT_CAPTURES = 200  # Enough to see the busy limit five times over.
_QUIET_QUANTILE = 0.1

# The later checks measure with captures, and would blame the wrong part if one of these failed.
_FOUNDATIONS = "link", "fresh captures", "start"


def link(direction: Direction) -> Judgement:
    """Set the gains, and see whether the listener hears enough for the other checks."""
    found = direction.establish()
    figures: Figures = {"tx_gain_db": direction.tx_gain_db, "rx_gain_db": direction.rx_gain_db}
    remedy = "check the antennas, and move the radios closer or raise --max-power-mw"
    if found is None:
        return Judgement("problem", f"no tone was heard; {remedy}", figures)
    power, noise = found
    heard_mw = power * rx_full_scale_mw(direction.rx_gain_db)
    gain_db, snr_db = 10 * math.log10(heard_mw / direction.tone_mw), 10 * math.log10(power / noise)
    figures |= {"gain_db": gain_db, "snr_db": snr_db}
    text = f"a gain of {gain_db:.1f} dB, with the tone {snr_db:.0f} dB over the noise"
    if snr_db < _LEAST_SNR_DB:
        text += f", and this test needs {_LEAST_SNR_DB:.0f}; {remedy}"
    return Judgement("problem" if snr_db < _LEAST_SNR_DB else "ok", text, figures)


def attenuator(direction: Direction) -> Judgement:
    """Compare the steps of the TX gain with what they do to the power heard.

    Each step is heard between two tones at the usual gain, which takes out a link's slow movement.
    What is left of that, and noise, show as scatter. A radio is blamed only well beyond it.
    """
    usual_db, limits = direction.tx_gain_db, direction.sender.limits
    gains_db = sorted({limits.tx_gain_below(usual_db - step) for step in _STEPS_DB} - {usual_db})
    if not gains_db:
        return Judgement("skipped", "the test runs at the lowest TX gain", {})
    gains_db.reverse()

    def hear(gain_db: float) -> float:
        direction.send_tone(TONES_HZ[0], gain_db)
        capture = direction.capture()
        tone = None if capture.disturbed else direction.follow(capture, TONES_HZ[0])
        return 10 * math.log10(tone.power) - gain_db if tone else math.nan

    errors_db = np.empty((_REPEATS, len(gains_db)))
    before_db = hear(usual_db)
    for repeat, column in np.ndindex(errors_db.shape):
        level_db, after_db = hear(gains_db[column]), hear(usual_db)
        errors_db[repeat, column] = level_db - (before_db + after_db) / 2
        before_db = after_db
    heard = np.isfinite(errors_db).sum(axis=0).min()
    if heard < _LEAST_REPEATS:
        return Judgement("warning", UNSURE, {})
    error_db, spread_db = np.nanmedian(errors_db, axis=0), np.nanstd(errors_db, axis=0, ddof=1)
    # So few repeats may scatter little by chance, so no step is trusted more than the median one.
    doubt_db = _MEDIAN_ERROR * np.maximum(spread_db, np.median(spread_db)) / math.sqrt(heard)
    figures: Figures = {
        "setting_db": [usual_db - gain_db for gain_db in gains_db],
        "error_db": error_db.tolist(),
        "standard_error_db": doubt_db.tolist(),
    }
    deepest_db, worst_db = usual_db - gains_db[-1], np.abs(error_db).max()
    text = f"steps of up to {deepest_db:g} dB are true to {worst_db:.2f} dB"
    if (np.abs(error_db) - SIGMAS * doubt_db > _STEP_LIMIT_DB).any():
        remedy = "a plan's powers will be off, so keep --weights live"
        text += f", and the limit is {_STEP_LIMIT_DB:.2f}; {remedy}"
        return Judgement("problem", text, figures)
    if doubt_db.max() > _STEP_LIMIT_DB:
        return Judgement("warning", UNSURE, figures)
    return Judgement("ok", f"{text}, give or take {doubt_db.max():.2f}", figures)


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
    first_quarter = statistics.median(wholeness) if wholeness else 0.0
    if judgement.status == "ok" and first_quarter < _LEAST_FIRST_QUARTER:
        text = "the first capture after a send begins with garbage, or with too little of the tone"
        figures = judgement.figures | {"first_quarter_share": first_quarter}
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
        if sent and left and left.power > sent.power * _FAINT_LINE:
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
            if name == "carrier" and not direction.sender.can_silence:
                text = "its carrier leaks while it idles; give the driver a silence method"
                return Judgement("warning", text, {})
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
    cycles = frequency_hz / SIGNAL.sample_rate_hz * np.arange(len(capture.samples))
    quarters = (capture.samples * np.exp(-2j * np.pi * cycles)).reshape(4, -1).mean(axis=1)
    return float(abs(quarters[0] / quarters[-1]) ** 2)


@dataclass
class Track:
    """What was heard after each change, but for the captures that were disturbed or lost.

    Attributes:
        tone: Which of the test's tones it was.
    """

    time_s: list[float] = field(default_factory=list)
    tone: list[int] = field(default_factory=list)
    power_db: list[float] = field(default_factory=list)
    offset_hz: list[float] = field(default_factory=list)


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
        tone = direction.follow(capture, TONES_HZ[index])
        if capture.disturbed:
            continue
        if tone:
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


def link_movement(direction: Direction, track: Track) -> Judgement:
    """Give the RMS departure of each tone's power from its own mean, and listen for others."""
    if len(track.time_s) < 2 * len(TONES_HZ):
        return _too_few()
    tone, power_db = np.array(track.tone), np.array(track.power_db)
    means_db = np.bincount(tone, power_db) / np.maximum(np.bincount(tone), 1)
    movement_db = float(np.sqrt(np.mean((power_db - means_db[tone]) ** 2)))
    busy = _busy_fraction(direction)
    figures: Figures = {"movement_db": movement_db, "disturbed_share": busy}
    figures["power_db"] = track.power_db
    text, remedies = f"{movement_db:.2f} dB RMS", []
    if movement_db > _MOVEMENT_LIMIT_DB:
        remedies.append("the link moves, so keep --weights live, and rehearse with --room people")
    if busy > _BUSY_LIMIT:
        remedies.append(f"others sent in {busy:.0%} of the captures, so try another carrier")
    return Judgement("warning" if remedies else "ok", "; ".join([text, *remedies]), figures)


def _busy_fraction(direction: Direction) -> float:
    """Count the captures in which another transmitter raises the noise.

    The sender is stopped, since its own tone clips, and brings noise along, when the link swells.
    """
    direction.sender.stop()
    direction.settled_captures()
    noise = np.array([direction.capture().noise for _ in range(_SILENT_CAPTURES)])
    return float(np.mean(noise > NOISE_RISE * np.quantile(noise, _QUIET_QUANTILE)))


def _too_few() -> Judgement:
    return Judgement("warning", UNSURE, {})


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
        "link movement": partial(link_movement, direction, track),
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
