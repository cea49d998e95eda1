"""Measuring a bench before a run: levels, then crystals, then noise, then test rounds.

The order matters. An RX gain step is not exact, so each receiver's gain is fixed first, and
everything else is measured at the gain that the rounds will use.
"""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle, islice, product

import numpy as np
from msgspec.structs import replace

from airmean.channel.timing import CAPTURE_GAP_S, slot_s
from airmean.core.units import Floats, Progress, to_db
from airmean.errors import RunError
from airmean.sdr import commands
from airmean.sdr.commands import Ask, Barriers, Calibration, SlotAssignment
from airmean.sdr.energies import measures_links
from airmean.sdr.settings import Waveform
from airmean.sdr.sounding import estimates
from airmean.sdr.sounding.estimates import TestRounds, Trial, measured_bench
from airmean.sdr.sounding.result import Sounding
from airmean.sdr.subcarriers import SubcarrierMap, TwoBands, subcarrier_map
from airmean.sdr.tone_plan import max_power_mw
from airmean.sdr.tracking import PEAK, Steering, find_offsets

logger = logging.getLogger(__name__)

_FIRST_POWER = 1e-3  # Of the cap: harmless even if two radios are joined by a bare cable.
_FIRST_RX_GAIN_DB = 20
_LEVEL_TRIES = 6
_LEVEL_TOLERANCE_DB = 2.0
_SILENT_CAPTURES = 8
_MOST_SAMPLES = 2**15  # That a listener captures in one slot.
_CLEAR_BINS = 12  # Between one number's senders, so that a link 80 dB under another still shows.
_CLEAR_COMB_BINS = 8
_LEAST_PASSES, _LEAST_GROUPS = 2, 10
_MOVING_PASSES = 12  # By then, the error of the means matters less than the movement in a run.
# The last groups send once more at this power, to show how a gain changes with the power.
_OTHER_POWER, _GROUPS_AT_OTHER_POWER = 0.5, 2


def level_groups(nodes: int) -> list[list[int]]:
    """Give groups that fall silent in turn, so that each node hears every other at least once."""
    side = math.ceil(math.sqrt(nodes))
    if nodes <= 2 * side:
        return [[row] for row in range(nodes)]
    across = [list(range(start, min(start + side, nodes))) for start in range(0, nodes, side)]
    return across + [list(range(start, nodes, side)) for start in range(side)]


def group_passes(subcarriers: SubcarrierMap, nodes: int, seed: int) -> list[list[list[int]]]:
    """Give passes, in each of which every node sends once, until every link has been tested.

    A small bench gets enough passes to show how its links move.
    """
    clear_bins = _CLEAR_BINS if isinstance(subcarriers, TwoBands) else _CLEAR_COMB_BINS
    most = max(
        int(subcarriers.spread_hz / subcarriers.waveform.signal.bin_hz / clear_bins + 1e-9), 1
    )
    count = max(math.ceil(nodes / most), 2)
    together = np.zeros((nodes, nodes))
    chosen: list[list[list[int]]] = []
    rng = np.random.default_rng([seed, nodes])
    while len(chosen) < max(_LEAST_PASSES, _LEAST_GROUPS / count, together.max() + 1):
        chosen.append(list(_partition(4.0**together, count, rng)))
        for group in chosen[-1]:
            together[np.ix_(group, group)] += 1 - np.eye(len(group))
    return chosen


def _partition(cost: Floats, count: int, rng: np.random.Generator) -> Iterator[list[int]]:
    """Split the nodes evenly, parting above all those that have often been together."""
    groups: list[list[int]] = [[] for _ in range(count)]
    room = math.ceil(len(cost) / count)
    for row in np.lexsort((rng.random(len(cost)), -cost.max(axis=1))).tolist():
        unfilled = (group for group in groups if len(group) < room)
        min(unfilled, key=lambda group: cost[row, group].sum()).append(row)
    return (sorted(group) for group in groups if group)


