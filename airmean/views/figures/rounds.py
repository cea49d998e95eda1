"""Figures against the round: errors (the paper's Fig. 3), values (Fig. 2), scores and steps."""

import math
import string
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType, LineStyleType

from airmean.core.metrics import MAX_TRAJECTORIES, Curves
from airmean.core.plan import Plan
from airmean.core.units import Floats, Ints
from airmean.experiment.results import Outcome, Results
from airmean.views.figures.style import (
    Look,
    drawable,
    label,
    log_y,
    panels,
    round_axis,
    series_legend,
    series_style,
    thin,
)

_GREY = "#444444"
_DOTS = (1, 1.6)
_DASHES = (4, 2)
_FOLDER_LINES: tuple[LineStyleType, ...] = "-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, _DOTS)
_MARKERS_A_CURVE = 5
_BARS: dict[str, Any] = {"elinewidth": 0.6, "capsize": 1.5, "capthick": 0.6}
_MOST_DECADES = 7
_ROUNDING = 1e-9  # A first error that is so much smaller than the largest is really zero.
_TITLES = {"rmse": "Distance from each other", "ce": "Distance from the {}"}

# Paul Tol's muted palette, which stays distinct in every common kind of colour blindness.
_NODE_COLOURS = (
    *("#332288", "#CC6677", "#117733", "#88CCEE", "#882255"),
    *("#44AA99", "#DDCC77", "#AA4499", "#999933", "#888888"),
)


def errors(found: Mapping[str, Results], look: Look) -> Figure:
    """Draw the schemes of some titled results, with 95 % intervals where they have several samples.

    With no right answer there is no panel for the distance from it. One column holds only one
    panel: that distance if there is one, and otherwise the nodes' distance from each other.
    """
    first = next(iter(found.values()))
    shown: list[Literal["rmse", "ce"]] = ["rmse"]
    if all(results.has_answer for results in found.values()):
        shown = ["ce"] if look.one_column else ["rmse", "ce"]
    lines, legend = _error_lines(found, look)
    every = [outcome.curves for outcome, _, _ in lines]
    # Beside a dry run, or in a narrow figure, predictions would crowd out what was found.
    uncrowded = not look.one_column and (len(found) == 1 or len(lines) == len(found))
    predicted = [(each.prediction, at) for each, at, _ in lines if each.prediction and uncrowded]
    if predicted:
        legend.append(Line2D([], [], color=_GREY, linewidth=1, dashes=_DOTS, label="predicted"))
    if first.best.curves.readings_change:
        legend.append(Line2D([], [], color=_GREY, linewidth=0.8, label="readings' spread"))
    # The intervals of a few repeats are wide, and as bands they would hide each other.
    bars = any(results.repeats for results in found.values())
    if any(curves.interval() for curves in every):
        bar = Line2D([], [], color=_GREY, linestyle="none", marker="|", markersize=8)
        legend.append(bar if bars else Patch(color=_GREY, alpha=0.2, linewidth=0))
        legend[-1].set_label("95 % interval")
    figure, grid = panels(
        1,
        len(shown),
        height_in=2.0 if look.one_column else 2.3,
        legend=legend,
        figure_in=look.width_in,
    )
    last = max(int(curves.rounds[-1]) for curves in every)
    for letter, axes, quantity in zip("ab", grid, shown, strict=False):
        heights = [_without_zero(getattr(curves, quantity)) for curves in every]
        for (outcome, index, line), mean in zip(lines, heights.copy(), strict=True):
            heights += _draw_error(
                axes,
                index,
                line,
                outcome.curves.rounds,
                mean,
                outcome.curves.interval(quantity),
                bars=bars,
            )
        for prediction, index in predicted if quantity == "ce" else ():
            heights.append(prediction.curve[prediction.rounds <= last])
            colour, _ = series_style(index)
            axes.plot(prediction.rounds, prediction.curve, color=colour, lw=1, dashes=_DOTS)
        if first.best.curves.readings_change and (spread := first.best.curves.spread) is not None:
            heights.append(spread)
            axes.plot(first.best.curves.rounds, spread, color=_GREY, linewidth=0.8)
        log_y(axes, heights, most_decades=_MOST_DECADES)
        round_axis(axes, last, min(int(curves.rounds[0]) for curves in every))
        axes.set(xlabel="round", ylabel=look.in_unit(quantity.upper()))
        if not look.one_column:
            title = _TITLES[quantity].format(_answer(first))
            axes.set_title(f"({letter}) " * (len(shown) > 1) + title, loc="left")
    return figure


