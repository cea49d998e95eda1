"""RMSE and CE against the round, beside the prediction: the paper's Fig. 3."""

from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from airmean.core.types import Floats, Ints
from airmean.model.results import Outcome
from airmean.views.figures.style import log_y, panels, round_axis, series_legend, series_style, thin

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
        _draw(rmse_axes, index, curves.rounds, curves.rmse, curves.rmse_sem)
        _draw(ce_axes, index, curves.rounds, curves.ce, curves.ce_sem)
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


def _draw(axes: Axes, index: int, rounds: Ints, mean: Floats, sem: Floats) -> None:
    colour, marker = series_style(index)
    kept = thin(mean, rounds, 250)
    rounds, mean, half = rounds[kept], mean[kept], Z_95 * sem[kept]
    if half.any():
        axes.fill_between(rounds, mean - half, mean + half, color=colour, alpha=0.2, linewidth=0)
    # Each series has its markers at its own rounds, so that none hides another's.
    places = (np.arange(5) + (index % 5 + 1) / 6) / 5 * rounds[-1]
    marked = np.unique(np.searchsorted(rounds, places)).tolist()
    axes.plot(rounds, mean, color=colour, marker=marker, markevery=marked, linewidth=1.1)
