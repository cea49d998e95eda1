"""Each node's value against the round, one panel a scheme: the paper's Fig. 2."""

import math
import string

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from airmean.core.metrics import Curves
from airmean.model.results import Results
from airmean.views.figures.style import label, panels, round_axis, thin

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
        _draw(axes, outcome.curves, colours)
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


def _draw(axes: Axes, curves: Curves, colours: list[ColorType]) -> None:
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
