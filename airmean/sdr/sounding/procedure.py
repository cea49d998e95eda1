"""Measuring a bench before a run: levels, then crystals, then noise, then test rounds.

The order matters. An RX gain step is not exact, so each receiver's gain is fixed first, and
everything else is measured at the gain that the rounds will use.
"""

import logging
import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from airmean.core.timing import slot_s
from airmean.core.types import Floats, Ints, Progress
from airmean.core.units import to_db
from airmean.errors import RunError
from airmean.model import orders
from airmean.model.orders import Calibration, Turn
from airmean.model.sounding import Sounding
from airmean.model.waveform import Waveform
from airmean.sdr.barriers import Ask, Barriers
from airmean.sdr.crystals import find_offsets
from airmean.sdr.follower import Steering
from airmean.sdr.headroom import PEAK
from airmean.sdr.layout import layout_of
from airmean.sdr.sounding import estimates, groups, movement
from airmean.sdr.sounding.estimates import Trial
from airmean.sdr.tone_plan import max_power_mw

logger = logging.getLogger(__name__)

_FIRST_POWER = 1e-3  # Of the cap: harmless even if two radios are joined by a bare cable.
_FIRST_RX_GAIN_DB = 20
_LEVEL_TRIES = 6
_LEVEL_TOLERANCE_DB = 2.0
_SILENT_CAPTURES = 8
_MOST_SAMPLES = 2**16  # That a listener captures in one slot.
_OTHER_POWER = 0.5  # Of one last pass, which shows how exact the attenuators are.
_PASSES_TO_JUDGE = 2


def sound(
    ask: Ask,
    nodes: Sequence[str],
    *,
    waveform: Waveform,
    alpha_max: float,
    seed: int,
    progress: Progress | None = None,
) -> Sounding:
    """Sound every link, and leave each node calibrated and not sending."""
    barriers, layout = Barriers(ask, nodes), layout_of(waveform)
    blank = [Calibration(row, len(nodes), seed, _FIRST_RX_GAIN_DB, 0.0) for row in barriers.rows]
    power_mw, levels = _find_levels(barriers, blank, min(alpha_max, max_power_mw(waveform)))
    found = [replace(c, rx_gain_db=n.rx_gain_db) for c, n in zip(blank, levels, strict=True)]
    barriers.tell(dict(enumerate(found)))
    offsets_hz = find_offsets(barriers, power_mw, np.zeros(len(nodes)))
    # Zero goes midway between the extremes: no radio is then further off than one crystal can err.
    offsets_hz -= (offsets_hz.max() + offsets_hz.min()) / 2
    found = [replace(c, offset_hz=hz) for c, hz in zip(found, offsets_hz.tolist(), strict=True)]
    before = _measure_silence(barriers, found)

    rounds = _TestRounds(barriers, waveform, Steering(found, waveform, may_rise=False))
    schedule = groups.passes(layout, len(nodes), seed)
    powers_mw = [power_mw] * len(schedule) + [power_mw * _OTHER_POWER]
    for number, (each, sent_mw) in enumerate(
        zip([*schedule, schedule[-1]], powers_mw, strict=True)
    ):
        if number == _PASSES_TO_JUDGE:
            tests = estimates.series(rounds.passes, powers_mw[:number], _quiet(before)[0])
            rounds.lengthen(tests, len(schedule) - number)
        rounds.play(each, sent_mw, brief=number == len(schedule))
        if progress:
            progress(number + 1, len(powers_mw))
    found = [
        replace(old, offset_hz=new.offset_hz)
        for old, new in zip(found, rounds.steering.calibrations, strict=True)
    ]
    spectrum_dbfs = _show_spectrum(barriers, found, power_mw, apart=waveform.tones == "spread")
    noise_mw, background_mw = _quiet(before, _measure_silence(barriers, found))
    found = [
        replace(c, background_mw=b) for c, b in zip(found, background_mw.tolist(), strict=True)
    ]
    barriers.tell(dict(enumerate(found)))

    every = estimates.series(rounds.passes, powers_mw, noise_mw)
    tests = estimates.series(rounds.passes[:-1], powers_mw[:-1], noise_mw)
    links = estimates.links(tests)
    trials = [trial for each in rounds.passes[:-1] for _, trial in each]
    movement_db, movement_s = movement.movement(
        tests.gain, tests.variance, links.gain, tests.time_s
    )
    bench = replace(
        estimates.bench_model(waveform, links, trials, noise_mw, power_mw),
        movement_db=movement_db,
        movement_s=movement_s,
        level_error_db=movement.level_error_db(
            every.gain, every.variance, links.gain, every.time_s
        ),
    )
    return Sounding(
        nodes=tuple(nodes),
        gain=links.gain.tolist(),
        uncertainty=links.uncertainty.tolist(),
        noise_mw=noise_mw.tolist(),
        power_mw=power_mw,
        headroom_db=[-float(to_db(level.peak**2)) for level in levels],
        calibrations=found,
        bench=bench,
        signal=waveform.signal,
        spectrum_node=nodes[0],
        spectrum_dbfs=spectrum_dbfs,
        size=waveform.size,
        tones=waveform.tones,
        bands_hz=layout.bands_hz,
    )


