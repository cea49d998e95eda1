"""One capture as a node heard it."""

import numpy as np
from matplotlib.figure import Figure

from airmean.model.results import Spectrum
from airmean.views.figures.style import SERIES_COLOURS, label, panels, thin


def spectrum(capture: Spectrum) -> Figure:
    """Draw the power in each bin, and shade the two bands whose energy the node measures."""
    figure, (axes,) = panels(1, 1, height_in=1.9)
    order = np.argsort(capture.frequency_hz)
    frequency_khz, power_dbfs = capture.frequency_hz[order] / 1e3, capture.power_dbfs[order]
    kept = thin(power_dbfs, frequency_khz, 1000)
    axes.plot(frequency_khz[kept], power_dbfs[kept], color=SERIES_COLOURS[0], linewidth=0.5)
    for number, (low_hz, high_hz) in enumerate(capture.bands_hz, 1):
        axes.axvspan(low_hz / 1e3, high_hz / 1e3, color=SERIES_COLOURS[4], alpha=0.18, linewidth=0)
        middle_khz = (low_hz + high_hz) / 2e3
        axes.text(
            middle_khz, 1.02, f"band {number}", ha="center", transform=axes.get_xaxis_transform()
        )
    if (heard := power_dbfs[np.isfinite(power_dbfs)]).size:
        axes.set_ylim(np.percentile(heard, 2) - 5, heard.max() + 5)
    axes.margins(x=0)
    axes.set_title(f"Heard by {label(f'node {capture.node}', 'one node')}", loc="left")
    axes.set(xlabel="offset from the carrier (kHz)", ylabel="power (dBFS)")
    return figure
