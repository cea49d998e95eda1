"""The JSON that a command prints and keeps as ``summary.json``."""

import math
from dataclasses import asdict
from typing import Any

from airmean.files.versions import VERSION_KEY
from airmean.model.results import Outcome, Results

FORMAT_VERSION = 1


def summary(results: Results) -> dict[str, Any]:
    """Give the main figures as plain data. A figure that is not finite becomes None."""
    content: dict[str, object] = {
        VERSION_KEY: FORMAT_VERSION,
        "command": results.command,
        "source": results.source,
        "nodes": results.network.nodes,
        "range": (results.value_range.low, results.value_range.high),
        "true_mean": results.true_mean,
        "initial_ce": results.initial_ce,
        "schemes": {name: _scheme(outcome) for name, outcome in results.schemes.items()},
    }
    if run := results.run:
        curves = results.best.curves
        content |= {
            "final_values": curves.final_values.tolist(),
            "final_ce": curves.final_ce,
            "rounds_done": run.rounds_done,
            "rounds_per_second": run.rounds_per_second,
            "stopped": run.stopped,
            "lost": run.lost,
            "target_mean": results.target_mean,
        }
    if results.claims:
        content["claims"] = [
            asdict(claim) | {"holds": bool(claim.holds)} for claim in results.claims
        ]
    return {key: _strict(value) for key, value in content.items()}


def _scheme(outcome: Outcome) -> dict[str, object]:
    return {
        "alpha": outcome.plan.alpha.tolist(),
        "gamma": outcome.plan.gamma.tolist(),
        "method": outcome.plan.method,
        "rounds": outcome.plan.rounds,
        "spectral_gap": outcome.spectral_gap,
        "final_ce": outcome.curves.final_ce,
        "final_ce_sem": outcome.curves.ce_sem[-1],
        "final_rmse": outcome.curves.final_rmse,
        "predicted_ce": outcome.prediction and outcome.prediction.ce,
        "limited_by": outcome.prediction and outcome.prediction.limited_by,
    }


def _strict(value: object) -> object:
    """Keep to what every JSON parser accepts."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
