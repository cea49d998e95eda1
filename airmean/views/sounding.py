"""A sounding as plain text."""

import numpy as np

from airmean.core.units import to_db
from airmean.model.sounding import Sounding
from airmean.views.tables import table

_HEADERS = (
    "node",
    "hears",
    "strongest, dB",
    "weakest, dB",
    "noise, dBm",
    "offset, kHz",
    "RX gain, dB",
    "headroom, dB",
)


def sounding_text(sounding: Sounding) -> str:
    """Give a row for each listener, and how well the links are known."""
    gain_db = sounding.network.gain_db
    present = np.isfinite(gain_db)
    rows = []
    for row, name in enumerate(sounding.nodes):
        heard_db, calibration = gain_db[row, present[row]], sounding.calibrations[row]
        extremes = [f"{pick(heard_db):.1f}" if heard_db.size else "-" for pick in (max, min)]
        rows.append(
            (
                name,
                heard_db.size,
                *extremes,
                f"{to_db(sounding.noise_mw[row]):.1f}",
                f"{calibration.offset_hz / 1e3:+.2f}",
                calibration.rx_gain_db,
                f"{sounding.headroom_db[row]:.1f}",
            )
        )
    size = len(sounding.nodes)
    verdict = f"{present.sum()} of {size * (size - 1)} links heard at {sounding.power_mw:.3g} mW"
    if present.any():
        errors_db = sounding.uncertainty_db[present]
        verdict += f", known to {np.median(errors_db):.2g} dB (worst {errors_db.max():.2g} dB)"
    return f"{table(_HEADERS, rows)}\n\n{verdict}."