class _TestRounds:
    """Half rounds with known shares, which measure the links just as a run's rounds do.

    Attributes:
        passes: The trials of each pass so far, with the time that Plutos would take to reach them.
    """

    def __init__(self, barriers: Barriers, waveform: Waveform, steering: Steering) -> None:
        self._barriers, self._samples, self.steering = barriers, waveform.signal.samples, steering
        self._captures: Ints = np.ones(len(barriers.rows), dtype=np.int64)
        self._turns = 0
        self.passes: list[list[tuple[float, Trial]]] = []

    def lengthen(self, tests: estimates.Series, passes_left: int) -> None:
        """Give listeners with weak links more captures from now on."""
        most = min(max(_MOST_SAMPLES // self._samples, 1), orders.MAX_CAPTURES)
        self._captures = estimates.captures_needed(tests, self._captures, passes_left, most)

    def play(self, senders: Sequence[list[int]], power_mw: float, *, brief: bool) -> None:
        """Let each group send in turn, and leave all quiet."""
        self.passes.append([])
        for group in senders:
            self._turn(
                group, power_mw, [1] * len(self._captures) if brief else self._captures.tolist()
            )

    def _turn(self, group: list[int], power_mw: float, captures: list[int]) -> None:
        barriers, calibrations = self._barriers, self.steering.calibrations
        self._turns += 1

        def slot(number: int) -> dict[int, orders.Order]:
            turn = Turn(self._turns, number, tuple(group))
            barriers.switch({n: orders.SendTest(calibrations[n], turn, power_mw) for n in group})
            listeners = (row for row in barriers.rows if row not in group)
            return {n: orders.MeasureTest(calibrations[n], turn, captures[n]) for n in listeners}

        barriers.tell(slot(0))
        reports = barriers.query(slot(1), orders.Tested)
        mixes = dict.fromkeys(reports, np.eye(len(captures))[group])
        self.steering.follow({row: each.hearing for row, each in reports.items()}, mixes)
        time_s = 2 * self._turns * slot_s(self._samples)
        self.passes[-1] += [(time_s, Trial(n, group, captures[n], r)) for n, r in reports.items()]


def _find_levels(
    barriers: Barriers, calibrations: Sequence[Calibration], cap_mw: float
) -> tuple[float, list[orders.Level]]:
    """Find the most power, up to the cap, that every receiver can take from the others."""
    power_mw, gains_db = cap_mw * _FIRST_POWER, [each.rx_gain_db for each in calibrations]
    for _ in range(_LEVEL_TRIES):
        levels = _levels_at(barriers, calibrations, power_mw, gains_db)
        spare_db = min(level.spare_db for level in levels)
        at_limit = power_mw == cap_mw or spare_db < _LEVEL_TOLERANCE_DB
        if at_limit and spare_db > -_LEVEL_TOLERANCE_DB:
            if power_mw < cap_mw:
                logger.info("senders are held to %.3g mW, or a receiver would clip", power_mw)
            return power_mw, levels
        last_mw, power_mw = power_mw, min(power_mw * 10 ** (spare_db / 10), cap_mw)
        rise_db = math.ceil(10 * math.log10(power_mw / last_mw))
        gains_db = [min(max(level.rx_gain_db - rise_db, -100), 100) for level in levels]
    worst = min(barriers.rows, key=lambda row: levels[row].spare_db)
    raise RunError(
        f"node {barriers.nodes[worst]} clips at its lowest gain however little the others send; "
        "lower the noise, move it away from other transmitters or try another carrier"
    )


def _levels_at(
    barriers: Barriers, calibrations: Sequence[Calibration], power_mw: float, gains_db: list[int]
) -> list[orders.Level]:
    """With all others sending, let each group in turn fall quiet and set its RX gains."""
    turn, levels = Turn(1, 0, tuple(barriers.rows)), dict[int, orders.Level]()
    for group in groups.level_groups(len(calibrations)):
        others = (row for row in barriers.rows if row not in group)
        tests = {row: orders.SendTest(calibrations[row], turn, power_mw) for row in others}
        barriers.switch(tests, resend=False)
        starts = {n: levels[n].rx_gain_db if n in levels else gains_db[n] for n in group}
        searches = {row: orders.FindLevel(PEAK, gain_db) for row, gain_db in starts.items()}
        for row, level in barriers.query(searches, orders.Level).items():
            levels[row] = min(level, levels.get(row, level), key=lambda each: each.spare_db)
    barriers.switch({})
    return [levels[row] for row in barriers.rows]


def _measure_silence(
    barriers: Barriers, calibrations: Sequence[Calibration]
) -> list[orders.Silence]:
    barriers.tell(dict(enumerate(calibrations)))
    everyone = dict.fromkeys(barriers.rows, orders.MeasureSilence(_SILENT_CAPTURES))
    reports = barriers.query(everyone, orders.Silence)
    if dead := [row for row, report in reports.items() if not all(report.noise_mw)]:
        raise RunError(
            f"node {barriers.nodes[dead[0]]} hears not even noise, so its receiver is dead or its "
            "gain far too low; check it with airmean doctor"
        )
    return [reports[row] for row in barriers.rows]


def _quiet(*silences: Sequence[orders.Silence]) -> Floats:
    """Give (2, nodes) the noise and the background."""
    return np.array([estimates.quiet(own) for own in zip(*silences, strict=True)]).T


def _show_spectrum(
    barriers: Barriers, calibrations: Sequence[Calibration], power_mw: float, *, apart: bool
) -> tuple[float, ...]:
    others = barriers.rows[1:]
    turn = Turn(1, 0, tuple(others))
    barriers.tell({0: calibrations[0]})
    barriers.switch({n: orders.SendTest(calibrations[n], turn, power_mw, apart) for n in others})
    spectrum = barriers.query({0: orders.ShowSpectrum()}, orders.PowerSpectrum)[0]
    barriers.switch({})
    return spectrum.power_dbfs
