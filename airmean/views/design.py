"""A design as plain text."""

import numpy as np

from airmean.core.forecast.advice import CAUSES
from airmean.core.forecast.prediction import Prediction
from airmean.core.units import to_db
from airmean.model.design import Design
from airmean.views.tables import table
from airmean.views.words import count, figure, share, value, visible

_SHOWN_STEPS = (0.0, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)


def design_text(design: Design) -> str:
    """Give the powers, a few of the steps, the gap and the prediction with its causes."""
    plan = design.plan
    powers = zip(plan.nodes, plan.alpha, to_db(plan.alpha), plan.gamma, strict=True)
    shown = np.unique(np.maximum(np.multiply(_SHOWN_STEPS, plan.rounds), 1).astype(int))
    steps = [(f"{t:,}", plan.zeta[t - 1], plan.eta[t - 1]) for t in shown]
    tables = [
        table(("node", "alpha, mW", "alpha, dBm", "gamma, 1/mW"), powers),
        table(("round", "zeta", "eta"), steps),
    ]
    gap = f"The spectral gap is {figure(design.spectral_gap)} ({visible(plan.method)})"
    if design.gap_bound is not None:
        reached = share(design.spectral_gap, design.gap_bound)
        gap += f": {reached} of {figure(design.gap_bound)}, the bound under these caps"
    lines = [f"{gap}."]
    if plan.weights == "live":
        lines.append("The weights are live: each round's gamma is found anew, near the one above.")
    if design.prediction:
        tables.append(_causes(design.prediction))
        lines.append(_outcome(design, design.prediction))
    else:
        lines.append("Only the rule mean has a prediction; simulate this one to find its error.")
    return "\n\n".join([*tables, "\n".join(lines)])


def _causes(prediction: Prediction) -> str:
    total = prediction.ce**2 or 1.0
    rows = [
        (CAUSES[cause], value(part, prediction.ce / 10), f"{100 * part**2 / total:.0f} %")
        for cause, part in prediction.limits.items()
    ]
    return table(("cause", "CE alone", "share of CE²"), rows)


def _outcome(design: Design, prediction: Prediction) -> str:
    rounds = count(design.plan.rounds, "round")
    text = (
        f"After {rounds}, {visible(design.plan.name)} is predicted to end at a CE of "
        f"{figure(prediction.ce)}, {share(prediction.ce, prediction.initial_ce)} of the start."
    )
    if prediction.method == "rough":
        text += " That is only a rough figure: its steps are large, so simulate it."
    if design.target_ce:
        text += f"\nA CE of {design.target_ce:g} needs {rounds}, for values uniform in the range."
    return text
