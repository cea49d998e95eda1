"""A rule's own figures against the round, one panel each."""

import math

from matplotlib.figure import Figure

from airmean.core.metrics import MAX_TRAJECTORIES
from airmean.model.results import Results
from airmean.views.figures.style import label, panels, round_axis
from airmean.views.figures.trajectories import node_styles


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