def _error_lines(
    found: Mapping[str, Results], look: Look
) -> tuple[list[tuple[Outcome, int, LineStyleType]], list[Artist]]:
    """Give each outcome the index of its colour and its kind of line, and make the legend.

    Where several results each have several schemes, a scheme keeps its colour and the results
    differ in their lines.
    """
    each = [(title, *scheme) for title, r in found.items() for scheme in r.schemes.items()]
    schemes = list(dict.fromkeys(name for _, name, _ in each))
    if 1 < len(schemes) < len(each) and len(found) <= len(_FOLDER_LINES):
        kinds = dict(zip(found, _FOLDER_LINES, strict=False))
        legend: list[Artist] = [*series_legend([look.name(name) for name in schemes])]
        legend += [
            Line2D([], [], color=_GREY, linestyle=kind, label=label(look.name(title), "other"))
            for title, kind in kinds.items()
        ]
        return [
            (outcome, schemes.index(name), kinds[title]) for title, name, outcome in each
        ], legend
    names = [
        look.name(name) + f", {look.name(title)}" * (len(found) > 1) for title, name, _ in each
    ]
    return [(outcome, at, "-") for at, (_, _, outcome) in enumerate(each)], [*series_legend(names)]


def _without_zero(curve: Floats) -> Floats:
    """Drop the first error of nodes that begin alike, which would stretch a logarithmic axis."""
    curve = drawable(curve)
    if curve[0] < _ROUNDING * np.fmax.reduce(curve):
        curve[0] = np.nan
    return curve


def _draw_error(
    axes: Axes,
    index: int,
    line: LineStyleType,
    rounds: Ints,
    mean: Floats,
    interval: tuple[Floats, Floats] | None,
    *,
    bars: bool,
) -> list[Floats]:
    """Draw one curve with its interval, and give the ends of any bars that the axes should hold."""
    colour, marker = series_style(index)
    # Each series has its markers at its own rounds, so that none hides another's.
    count = _MARKERS_A_CURVE
    shares = (np.arange(count) + 1 - (index % count + 1) / (count + 2)) / count
    marked = np.searchsorted(rounds, rounds[0] + shares * np.ptp(rounds)).clip(max=len(rounds) - 1)
    kept = thin(mean, rounds, 250)
    axes.plot(rounds[kept], mean[kept], color=colour, linestyle=line, linewidth=1.0)
    if line != "-":
        return []
    axes.plot(rounds[marked], mean[marked], marker, color=colour, zorder=3)
    if interval is None:
        return []
    low, high = map(drawable, interval)
    if not bars:
        axes.fill_between(rounds[kept], low[kept], high[kept], color=colour, alpha=0.2, linewidth=0)
        return []
    mean, low, high = mean[marked], low[marked], high[marked]
    lengths = np.abs([mean - low, high - mean])
    axes.errorbar(rounds[marked], mean, lengths, fmt="none", ecolor=colour, **_BARS)
    return [high, np.maximum(low, mean / 3)]  # An interval that reaches 0 runs off the axes.


def _answer(results: Results) -> str:
    """Name what the nodes are measured against."""
    if results.rule.has_target:
        return "target"
    if results.best.curves.readings_change:
        return "mean of the moment"
    return "mean of the nodes left" if results.run and results.run.lost else "true mean"


def trajectories(results: Results, look: Look) -> Figure:
    """Draw the first realization or repeat of each scheme, around its right answer."""
    colours, legend = node_styles(results, results.best.curves.trajectory.shape[1])
    if results.has_answer:
        legend.append(Line2D([], [], color="black", lw=0.8, dashes=_DASHES, label=_answer(results)))
    count = len(results.schemes)
    columns = 1 if count == 1 else 2 if count in (2, 4) or look.one_column else 3
    figure, grid = panels(
        math.ceil(count / columns),
        columns,
        height_in=(2.6 if count == 1 else 1.75) * (0.65 if look.one_column else 1),
        legend=legend,
        gap_in=0.36,
        figure_in=look.width_in,
    )
    quantity = look.in_unit("value" if results.size == 1 else "first entry")
    for index, (name, outcome) in enumerate(results.schemes.items()):
        axes, curves = grid[index], outcome.curves
        _draw_values(axes, curves, colours)
        if results.has_answer:
            answer = _answer_curve(results, curves)
            axes.plot(curves.rounds, answer, color="black", linewidth=0.8, dashes=_DASHES, zorder=3)
        letter = f"({string.ascii_lowercase[index % 26]}) " if count > 1 else ""
        axes.set_title(letter + label(look.name(name), f"plan {index + 1}"), loc="left")
        axes.set_ylim(_limits(results))
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        if look.one_column and columns > 1:
            axes.xaxis.set_major_locator(MaxNLocator(3, integer=True))
        axes.tick_params(labelleft=index % columns == 0)
        axes.set_ylabel(quantity * (index % columns == 0))
        axes.set_xlabel("round" if index + columns >= count else "")
    for axes in grid[count:]:
        axes.remove()
    return figure