def find_levels(
    barriers: Barriers, calibrations: Sequence[Calibration], cap_mw: float
) -> tuple[float, list[commands.Level]]:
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
) -> list[commands.Level]:
    """With all others sending, let each group in turn fall quiet and set its RX gains."""
    assignment, levels = SlotAssignment(1, 0, tuple(barriers.rows)), dict[int, commands.Level]()
    for group in level_groups(len(calibrations)):
        others = (row for row in barriers.rows if row not in group)
        tests = {row: commands.SendTest(calibrations[row], assignment, power_mw) for row in others}
        barriers.switch(tests, resend=False)
        starts = {n: levels[n].rx_gain_db if n in levels else gains_db[n] for n in group}
        searches = {row: commands.FindLevel(PEAK, gain_db) for row, gain_db in starts.items()}
        for row, level in barriers.query(searches, commands.Level).items():
            levels[row] = min(level, levels.get(row, level), key=lambda each: each.spare_db)
    barriers.switch({})
    return [levels[row] for row in barriers.rows]


def run_trials(
    barriers: Barriers,
    waveform: Waveform,
    calibrations: Sequence[Calibration],
    power_mw: float,
    noise_mw: Floats,
    progress: Progress | None,
) -> TestRounds:
    """Let groups send in turn until every link has been tested, and leave all quiet.

    The first pass shows which listeners have weak links, and those then take more captures. If
    links move, and the rounds cannot measure them, more passes find their means better.
    """
    tester = _Tester(barriers, waveform, calibrations)
    subcarriers, nodes = subcarrier_map(waveform), len(calibrations)
    schedule = group_passes(subcarriers, nodes, calibrations[0].seed)
    open_loop = not measures_links(subcarriers, waveform.most_senders)
    most = min(max(_MOST_SAMPLES // waveform.signal.samples, 1), commands.MAX_CAPTURES)
    passes: list[list[Trial]] = []
    number, planned = 0, len(schedule)
    for done, senders in enumerate(schedule, 1):
        order = list(product(enumerate(senders, number + 1), (False, True)))
        number += len(senders)
        if done > planned:  # Half a pass apart, a test and its mirror are two looks at a link.
            order.sort(key=lambda test: test[1])
        plain: list[Trial] = []
        mirrors: list[Trial] = []
        for (at, group), mirrored in order:
            trials = tester.test(at, group, power_mw, mirrored=mirrored)
            (mirrors if mirrored else plain).extend(trials)
            if progress and mirrored:
                progress(at, sum(map(len, schedule)))
        passes += [plain, mirrors]
        tests = estimates.series(passes, noise_mw).paired()
        if _LEAST_PASSES <= done <= planned and open_loop and estimates.moves(tests):
            schedule += islice(cycle(schedule.copy()), max(_MOVING_PASSES - len(schedule), 0))
        if done < len(schedule):
            tester.captures = estimates.captures_needed(tests, len(schedule) - 1, most).tolist()
    tester.captures = [1] * len(calibrations)
    last = list(enumerate(schedule[-1], number - len(schedule[-1]) + 1))[-_GROUPS_AT_OTHER_POWER:]
    attenuated = [
        trial
        for number, group in last
        for trial in tester.test(number, group, power_mw * _OTHER_POWER, mirrored=False)
    ]
    barriers.switch({})
    return TestRounds(passes, attenuated)


class _Tester:
    """Runs pairs of slots, and meanwhile follows the crystals and the levels."""

    def __init__(
        self, barriers: Barriers, waveform: Waveform, calibrations: Sequence[Calibration]
    ) -> None:
        self._barriers, self._slot_s = barriers, slot_s(waveform.signal.samples)
        self._capture_s = CAPTURE_GAP_S + waveform.signal.samples / waveform.signal.sample_rate_hz
        self._time_s = 0.0
        self._steering = Steering(calibrations, waveform, may_rise=False)
        self.captures = [1] * len(calibrations)

    def test(self, number: int, group: list[int], sent_mw: float, *, mirrored: bool) -> list[Trial]:
        barriers, settings, captures = self._barriers, self._steering.calibrations, self.captures
        listeners = sorted(set(barriers.rows).difference(group))

        def start(slot: int) -> dict[int, commands.Command]:
            assignment = SlotAssignment(number, slot, tuple(group), mirrored)
            barriers.switch(
                {row: commands.SendTest(settings[row], assignment, sent_mw) for row in group}
            )
            return {
                n: commands.MeasureTest(settings[n], assignment, captures[n]) for n in listeners
            }

        barriers.tell(start(0))
        reports = barriers.query(start(1), commands.Tested)
        mixes = dict.fromkeys(reports, np.eye(len(settings))[group])
        self._steering.follow({row: each.measurement for row, each in reports.items()}, mixes)
        further = max(captures[n] for n in listeners) - 1
        self._time_s += 2 * (self._slot_s + further * self._capture_s)
        return [Trial(n, group, sent_mw, captures[n], self._time_s, reports[n]) for n in listeners]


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
    barriers = Barriers(ask, nodes)
    found = [Calibration(row, len(nodes), seed, _FIRST_RX_GAIN_DB, 0.0) for row in barriers.rows]
    power_mw, levels = find_levels(barriers, found, min(alpha_max, max_power_mw(waveform)))
    found = [replace(each, power_mw=power_mw) for each in found]
    found = _calibrate(barriers, found, "rx_gain_db", [level.rx_gain_db for level in levels])

    found = _tune(barriers, found, power_mw)

    before = _measure_silence(barriers)
    trials = run_trials(barriers, waveform, found, power_mw, _quiet(before)[0], progress)
    found = _tune(barriers, found, power_mw)  # The crystals have drifted meanwhile.
    spectrum_dbfs = _show_spectrum(barriers, found, power_mw, apart=waveform.tones == "spread")
    # A second look, seconds later, gets past a long burst of Wi-Fi.
    noise_mw, background_mw = _quiet(before, _measure_silence(barriers))
    found = _calibrate(barriers, found, "background_mw", background_mw.tolist())

    links = estimates.links(estimates.series(trials.passes, noise_mw).paired())
    return Sounding(
        nodes=tuple(nodes),
        gain=links.gain.tolist(),
        uncertainty=links.uncertainty.tolist(),
        noise_mw=noise_mw.tolist(),
        power_mw=power_mw,
        headroom_db=[-float(to_db(level.peak**2)) for level in levels],
        calibrations=found,
        bench=measured_bench(waveform, trials, links, noise_mw, power_mw),
        signal=waveform.signal,
        spectrum_node=nodes[0],
        spectrum_dbfs=spectrum_dbfs,
        size=waveform.size,
        tones=waveform.tones,
        bins=waveform.bins,
        bands_hz=subcarrier_map(waveform).bands_hz,
    )


def _calibrate(
    barriers: Barriers, calibrations: Sequence[Calibration], key: str, figures: Iterable[float]
) -> list[Calibration]:
    """Change one setting at every node."""
    changed = [replace(c, **{key: new}) for c, new in zip(calibrations, figures, strict=True)]
    barriers.tell(dict(enumerate(changed)))
    return changed


def _tune(
    barriers: Barriers, calibrations: Sequence[Calibration], power_mw: float
) -> list[Calibration]:
    """Find the crystals' offsets, and have each node correct its own."""
    offsets_hz = find_offsets(barriers, power_mw, np.zeros(len(calibrations)))
    # Zero goes midway between the extremes: no radio is then further off than one crystal can err.
    offsets_hz -= (offsets_hz.max() + offsets_hz.min()) / 2
    return _calibrate(barriers, calibrations, "offset_hz", offsets_hz.tolist())


def _measure_silence(barriers: Barriers) -> list[commands.Silence]:
    everyone = dict.fromkeys(barriers.rows, commands.MeasureSilence(_SILENT_CAPTURES))
    reports = barriers.query(everyone, commands.Silence)
    if dead := [row for row, report in reports.items() if not all(report.noise_mw)]:
        raise RunError(
            f"node {barriers.nodes[dead[0]]} hears not even noise, so its receiver is dead or its "
            "gain far too low; check it with airmean doctor"
        )
    return [reports[row] for row in barriers.rows]


def _quiet(*silences: Sequence[commands.Silence]) -> Floats:
    """Give (2, nodes) the noise and the background."""
    return np.array([estimates.quiet(own) for own in zip(*silences, strict=True)]).T


def _show_spectrum(
    barriers: Barriers, calibrations: Sequence[Calibration], power_mw: float, *, apart: bool
) -> tuple[float, ...]:
    others = barriers.rows[1:]
    assignment = SlotAssignment(1, 0, tuple(others))
    barriers.switch(
        {n: commands.SendTest(calibrations[n], assignment, power_mw, apart) for n in others}
    )
    spectrum = barriers.query({0: commands.ShowSpectrum()}, commands.PowerSpectrum)[0]
    barriers.switch({})
    return spectrum.power_dbfs
