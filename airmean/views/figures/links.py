"""Figures of the air: the links, how they moved, and a capture's spectrum."""

import io
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.image import imsave

from airmean.core.network import Network
from airmean.core.units import Floats
from airmean.experiment.results import LinkHistory
from airmean.sdr.sounding.result import Spectrum
from airmean.views.figures.style import (
    SERIES_COLOURS,
    label,
    log_y,
    panels,
    round_axis,
    series_legend,
    series_style,
    thin,
)

MOST_NAMED_NODES = 16
"""Up to this size the matrix is a table with names and numbers; past it, an image."""

MAP_SIZE = 400
_MAP_MARGIN = 24
_MOST_NAMED_ON_MAP = 60
_STRONGEST_LINKS = 3

_SHADES = colormaps["viridis"]


@dataclass(frozen=True)
class Cell:
    """One link in the table: its gain, and colours for its background and text."""

    gain_db: float
    fill: str
    ink: str


@dataclass(frozen=True)
class LinkMatrix:
    """Gains by listener and sender, as ``cells`` (None for no link) or else as a ``png``."""

    low_db: float
    high_db: float
    links: int
    scale: list[str]
    cells: list[list[Cell | None]]
    png: bytes | None


@dataclass(frozen=True)
class LinkMap:
    """Nodes and their strongest links, in a square of ``MAP_SIZE`` with y downward.

    Attributes:
        lines: For each link drawn, its two ends as indices into ``points``, and its colour.
        bar_m: The distance that the scale bar stands for, and ``bar`` its length.
    """

    points: list[list[float]]
    lines: list[tuple[int, int, str]]
    named: bool
    bar_m: float
    bar: float


def _strength(gain_db: Floats) -> tuple[Floats, float, float]:
    """Put gains on a scale from 0 for the weakest to 1; NaN for no link."""
    linked = np.isfinite(gain_db)
    heard = gain_db[linked] if linked.any() else np.zeros(1)
    low, high = float(heard.min()), float(heard.max())
    return np.where(linked, (gain_db - low) / ((high - low) or 1), np.nan), low, high


def link_matrix(network: Network) -> LinkMatrix:
    """Shade every link by its gain."""
    gain_db = network.gain_db
    strength, low_db, high_db = _strength(gain_db)
    cells, png = [], None
    if network.size <= MOST_NAMED_NODES:
        cells = [list(map(_cell, *row)) for row in zip(gain_db, strength, strict=True)]
    else:
        buffer = io.BytesIO()
        imsave(
            buffer, _shrunk(strength), cmap=_SHADES, vmin=0, vmax=1, format="png", origin="upper"
        )
        png = buffer.getvalue()
    scale = [to_hex(_SHADES(level)) for level in np.linspace(0, 1, 9)]
    return LinkMatrix(low_db, high_db, int(np.count_nonzero(network.gain)), scale, cells, png)


def _cell(gain_db: float, strength: float) -> Cell | None:
    if np.isnan(strength):
        return None
    return Cell(gain_db, to_hex(_SHADES(strength)), "#000" if strength > 0.5 else "#fff")


def _shrunk(strength: Floats) -> Floats:
    """Keep the strongest link of each block, so that the image has no more pixels than it shows."""
    starts = np.arange(0, len(strength), -(-len(strength) // MAP_SIZE))
    return np.asarray(np.fmax.reduceat(np.fmax.reduceat(strength, starts, 0), starts, 1))


def link_map(network: Network) -> LinkMap | None:
    """Place the nodes to scale, if their positions are known."""
    if network.positions_m is None:
        return None
    low, high = network.positions_m.min(axis=0), network.positions_m.max(axis=0)
    span_m = float((high - low).max()) or 1.0
    zoom = (MAP_SIZE - 2 * _MAP_MARGIN) / span_m
    points = MAP_SIZE / 2 + (network.positions_m - (low + high) / 2) * zoom * (1, -1)
    strength, _, _ = _strength(network.gain_db)
    best = np.argsort(-network.gain, axis=1)[:, :_STRONGEST_LINKS].tolist()
    pairs = {
        (min(at, to), max(at, to)): strength[at, to] for at, row in enumerate(best) for to in row
    }
    lines = [
        (*pair, to_hex(_SHADES(level))) for pair, level in pairs.items() if not np.isnan(level)
    ]
    decade = 10.0 ** np.floor(np.log10(span_m / 3))
    bar_m = float(
        max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= span_m / 3)
    )
    named = network.size <= _MOST_NAMED_ON_MAP
    return LinkMap(points.round(1).tolist(), lines, named, bar_m, round(bar_m * zoom, 1))


def movement(links: LinkHistory) -> Figure:
    """Draw each link in the rounds in which it was heard."""
    names = [
        label(f"{sender} to {listener}", f"link {index + 1}")
        for index, (sender, listener) in enumerate(links.names)
    ]
    columns = 1 if links.bias is None else 2
    figure, grid = panels(1, columns, height_in=2.1, legend=series_legend(names))
    for index, gain_db in enumerate(links.gain_db.T):
        heard, (colour, marker) = np.isfinite(gain_db), series_style(index)
        line = links.rounds[heard], gain_db[heard]
        grid[0].plot(*line, color=colour, marker=marker, markevery=[0], linewidth=0.8)
    grid[0].set_title("(a) " * (columns - 1) + "Links, as heard", loc="left")
    grid[0].set_ylabel("gain (dB)")
    if links.bias is not None:
        percent = 100 * links.bias_curve
        log_y(grid[1], [percent[np.isfinite(percent)]], most_decades=6)
        grid[1].plot(links.rounds, percent, color="#444444", linewidth=1.1)
        grid[1].set_title("(b) The most bias that they can explain", loc="left")
        grid[1].set_ylabel("% of the starting error")
    for axes in grid:
        round_axis(axes, int(links.rounds[-1]), int(links.rounds[0]) - 1)
        axes.set_xlabel("round")
    return figure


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
