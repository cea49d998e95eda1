"""What all figures share: type, colours, axes, and saving as PNG and PDF.

Margins are set in inches and ticks are plain text, because automatic layout and mathtext each
take longer than the drawing.
"""

import functools
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from airmean.core.units import Floats, Ints
from airmean.files.folder import replacing
from airmean.views.words import visible

WIDTH_IN = 7.16  # The text width of a two-column IEEE page.
COLUMN_IN = 3.5  # That of one of its columns.
DPI = 200

# Okabe and Ito's palette. Each colour has its own marker too, for print in grey.
SERIES_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^vDPX"

# Both come with matplotlib. The first matches a paper's Times, and is much the quicker to embed.
_FONTS = ["STIXGeneral", "DejaVu Sans"]

_STYLE: dict[Any, Any] = {
    "font.family": _FONTS,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.columnspacing": 1.3,
    "legend.handlelength": 1.7,
    "legend.handletextpad": 0.5,
    "text.parse_math": False,  # A dollar sign in a name is a dollar sign.
    "pdf.fonttype": 42,  # Publishers refuse the default Type 3.
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LONGEST_LABEL = 32
_LARGEST = 1e300  # Matplotlib overflows when it lays out an axis of numbers any larger.


@dataclass(frozen=True)
class Look:
    """What a user may choose of the figures that go in a paper.

    Attributes:
        one_column: Whether they are one column wide, rather than two.
        labels: Their own names for schemes and folders.
        unit: That of the values.
    """

    one_column: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)
    unit: str | None = None

    @property
    def width_in(self) -> float:
        """The width of a figure."""
        return COLUMN_IN if self.one_column else WIDTH_IN

    def name(self, name: str) -> str:
        """Give what a scheme or a folder is to be called."""
        return self.labels.get(name, name)

    def in_unit(self, quantity: str) -> str:
        """Label an axis whose numbers are in the unit of the values."""
        return f"{quantity} ({label(self.unit, '?')})" if self.unit else quantity


def drawable(numbers: Floats) -> Floats:
    """Leave a gap for each number that no axis can hold."""
    return np.where(np.abs(numbers) < _LARGEST, numbers, np.nan)


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and save inside this, so that a user's own settings neither apply nor change."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with matplotlib.rc_context(defaults | _STYLE):
        yield


def label(text: str, fallback: str) -> str:
    """Make user text fit to draw. Text that the font cannot show gives way to ``fallback``."""
    text = visible(text)
    if not (text.isascii() or all(ord(char) in _glyphs() for char in text)):
        return fallback
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


@functools.cache
def _glyphs() -> frozenset[int]:
    fonts = (font_manager.get_font(font_manager.findfont(name)) for name in _FONTS)
    return frozenset(code for font in fonts for code in font.get_charmap())


def series_style(index: int) -> tuple[str, str]:
    """Give the colour and the marker of a series. The pairs go on differing past the seventh."""
    cycle, at = divmod(index, len(SERIES_COLOURS))
    return SERIES_COLOURS[at], _MARKERS[(at + cycle) % len(_MARKERS)]


def series_legend(names: list[str]) -> list[Line2D]:
    """Make a legend entry for each series."""
    styles = map(series_style, range(len(names)))
    return [
        Line2D([], [], color=colour, marker=marker, label=label(name, f"no. {number}"))
        for number, (name, (colour, marker)) in enumerate(zip(names, styles, strict=True), 1)
    ]


def panels(
    rows: int,
    columns: int,
    *,
    height_in: float,
    legend: Sequence[Artist] = (),
    gap_in: float = 0.75,
    figure_in: float = WIDTH_IN,
) -> tuple[Figure, list[Axes]]:
    """Lay out a grid of axes, each ``height_in`` tall, with one legend below them all."""
    names = [str(entry.get_label()) for entry in legend]
    legend_rows, legend_columns = _legend_shape(names, figure_in) if legend else (0, 0)
    left, right, top, bottom, between = 0.68, 0.26, 0.28, 0.46 + 0.19 * legend_rows, 0.45
    if figure_in < WIDTH_IN:
        left, right, top = 0.56, 0.2, 0.22
    total_in = top + rows * height_in + (rows - 1) * between + bottom
    width_in = (figure_in - left - right - (columns - 1) * gap_in) / columns
    figure = Figure(figsize=(figure_in, total_in), dpi=DPI)
    grid = []
    for row, column in np.ndindex(rows, columns):
        x, y = (
            left + column * (width_in + gap_in),
            total_in - top - height_in - row * (height_in + between),
        )
        axes = figure.add_axes(
            (x / figure_in, y / total_in, width_in / figure_in, height_in / total_in)
        )
        axes.xaxis.set_label_coords(0.5, -0.24 / height_in)
        grid.append(axes)
    if legend:
        figure.legend(legend, names, loc="lower center", ncols=legend_columns, borderaxespad=0.1)
    return figure, grid


