"""Results for other tools: the JSON that a command prints, tables as CSV, and a MATLAB file."""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from airmean.core.metrics import Curves
from airmean.core.units import Floats
from airmean.experiment.results import Outcome, Results
from airmean.files.folder import VERSION_KEY, replacing, write_text
from airmean.files.names import to_cell

FORMAT_VERSION = 2

_CURVE_COLUMNS = "ce", "rmse", "ce_low", "ce_high", "rmse_low", "rmse_high"

_Row = Iterable[str | float | None]


def export(results: Results, folder: Path) -> None:
    """Write summary.json, curves.csv, finals.csv, results.mat and, if there are any, scores.csv."""
    write_text(folder / "summary.json", json.dumps(summary(results), indent=2) + "\n")
    _write_csv(folder / "curves.csv", _curve_rows(results))
    _write_csv(folder / "finals.csv", _final_rows(results))
    if any(outcome.curves.scores for outcome in results.schemes.values()):
        _write_csv(folder / "scores.csv", _score_rows(results))
    _write_mat(folder / "results.mat", results)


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
        "schemes": {name: _scheme(results, name) for name in results.schemes},
        "warnings": results.warnings,
        "cause": results.cause,
        **conditions(results),
    }
    if results.rule.has_target:
        content["target"] = results.target_mean
    if differences := results.differences:
        content["differences"] = [each._asdict() for each in differences]
    if results.repeats:
        content["repeats"] = [asdict(each) for each in results.repeats]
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
            "explained_shift": run.links and run.links.explained_shift,
            "air_time_s": run.air_time_s,
        }
    if results.claims:
        content["claims"] = [asdict(claim) | {"verdict": claim.verdict} for claim in results.claims]
    return {key: _strict(value) for key, value in content.items()}


def conditions(results: Results) -> dict[str, str | int | None]:
    """Give what was in force on a bench. Radios are in a room of their own, which has no name."""
    if not results.on_bench:
        return {}
    experiment = results.experiment
    weights, *others = {outcome.plan.weights for outcome in results.schemes.values()}
    room = "trace" if experiment.trace else experiment.room
    return {
        "tones": experiment.tones,
        "bins": experiment.bins,
        "weights": "mixed" if others else weights,
        "room": room if results.source in ("simulation", "loopback") else None,
    }


def spectral_gap(results: Results, outcome: Outcome) -> float | None:
    """Give a plan's spectral gap, unless a rule scales the weights in a way that has none."""
    return outcome.spectral_gap if results.rule.is_mean or outcome.spectral_gap > 0 else None


def _ends(curves: Curves) -> dict[str, object]:
    scores = {name: figures[-1] for name, figures in curves.scores.items()}
    ends: dict[str, object] = {"final_values": curves.final_values, "scores": scores}
    if curves.moving_mean is not None:
        ends |= {"tracking_ce": curves.tracking_ce, "tracking_spread": curves.tracking_spread}
    return ends


