"""Many changes of the waveform in a row, and how the link and the crystals moved meanwhile."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from airmean.model.selftest import Figures
from airmean.sdr.radio import RadioFault
from airmean.sdr.selftest.direction import SIGNAL, TONES_HZ, Direction
from airmean.sdr.selftest.judgement import REPORT_IT, Judgement

_MOST_FAULTS = 5
_STILL_DB = 0.5
_BUSY_SHARE = 0.01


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
    if busy_share > _BUSY_SHARE:
        remedies.append(f"others sent in {busy_share:.0%} of the captures, so try another carrier")
    return Judgement("warning" if remedies else "ok", "; ".join([text, *remedies]), figures)


def _too_few() -> Judgement:
    return Judgement("warning", "too few captures held the tone to tell; try another carrier", {})