def _legend_shape(labels: list[str], figure_in: float) -> tuple[int, int]:
    """Give the rows and columns in which these labels fit across a figure."""
    widths_in = [0.43 + 0.056 * len(text) for text in labels]  # A handle with its gaps, and text.
    for rows in range(1, len(labels)):
        columns = np.array_split(widths_in, math.ceil(len(labels) / rows))
        if sum(map(max, columns)) <= figure_in:
            return rows, len(columns)
    return len(labels), 1


def round_axis(axes: Axes, last: int, first: int = 0) -> None:
    """Make the x axis count rounds. The steep start stays clear of the y axis."""
    span = max(last - first, 1)
    axes.set_xlim(first - 0.02 * span, first + span)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter(
        lambda t, _: f"{t / 1e6:g}M" if last >= 1e6 and t else f"{t:,.0f}"
    )


def log_ticks(axis: Axis, low: float, high: float) -> None:
    """Label a logarithmic axis in plain text, more finely the fewer decades it spans."""
    decades = math.log10(high) - math.log10(low)
    steps = (1, 1.5, 2, 3, 5, 7) if decades < 1 else (1, 2, 5) if decades < 2.5 else (1,)
    powers = range(
        math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1, 1 + int(decades // 8)
    )
    ticks = [step * 10.0**power for power in powers for step in steps]
    ticks = [tick for tick in ticks if low <= tick <= high]
    everyday = all(1e-4 <= tick < 1e6 for tick in ticks)
    axis.set_major_locator(ticker.FixedLocator(ticks))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(lambda tick, _: f"{tick:g}" if everyday else _power_of_ten(tick))


def _power_of_ten(number: float) -> str:
    digits, _, exponent = f"{number:.1e}".partition("e")
    factor = "" if digits == "1.0" else digits.removesuffix(".0") + "·"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def log_y(axes: Axes, curves: list[Floats], *, most_decades: int = 12) -> None:
    """Give the axes a logarithmic y scale that holds the positive parts of these curves."""
    numbers = np.concatenate([np.ones(0), *curves])
    numbers = numbers[(numbers > 1e-200) & (numbers < 1e200)]
    high = float(numbers.max()) if numbers.size else 1.0
    low = max(float(numbers.min()), high / 10**most_decades) if numbers.size else 0.1
    margin = max(1.25, (high / low) ** 0.04)
    axes.set_autoscaley_on(False)
    axes.set_ylim(low / margin, high * margin)
    axes.set_yscale("log")
    log_ticks(axes.yaxis, low / margin, high * margin)


def thin(series: Floats, x: Floats | Ints, buckets: int = 400) -> Ints:
    """Choose the points worth drawing: both ends, and the least and greatest of each stretch.

    The stretches are even in x and about a line's width, so no spike or band of noise is lost.
    """
    if len(series) <= 2 * buckets:
        return np.arange(len(series))
    bucket = ((x - x[0]) * (buckets / (x[-1] - x[0]))).astype(int)
    order = np.lexsort((series, bucket))
    starts = np.flatnonzero(np.diff(bucket, prepend=-1))
    return np.unique(np.concatenate([order[starts], order[starts - 1], [0, len(series) - 1]]))


class Drawing(NamedTuple):
    """A figure as the contents of its files. One that only a report shows needs no PDF."""

    png: bytes
    pdf: bytes | None

    def save(self, stem: Path) -> None:
        """Write ``stem.png``, and ``stem.pdf`` if there is one."""
        for suffix, contents in self._asdict().items():
            if contents is not None:
                with replacing(stem.with_suffix(f".{suffix}")) as scratch:
                    scratch.write_bytes(contents)


def draw(figure: Figure, *, pdf: bool = True) -> Drawing:
    """Draw a figure as PNG, and as PDF too unless told not to."""
    pixels, vectors = io.BytesIO(), io.BytesIO()
    figure.savefig(pixels, format="png", pil_kwargs={"compress_level": 3})
    if pdf:
        figure.savefig(vectors, format="pdf", metadata={"CreationDate": None})
    return Drawing(pixels.getvalue(), vectors.getvalue() or None)
