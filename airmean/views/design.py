"""A design as plain text."""

import numpy as np

from airmean.core.forecast.advice import CAUSES
from airmean.core.units import to_db
from airmean.model.design import Design
from airmean.views.tables import table
from airmean.views.words import count, figure, share, value, visible

_SHOWN_STEPS = (0.0, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)


def design_text(design: Design) -> str:
    """Give the powers, a few of the steps, the gap and the prediction with its causes."""
    plan, prediction = design.plan, design.prediction
    powers = zip(plan.nodes, plan.alpha, to_db(plan.alpha), plan.gamma, strict=True)
    shown = np.unique(np.maximum(np.multiply(_SHOWN_STEPS, plan.rounds), 1).astype(int))
    steps = [(f"{t:,}", plan.zeta[t - 1], plan.eta[t - 1]) for t in shown]
    total = prediction.ce**2 or 1.0
    causes = [
        (CAUSES[cause], value(part, prediction.ce / 10), f"{100 * part**2 / total:.0f} %")
        for cause, part in prediction.limits.items()
    ]
    gap = f"The spectral gap is {figure(design.spectral_gap)} ({visible(plan.method)})"
    if design.gap_bound is not None:
        reached = share(design.spectral_gap, design.gap_bound)
        gap += f": {reached} of {figure(design.gap_bound)}, the bound under these caps"
    outcome = (
        f"After {count(plan.rounds, 'round')}, {visible(plan.name)} is predicted to end at a CE of "
        f"{figure(prediction.ce)}, {share(prediction.ce, prediction.initial_ce)} of the start."
    )
    if prediction.method == "rough":
        outcome += " That is only a rough figure: its steps are large, so simulate it."
    if design.target_ce:
        outcome += f"\nA CE of {design.target_ce:g} needs {count(plan.rounds, 'round')}."
    return "\n\n".join(
        [
            table(("node", "alpha, mW", "alpha, dBm", "gamma, 1/mW"), powers),
            table(("round", "zeta", "eta"), steps),
            table(("cause", "CE alone", "share of CE²"), causes),
            f"{gap}.\n{outcome}",
        ]
    )
