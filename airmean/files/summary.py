"""The JSON that a command prints and keeps as ``summary.json``."""

import math
from dataclasses import asdict
from typing import Any

import msgspec
import numpy as np

from airmean.core.metrics import Curves
from airmean.core.units import Floats
from airmean.experiment.results import Outcome, Results
from airmean.files.folder import VERSION_KEY

FORMAT_VERSION = 1


def summary(results: Results) -> dict[str, Any]:
    """Give the main figures as plain data. A figure that is not finite becomes None."""
    content: dict[str, object] = {
        VERSION_KEY: FORMAT_VERSION,
        "command": results.command,
        "source": results.source,
        "nodes": results.network.nodes,
        "rule": msgspec.to_builtins(results.rule),
        "range": (results.value_range.low, results.value_range.high),
        "true_mean": results.true_mean,
        "initial_ce": results.initial_ce,
        "schemes": {
            name: _scheme(outcome, results.network.nodes)
            | (
                {"runs": [e.folder for e in results.repeats if e.scheme == name]}
                if results.repeats
                else {}
            )
            for name, outcome in results.schemes.items()
        },
        "warnings": results.warnings,
    }
    if run := results.run:
        curves = results.best.curves
        content |= {
            **_ends(curves),
            "final_ce": curves.final_ce,
            "rounds_done": run.rounds_done,
            "rounds_per_second": run.rounds_per_second,
            "stopped": run.stopped,
            "lost": run.lost,
            "target_mean": results.target_mean,
            "meant_mean": run.meant_mean,
            "link_movement_db": run.links and run.links.movement_db,
            "bias_bound": run.links and run.links.bias,
            "air_time_s": run.air_time_s,
        }
    if results.claims:
        content["claims"] = [
            asdict(claim) | {"holds": bool(claim.holds)} for claim in results.claims
        ]
    return {key: _strict(value) for key, value in content.items()}


def _ends(curves: Curves) -> dict[str, object]:
    scores = {name: figures[-1] for name, figures in curves.scores.items()}
    return {"final_values": curves.final_values, "scores": scores}


def _scheme(outcome: Outcome, nodes: tuple[str, ...]) -> dict[str, object]:
    def by_node(numbers: Floats) -> list[float | None]:
        """Leave a gap for a node that the run went on without."""
        return list(map(dict(zip(outcome.plan.nodes, numbers.tolist(), strict=True)).get, nodes))

    return {
        "alpha": by_node(outcome.plan.alpha),
        "gamma": by_node(outcome.plan.gamma),
        "weights": outcome.plan.weights,
        "method": outcome.plan.method,
        "rounds": outcome.plan.rounds,
        "spectral_gap": outcome.spectral_gap,
        "final_ce": outcome.curves.final_ce,
        "final_ces": outcome.curves.final_ces,
        "final_ce_sem": outcome.curves.ce_sem[-1],
        "final_rmse": outcome.curves.final_rmse,
        "predicted_ce": outcome.prediction and outcome.prediction.ce,
        "limited_by": outcome.prediction and outcome.prediction.limited_by,
        **_ends(outcome.curves),
    }


def _strict(value: object) -> object:
    """Keep to what every JSON parser accepts."""
    if isinstance(value, np.ndarray):
        return _strict(value.tolist())
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
