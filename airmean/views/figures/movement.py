"""How some links moved during a run, and the bias that the movement can have caused."""

import numpy as np
from matplotlib.figure import Figure

from airmean.model.results import LinkHistory
from airmean.views.figures.style import (
    label,
    log_y,
    panels,
    round_axis,
    series_legend,
    series_style,
)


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
        grid[1].set_title("(b) Bound on the bias", loc="left")
        grid[1].set_ylabel("% of the starting error")
    for axes in grid:
        round_axis(axes, int(links.rounds[-1]))
        axes.set_xlabel("round")
    return figure
