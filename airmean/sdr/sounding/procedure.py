"""Measuring a bench before a run: levels, then crystals, then noise and every link's gain.

The order matters. An RX gain step is not exact, so each receiver's gain is fixed first, and
everything else is measured at the gain that the rounds will use.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from airmean.core.types import Floats, Ints, Progress
from airmean.core.units import to_db
from airmean.errors import RunError
from airmean.model import orders
from airmean.model.signal import SignalSettings
from airmean.model.sounding import Sounding
from airmean.sdr.levels import MAX_POWER_MW
from airmean.sdr.sounding import estimates

logger = logging.getLogger(__name__)

Ask = Callable[[Mapping[str, orders.Order]], Mapping[str, orders.Report]]
"""One barrier: gives some nodes an order each, and returns when all of them have reported."""

_Report = TypeVar("_Report", bound=orders.Report)

_PEAK = 0.45  # Leaves 7 dB for tones that line up better than they did when measured.
_FIRST_POWER = 1e-3  # Of the cap: harmless even if two radios are joined by a bare cable.
_OVER_BACKGROUND = 4.0
_LEVEL_TRIES = 6
_LEVEL_TOLERANCE_DB = 2.0


def sound(
    ask: Ask,
    nodes: Sequence[str],
    *,
    signal: SignalSettings,
    carrier_hz: float,
    alpha_max: float,
    seed: int,
    progress: Progress | None = None,
) -> Sounding:
    """Sound every link, and leave each node calibrated and not sending."""
    steps = _Steps(ask, tuple(nodes), progress)
    size = len(nodes)
    steps.calibrate([orders.Calibration(row, size, seed, 0, 0.0) for row in range(size)])
    power_mw, levels = steps.find_levels(min(alpha_max, MAX_POWER_MW))
    probe_mw, heard_offset_hz = steps.probe(power_mw)
    offsets_hz = estimates.crystal_offsets_hz(heard_offset_hz, probe_mw > 0).tolist()
    calibrations = [
        orders.Calibration(row, size, seed, levels[row].rx_gain_db, offsets_hz[row])
        for row in range(size)
    ]
    steps.calibrate(calibrations)

    noise_mw = np.mean([steps.measure_noise() for _ in estimates.PLACES], axis=0)
    captures = estimates.captures_needed(probe_mw / 2 / noise_mw[:, None], signal)
    energy_mw = [steps.measure_links(power_mw, place, captures) for place in estimates.PLACES]
    links = estimates.links(np.array(energy_mw), noise_mw, captures, power_mw, signal)
    return Sounding(
        nodes=tuple(nodes),
        gain=links.gain.tolist(),
        uncertainty=links.uncertainty.tolist(),
        noise_mw=noise_mw.tolist(),
        power_mw=power_mw,
        headroom_db=[-float(to_db(level.peak**2)) for level in levels],
        calibrations=calibrations,
        bench=estimates.bench_model(links, noise_mw, power_mw, signal, carrier_hz),
        signal=signal,
        spectrum_node=nodes[0],
        spectrum_dbfs=steps.show_spectrum(power_mw),
    )


class _Steps:
    """The barriers of a sounding. Nodes are addressed by their rows."""

    def __init__(self, ask: Ask, nodes: tuple[str, ...], progress: Progress | None) -> None:
        self._ask, self._nodes, self._progress = ask, nodes, progress
        self._rows = range(len(nodes))
        self._turns_taken = 0

    def calibrate(self, calibrations: Sequence[orders.Calibration]) -> None:
        self._tell(dict(enumerate(calibrations)))

    def find_levels(self, cap_mw: float) -> tuple[float, list[orders.Level]]:
        """Find the most power, up to the cap, that every receiver can take from all the others."""
        power_mw = cap_mw * _FIRST_POWER
        for _ in range(_LEVEL_TRIES):
            levels = self._levels_at(power_mw)
            spare_db = min(level.spare_db for level in levels)
            at_limit = power_mw == cap_mw or spare_db < _LEVEL_TOLERANCE_DB
            if at_limit and spare_db > -_LEVEL_TOLERANCE_DB:
                if power_mw < cap_mw:
                    logger.info("senders are held to %.3g mW, or a receiver would clip", power_mw)
                return power_mw, levels
            power_mw = min(power_mw * 10 ** (spare_db / 10), cap_mw)
        worst = min(self._rows, key=lambda row: levels[row].spare_db)
        raise RunError(
            f"node {self._nodes[worst]} clips at its lowest gain however little the others send; "
            "lower the noise, move it away from other transmitters or try another carrier"
        )

    def probe(self, power_mw: float) -> tuple[Floats, Floats]:
        """Give (listener, sender) each probe's power, 0 if unheard, and its frequency offset."""
        # A receiver's own spur, or a stranger's carrier, would pass for every link that is absent.
        background = self._query(dict.fromkeys(self._rows, orders.FindProbe()), orders.Probe)
        found = np.zeros((2, len(self._rows), len(self._rows)))
        for sender in self._rows:
            listeners = {row: orders.FindProbe() for row in self._rows if row != sender}
            reports = self._turn(sender, orders.SendProbe(power_mw), listeners, orders.Probe)
            for row, report in reports.items():
                if report.power_mw > _OVER_BACKGROUND * background[row].power_mw:
                    found[:, row, sender] = report.power_mw, report.offset_hz
        return found[0], found[1]

    def measure_noise(self) -> Floats:
        everyone = dict.fromkeys(self._rows, orders.Measure(orders.MAX_CAPTURES))
        reports = self._query(everyone, orders.Reading)
        noise_mw = np.array([np.mean(reports[row].energy_mw) for row in self._rows])
        if not noise_mw.all():
            raise RunError(
                f"node {self._nodes[int(noise_mw.argmin())]} hears not even noise, so its "
                "receiver is dead or its gain far too low; check it with airmean doctor"
            )
        return noise_mw

    def measure_links(self, power_mw: float, place: float, captures: Ints) -> Floats:
        """Give (listener, sender) the energy on one subcarrier, with each node sending alone."""
        energy_mw = np.zeros(captures.shape)
        for sender in self._rows:
            counts = enumerate(captures[:, sender].tolist())
            listeners = {row: orders.Measure(count) for row, count in counts if count}
            pair = orders.SendPair(power_mw, place)
            for row, report in self._turn(sender, pair, listeners, orders.Reading).items():
                energy_mw[row, sender] = np.mean(report.energy_mw)
        return energy_mw

    def show_spectrum(self, power_mw: float) -> tuple[float, ...]:
        self._tell({row: self._pair(row, power_mw) for row in self._rows[1:]})
        spectrum = self._query({0: orders.ShowSpectrum()}, orders.PowerSpectrum)[0]
        self._tell(dict.fromkeys(self._rows, orders.StopSending()))
        return spectrum.power_dbfs

    def _levels_at(self, power_mw: float) -> list[orders.Level]:
        """With every node sending, let each in turn fall quiet and set its RX gain."""
        self._tell({row: self._pair(row, power_mw) for row in self._rows[1:]})
        levels = []
        for row in self._rows:
            levels.append(self._query({row: orders.FindLevel(_PEAK)}, orders.Level)[row])
            self._tell({row: self._pair(row, power_mw)})
        self._tell(dict.fromkeys(self._rows, orders.StopSending()))
        return levels

    def _pair(self, row: int, power_mw: float) -> orders.SendPair:
        return orders.SendPair(power_mw, (row + 0.5) / len(self._rows) - 0.5)

    def _turn(
        self,
        sender: int,
        order: orders.Order,
        listeners: Mapping[int, orders.Order],
        kind: type[_Report],
    ) -> dict[int, _Report]:
        self._tell({sender: order})
        reports = self._query(listeners, kind) if listeners else {}
        self._tell({sender: orders.StopSending()})
        self._turns_taken += 1
        if self._progress:
            self._progress(self._turns_taken, (1 + len(estimates.PLACES)) * len(self._rows))
        return reports

    def _tell(self, given: Mapping[int, orders.Order]) -> None:
        self._query(given, orders.Obeyed)

    def _query(self, given: Mapping[int, orders.Order], kind: type[_Report]) -> dict[int, _Report]:
        answers = self._ask({self._nodes[row]: order for row, order in given.items()})
        reports: dict[int, _Report] = {}
        for row in given:
            report = answers[self._nodes[row]]
            if not isinstance(report, kind):
                raise RunError(
                    f"node {self._nodes[row]} answered with {type(report).__name__} in place of "
                    f"{kind.__name__}; install the same airmean on every host"
                )
            reports[row] = report
        return reports
