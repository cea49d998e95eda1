"""Figures against the round: errors (the paper's Fig. 3), values (Fig. 2), scores and steps."""

import math
import string
from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox
from matplotlib.typing import ColorType

from airmean.core.metrics import MAX_TRAJECTORIES, Curves
from airmean.core.plan import Plan
from airmean.core.units import Floats, Ints
from airmean.experiment.results import Outcome, Results
from airmean.views.figures.style import (
    label,
    log_y,
    panels,
    round_axis,
    series_legend,
    series_style,
    thin,
)

Z_95 = 1.96
_DOTS = (1, 1.6)


def errors(outcomes: Mapping[str, Outcome], *, finds_mean: bool = True) -> Figure:
    """Draw each outcome under its label, with a 95 % band where it has many realizations.

    A rule that does not seek the mean gets no panel for the distance from it.
    """
    legend: list[Artist] = [*series_legend(list(outcomes))]
    predictions = [each.prediction for each in outcomes.values() if each.prediction]
    if predictions:
        legend.append(Line2D([], [], color="#444444", linewidth=1, dashes=_DOTS, label="predicted"))
    if any(outcome.curves.ce_sem.any() for outcome in outcomes.values()):
        legend.append(Patch(color="#444444", alpha=0.2, linewidth=0, label="95 % interval"))
    figure, (rmse_axes, ce_axes) = panels(1, 2, height_in=2.3, legend=legend)

    every = [outcome.curves for outcome in outcomes.values()]
    last = max(int(curves.rounds[-1]) for curves in every)
    predicted = [each.curve[each.rounds <= last] for each in predictions]
    log_y(rmse_axes, [curves.rmse for curves in every], most_decades=7)
    log_y(ce_axes, [curves.ce for curves in every] + predicted, most_decades=7)
    for index, outcome in enumerate(outcomes.values()):
        curves, prediction = outcome.curves, outcome.prediction
        _draw_error(rmse_axes, index, curves.rounds, curves.rmse, curves.rmse_sem)
        _draw_error(ce_axes, index, curves.rounds, curves.ce, curves.ce_sem)
        if prediction:
            colour, _ = series_style(index)
            ce_axes.plot(prediction.rounds, prediction.curve, color=colour, lw=1, dashes=_DOTS)

    rmse_axes.set_title("(a) Distance from each other", loc="left")
    ce_axes.set_title("(b) Distance from the true mean", loc="left")
    for axes, name in (rmse_axes, "RMSE"), (ce_axes, "CE"):
        round_axis(axes, last)
        axes.set(xlabel="round", ylabel=name)
    if not finds_mean:
        rmse_axes.set_position(Bbox.union([rmse_axes.get_position(), ce_axes.get_position()]))
        rmse_axes.set_title("Distance from each other", loc="left")
        ce_axes.remove()
    return figure


def _draw_error(axes: Axes, index: int, rounds: Ints, mean: Floats, sem: Floats) -> None:
    colour, marker = series_style(index)
    kept = thin(mean, rounds, 250)
    rounds, mean, half = rounds[kept], mean[kept], Z_95 * sem[kept]
    if half.any():
        axes.fill_between(rounds, mean - half, mean + half, color=colour, alpha=0.2, linewidth=0)
    # Each series has its markers at its own rounds, so that none hides another's.
    places = (np.arange(5) + (index % 5 + 1) / 6) / 5 * rounds[-1]
    marked = np.unique(np.searchsorted(rounds, places)).tolist()
    axes.plot(rounds, mean, color=colour, marker=marker, markevery=marked, linewidth=1.1)


# Paul Tol's muted palette, which stays distinct in every common kind of colour blindness.
_NODE_COLOURS = (
    *("#332288", "#CC6677", "#117733", "#88CCEE", "#882255"),
    *("#44AA99", "#DDCC77", "#AA4499", "#999933", "#888888"),
)


def trajectories(results: Results) -> Figure:
    """Draw the first realization of each scheme, around the mean that it should find."""
    shown = results.best.curves.trajectory.shape[1]
    colours, legend = node_styles(results, shown)
    mean = float(np.ravel(results.target_mean)[0])
    if results.rule.finds_mean:
        name = "mean of the nodes left" if results.run and results.run.lost else "true mean"
        legend.append(Line2D([], [], color="black", linewidth=0.8, dashes=(4, 2), label=name))

    count = len(results.schemes)
    columns = 1 if count == 1 else 2 if count in (2, 4) else 3
    figure, grid = panels(
        math.ceil(count / columns),
        columns,
        height_in=2.6 if count == 1 else 1.75,
        legend=legend,
        gap_in=0.36,
    )
    for index, (name, outcome) in enumerate(results.schemes.items()):
        axes = grid[index]
        _draw_values(axes, outcome.curves, colours)
        if results.rule.finds_mean:
            axes.axhline(mean, color="black", linewidth=0.8, dashes=(4, 2), zorder=3)
        letter = f"({string.ascii_lowercase[index % 26]}) " if count > 1 else ""
        axes.set_title(letter + label(name, f"plan {index + 1}"), loc="left")
        axes.set_ylim(_limits(results, mean))
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.tick_params(labelleft=index % columns == 0)
        axes.set_ylabel(("value" if results.size == 1 else "first entry") * (index % columns == 0))
        axes.set_xlabel("round" if index + columns >= count else "")
    for axes in grid[count:]:
        axes.remove()
    return figure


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
    for values in curves.trajectory.T:
        kept = thin(values, curves.rounds, 300 if few else 150)
        lines.append(np.column_stack([curves.rounds[kept], values[kept]]))
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=0.8 if few else 0.5))
    start = curves.trajectory[0]
    axes.scatter(np.zeros_like(start), start, s=7 if few else 3, c=colours, zorder=4)
    round_axis(axes, int(curves.rounds[-1]))


def _limits(results: Results, mean: float) -> tuple[float, float]:
    drawn = [outcome.curves.trajectory.ravel() for outcome in results.schemes.values()]
    values = np.concatenate([*drawn, [mean] * results.rule.finds_mean])
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    margin = 0.04 * max(high - low, np.ravel(results.value_range.half_widths)[0] / 100)
    return low - margin, high + margin


def scores(results: Results) -> Figure:
    """Draw one line a node."""
    curves = results.best.curves
    assert curves.score_rounds is not None
    colours, legend = node_styles(results, min(results.network.size, MAX_TRAJECTORIES))
    count = len(curves.scores)
    columns = min(count, 2)
    figure, grid = panels(math.ceil(count / columns), columns, height_in=2.1, legend=legend)
    for index, (name, figures) in enumerate(curves.scores.items()):
        axes = grid[index]
        for colour, line in zip(colours, figures.T, strict=False):
            axes.plot(curves.score_rounds, line, color=colour, linewidth=0.8)
        round_axis(axes, int(curves.rounds[-1]))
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
        log_y(axes, [sizes for _, sizes, _, _ in drawn], most_decades=7)
        for index, (rounds, sizes, colour, marker) in enumerate(drawn):
            marked = slice((40 + 15 * index) % len(rounds), None, 75)
            axes.plot(rounds, sizes, color=colour, marker=marker, markevery=marked)
        round_axis(axes, max(plan.rounds for plan in plans.values()))
        axes.set_title(title, loc="left")
        axes.set(xlabel="round", ylabel=key)
    return figure
