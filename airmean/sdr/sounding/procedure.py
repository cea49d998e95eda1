"""Measuring a bench before a run: levels, then crystals, then noise, then test rounds.

The order matters. An RX gain step is not exact, so each receiver's gain is fixed first, and
everything else is measured at the gain that the rounds will use.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from msgspec.structs import replace

from airmean.core.types import Floats, Progress
from airmean.core.units import to_db
from airmean.errors import RunError
from airmean.model import orders
from airmean.model.orders import Calibration, Turn
from airmean.model.sounding import Sounding
from airmean.model.waveform import Waveform
from airmean.sdr.barriers import Ask, Barriers
from airmean.sdr.crystals import find_offsets
from airmean.sdr.layout import layout_of
from airmean.sdr.sounding import estimates
from airmean.sdr.sounding.bench import measured_bench
from airmean.sdr.sounding.power import find_levels
from airmean.sdr.sounding.trials import run_trials
from airmean.sdr.tone_plan import max_power_mw

_FIRST_RX_GAIN_DB = 20
_SILENT_CAPTURES = 8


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
        bands_hz=layout_of(waveform).bands_hz,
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


def _measure_silence(barriers: Barriers) -> list[orders.Silence]:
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
    barriers.switch({n: orders.SendTest(calibrations[n], turn, power_mw, apart) for n in others})
    spectrum = barriers.query({0: orders.ShowSpectrum()}, orders.PowerSpectrum)[0]
    barriers.switch({})
    return spectrum.power_dbfs
