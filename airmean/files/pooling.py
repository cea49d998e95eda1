"""Several runs of one experiment as one result, with a mean curve for each scheme."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from airmean.core.metrics import Curves
from airmean.core.units import Floats
from airmean.errors import InputError
from airmean.experiment.keys import Experiment
from airmean.experiment.results import Outcome, Repeat, Results, RunDetails
from airmean.files.results import load_results
from airmean.planning.forecast import Prediction

_Loaded = tuple[Repeat, Results | None]


def pool_set(
    experiment: Experiment, runs: Mapping[str, Sequence[Path]], *, stopped: str | None = None
) -> Results | None:
    """Pool each scheme's repeats, given their folders in order. None if no repeat has finished."""
    loaded = [
        _load(scheme, number, folder)
        for scheme, folders in runs.items()
        for number, folder in enumerate(folders, 1)
    ]
    return _pool(experiment, loaded, stopped)


def _load(scheme: str, number: int, folder: Path) -> _Loaded:
    try:
        return _as_repeat(scheme, number, folder, load_results(folder))
    except InputError as error:
        failure = str(error) if folder.exists() else "it was not begun"
        return Repeat(scheme, number, str(folder.absolute()), None, failure), None


def _as_repeat(scheme: str, number: int, folder: Path, results: Results) -> _Loaded:
    failure = results.run and results.run.stopped
    final_ce = None if failure else results.best.curves.final_ce
    repeat = Repeat(scheme, number, str(folder.absolute()), final_ce, failure, results.warnings)
    return repeat, None if failure else results


def _pool(experiment: Experiment, loaded: list[_Loaded], stopped: str | None) -> Results | None:
    finished = [results for _, results in loaded if results]
    if not finished:
        return None
    outcomes: dict[str, list[Outcome]] = {}
    for repeat, results in loaded:
        if results:
            outcomes.setdefault(repeat.scheme, []).append(results.best)
    details = [results.run for results in finished if results.run]
    return replace(
        finished[0],
        experiment=experiment,
        schemes={name: _pool_outcomes(each) for name, each in outcomes.items()},
        run=RunDetails(
            rounds_done=details[0].rounds_done,
            rounds_per_second=float(np.mean([each.rounds_per_second for each in details])),
            spectrum=details[0].spectrum,
            stopped=stopped,
        ),
        repeats=tuple(repeat for repeat, _ in loaded),
        warnings=(),
    )


def _pool_outcomes(outcomes: list[Outcome]) -> Outcome:
    predictions = [each.prediction for each in outcomes if each.prediction]
    return Outcome(
        outcomes[0].plan,
        float(np.mean([each.spectral_gap for each in outcomes])),
        _pool_predictions(predictions) if predictions else None,
        pool_curves([each.curves for each in outcomes]),
    )


def pool_curves(repeats: Sequence[Curves]) -> Curves:
    """Average the errors of single runs, at the rounds that all of them kept."""
    first = repeats[0]
    rounds = functools.reduce(np.intersect1d, [each.rounds for each in repeats])
    kept = [np.isin(each.rounds, rounds) for each in repeats]
    ce = np.array([each.ce[rows] for each, rows in zip(repeats, kept, strict=True)])
    rmse = np.array([each.rmse[rows] for each, rows in zip(repeats, kept, strict=True)])
    return replace(
        first,
        rounds=rounds,
        ce=ce.mean(axis=0),
        ce_sem=_standard_error(ce),
        rmse=rmse.mean(axis=0),
        rmse_sem=_standard_error(rmse),
        trajectory=first.trajectory[kept[0]],
        final_ces=ce[:, -1],
        moving_mean=None if first.moving_mean is None else first.moving_mean[kept[0]],
        spread=None if first.spread is None else first.spread[kept[0]],
    )


def _standard_error(samples: Floats) -> Floats:
    return np.asarray(samples.std(axis=0) / np.sqrt(max(len(samples) - 1, 1)))


def _pool_predictions(predictions: list[Prediction]) -> Prediction:
    """Average what each repeat predicted from its own sounding."""
    first = predictions[0]
    curve = np.mean([np.interp(first.rounds, p.rounds, p.curve) for p in predictions], axis=0)
    ce = float(np.mean([each.ce for each in predictions]))
    squares = {cause: sum(p.limits[cause] ** 2 for p in predictions) for cause in first.limits}
    total = sum(squares.values()) or 1.0
    limits = {cause: ce * (square / total) ** 0.5 for cause, square in squares.items()}
    return replace(first, ce=ce, curve=curve, limits=limits)
