"""Whether a capture shows what was on the air when it was asked for, as barriers assume."""

import statistics
import time

import numpy as np

from airmean.model.selftest import Figures
from airmean.sdr.selftest.direction import BIN_HZ, SETTLE_S, SIGNAL, TONES_HZ, Direction, Snapshot
from airmean.sdr.selftest.judgement import REPORT_IT, Judgement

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