def _scheme(results: Results, name: str) -> dict[str, object]:
    outcome, nodes = results.schemes[name], results.network.nodes
    interval, runs = (
        outcome.curves.interval(),
        [r.folder for r in results.repeats if r.scheme == name],
    )

    def by_node(numbers: Floats) -> list[float | None]:
        """Leave a gap for a node that the run went on without."""
        return list(map(dict(zip(outcome.plan.nodes, numbers.tolist(), strict=True)).get, nodes))

    return {
        "alpha": by_node(outcome.plan.alpha),
        "gamma": by_node(outcome.plan.gamma),
        "weights": outcome.plan.weights,
        "method": outcome.plan.method,
        "rounds": outcome.plan.rounds,
        "spectral_gap": spectral_gap(results, outcome),
        "final_ce": outcome.curves.final_ce,
        "final_ces": outcome.curves.final_ces,
        "final_ce_sem": outcome.curves.ce_sem[-1],
        "final_ce_interval": interval and [end[-1] for end in interval],
        "final_rmse": outcome.curves.final_rmse,
        "predicted_ce": outcome.prediction and outcome.prediction.ce,
        "limited_by": outcome.prediction and outcome.prediction.limited_by,
        **_ends(outcome.curves),
        **({"runs": runs} if runs else {}),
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


def _columns(curves: Curves) -> dict[str, Floats]:
    """Give the curves by name. An interval that a single sample lacks is NaN."""
    missing = np.full((2, len(curves.rounds)), np.nan)
    intervals = *(curves.interval("ce") or missing), *(curves.interval("rmse") or missing)
    columns = dict(zip(_CURVE_COLUMNS, (curves.ce, curves.rmse, *intervals), strict=True))
    if curves.moving_mean is not None and curves.spread is not None:
        columns |= {"moving_mean": curves.moving_mean, "spread": curves.spread}
    return columns


def _curve_rows(results: Results) -> Iterator[_Row]:
    yield "round", "scheme", *_columns(results.best.curves)
    for name, outcome in results.schemes.items():
        points = np.column_stack(list(_columns(outcome.curves).values())).tolist()
        for number, point in zip(outcome.curves.rounds.tolist(), points, strict=True):
            yield number, name, *point


def _final_rows(results: Results) -> Iterator[_Row]:
    yield "scheme", "number", "final_ce", "failure", "warnings"
    for each in results.repeats:
        yield each.scheme, each.number, each.final_ce, each.failure, len(each.warnings)
    for name in () if results.repeats else results.schemes:
        for number, final_ce in results.final_ces_by_number(name).items():
            course = (results.run.stopped, len(results.warnings)) if results.run else (None, None)
            yield name, number, final_ce, *course


def _score_rows(results: Results) -> Iterator[_Row]:
    yield "round", "scheme", "node", "score", "value"
    for name, outcome in results.schemes.items():
        rounds = outcome.curves.score_rounds
        for score, table in outcome.curves.scores.items():
            for number, row in zip(np.asarray(rounds).tolist(), table.tolist(), strict=True):
                for node, figure in zip(results.network.nodes, row, strict=False):
                    yield number, name, node, score, figure


def _write_csv(path: Path, rows: Iterable[_Row]) -> None:
    def cell(value: str | float | None) -> str:
        if isinstance(value, str):
            return to_cell(" ".join(value.splitlines()))
        return "" if value is None or math.isnan(value) else repr(value)

    write_text(path, "".join(",".join(map(cell, row)) + "\n" for row in rows))


def _write_mat(path: Path, results: Results) -> None:
    """Write a variable for each main figure, and ``schemes`` as an array of structs."""
    from scipy.io import savemat

    def fields(name: str, outcome: Outcome) -> dict[str, object]:
        curves, plan = outcome.curves, outcome.plan
        return {
            "name": name,
            "rounds": curves.rounds.astype(float),
            **_columns(curves),
            "final_ces": np.array(list(results.final_ces_by_number(name).values())),
            "trajectory": curves.trajectory,
            "final_values": curves.final_values,
            "score_names": np.array(list(curves.scores), dtype=object),
            "score_rounds": np.asarray(
                [] if curves.score_rounds is None else curves.score_rounds, float
            ),
            "scores": np.array(list(curves.scores.values())),
            **{key: getattr(plan, key) for key in ("alpha", "gamma")},
        }

    schemes = [fields(*each) for each in results.schemes.items()]
    structs = [tuple(each.values()) for each in schemes]
    variables = {
        VERSION_KEY: float(FORMAT_VERSION),
        "source": results.source,
        "nodes": np.array(results.network.nodes, dtype=object),
        "gain_db": results.network.gain_db,
        "values": results.values,
        "true_mean": results.true_mean,
        "initial_ce": results.initial_ce,
        "warnings": np.array(results.warnings, dtype=object),
        "schemes": np.array(structs, dtype=[(key, object) for key in schemes[0]]),
        **{key: "" if each is None else each for key, each in conditions(results).items()},
    }
    with replacing(path) as scratch:
        savemat(str(scratch), variables, oned_as="column")
