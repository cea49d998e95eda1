"""A plan's two step sizes against the round."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from airmean.core.plan import Plan
from airmean.views.figures.style import log_y, panels, round_axis, series_legend, series_style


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