def _answer_curve(results: Results, curves: Curves) -> Floats:
    if curves.moving_mean is not None:
        return curves.moving_mean
    return np.full(len(curves.rounds), np.ravel(results.target_mean)[0])


def node_styles(results: Results, shown: int) -> tuple[list[ColorType], list[Line2D]]:
    """Name each line while colours can tell them apart; past that, shade by starting value."""
    nodes = results.network.nodes
    if len(nodes) <= len(_NODE_COLOURS):
        names = [label(name, f"node no. {index + 1}") for index, name in enumerate(nodes)]
        names[0] = f"node {names[0]}" if names[0].isdigit() else names[0]
        lines = [
            Line2D([], [], color=c, label=n) for n, c in zip(names, _NODE_COLOURS, strict=False)
        ]
        return list(_NODE_COLOURS[:shown]), lines
    ranks = results.values.reshape(len(nodes), -1)[:shown, 0].argsort().argsort() / max(
        shown - 1, 1
    )
    text = f"{shown} nodes" if shown == len(nodes) else f"{shown} of {len(nodes):,} nodes"
    viridis = colormaps["viridis"]
    line = Line2D([], [], color=viridis(0.45), label=f"{text}, shaded by starting value")
    return [viridis(0.9 * rank) for rank in ranks], [line]


def _draw_values(axes: Axes, curves: Curves, colours: list[ColorType]) -> None:
    few = len(colours) <= len(_NODE_COLOURS)
    lines = []
    for values in drawable(curves.trajectory).T:
        kept = thin(values, curves.rounds, 300 if few else 150)
        lines.append(np.column_stack([curves.rounds[kept], values[kept]]))
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=0.8 if few else 0.5))
    start = curves.trajectory[0]
    axes.scatter(np.zeros_like(start), start, s=7 if few else 3, c=colours, zorder=4)
    round_axis(axes, int(curves.rounds[-1]), int(curves.rounds[0]))


def _limits(results: Results) -> tuple[float, float]:
    drawn = [outcome.curves.trajectory.ravel() for outcome in results.schemes.values()]
    answer = [_answer_curve(results, results.best.curves)] * results.has_answer
    values = drawable(np.concatenate([*drawn, *answer]))
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    margin = 0.04 * max(high - low, np.ravel(results.value_range.half_widths)[0] / 100)
    return low - margin, high + margin


def scores(results: Results, look: Look) -> Figure:
    """Draw one line a node."""
    curves = results.best.curves
    assert curves.score_rounds is not None
    colours, legend = node_styles(results, min(results.network.size, MAX_TRAJECTORIES))
    count = len(curves.scores)
    columns = 1 if look.one_column else min(count, 2)
    figure, grid = panels(
        math.ceil(count / columns), columns, height_in=2.1, legend=legend, figure_in=look.width_in
    )
    for index, (name, figures) in enumerate(curves.scores.items()):
        axes = grid[index]
        for colour, line in zip(colours, drawable(figures).T, strict=False):
            axes.plot(curves.score_rounds, line, color=colour, linewidth=0.8)
        round_axis(axes, int(curves.rounds[-1]), int(curves.rounds[0]))
        axes.set(xlabel="round", ylabel=label(name, f"score {index + 1}"))
    for axes in grid[count:]:
        axes.remove()
    return figure


def steps(plans: Mapping[str, Plan]) -> Figure:
    """Draw zeta and eta on logarithmic scales, where a step of zero leaves a gap."""
    legend = series_legend(list(plans))
    figure, grid = panels(1, 2, height_in=1.5, legend=legend)
    titles = {"zeta": "Step toward the neighbours", "eta": "Pull toward the starting value"}
    for axes, (key, title) in zip(grid, titles.items(), strict=True):
        drawn = []
        for index, plan in enumerate(plans.values()):
            even = np.linspace(1, plan.rounds, 300).round()
            rounds = np.union1d(even, np.geomspace(1, plan.rounds, 50).round()).astype(int)
            sizes = getattr(plan, key)[rounds - 1]
            drawn.append((rounds, np.where(sizes > 0, sizes, np.nan), *series_style(index)))
        log_y(axes, [sizes for _, sizes, _, _ in drawn], most_decades=_MOST_DECADES)
        for index, (rounds, sizes, colour, marker) in enumerate(drawn):
            marked = slice((40 + 15 * index) % len(rounds), None, 75)
            axes.plot(rounds, sizes, color=colour, marker=marker, markevery=marked)
        round_axis(axes, max(plan.rounds for plan in plans.values()))
        axes.set_title(title, loc="left")
        axes.set(xlabel="round", ylabel=key)
    return figure
