"""Several runs of one experiment as one result, with a mean curve for each scheme."""

import filecmp
import functools
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from airmean.core.metrics import Curves
from airmean.core.units import Floats
from airmean.errors import name_list
from airmean.experiment.keys import FILE_KEYS, Experiment
from airmean.experiment.results import Outcome, Repeat, Results, RunDetails
from airmean.files.experiment_file import to_builtins
from airmean.planning.forecast import Prediction

NOT_BEGUN = "it was not begun"

# Folders that differ only in these are of one experiment. Rules and files go by their contents.
_FREE_KEYS = (
    *("seed", "bench_seed", "scheme", "repeats", "rule", "follow", "record_iq", "pinned"),
    *("radio", "listen", "keys", "insecure", "wait_s", "on_loss", "rule_timeout_s", *FILE_KEYS),
)

logger = logging.getLogger(__name__)


class Member(NamedTuple):
    """One repeat of one scheme, with its results if it finished."""

    repeat: Repeat
    results: Results | None


def member(scheme: str, number: int, folder: Path, results: Results) -> Member:
    """Take one scheme of a folder's results as a repeat."""
    failure = results.run.stopped if results.run else None
    final_ce = None if failure else results.schemes[scheme].curves.final_ce
    warnings = results.warnings if results.schemes[scheme] is results.best else ()
    repeat = Repeat(scheme, number, str(folder.absolute()), final_ce, failure, warnings)
    return Member(repeat, None if failure else results)


def pool(
    experiment: Experiment, members: Sequence[Member], *, stopped: str | None = None
) -> Results | None:
    """Average each scheme's finished repeats, and account for the rest. None if none finished."""
    finished = [(repeat.scheme, results) for repeat, results in members if results]
    if not finished:
        return None
    first = min((results for _, results in finished), key=_lost_nodes)
    outcomes: dict[str, list[Outcome]] = {scheme: [] for scheme, _ in finished}
    for scheme, results in sorted(finished, key=lambda each: _lost_nodes(each[1])):
        outcomes[scheme].append(results.schemes[scheme])
    repeats = tuple(repeat for repeat, _ in members)
    rates = [results.run.rounds_per_second for _, results in finished if results.run]
    pooled = replace(
        first,
        experiment=experiment,
        schemes={name: _pool_outcomes(each) for name, each in outcomes.items()},
        run=first.run and _pool_details(first.run, float(np.mean(rates)), stopped),
        repeats=repeats,
    )
    causes = [each.cause for name, each in finished if pooled.schemes[name] is pooled.best]
    # A verdict quotes the last warning, so those of the scheme that it speaks of come last.
    by_scheme = sorted(repeats, key=lambda each: pooled.schemes.get(each.scheme) is pooled.best)
    warnings = tuple(_warnings(by_scheme, stopped))
    return replace(pooled, warnings=warnings, cause=next(filter(None, causes), None))


def _lost_nodes(results: Results) -> int:
    return len(results.run.lost) if results.run else 0


def _pool_details(first: RunDetails, rate: float, stopped: str | None) -> RunDetails:
    return replace(first, rounds_per_second=rate, stopped=stopped, events=(), links=None)


def _warnings(repeats: Sequence[Repeat], stopped: str | None) -> Iterator[str]:
    """Count each scheme's repeats that failed or warned, and quote the first of them."""
    done = [each for each in repeats if not each.failure]
    common = [text for text in done[0].warnings if all(text in each.warnings for each in done)]
    yield from common
    for scheme in dict.fromkeys(each.scheme for each in repeats):
        own = [each for each in repeats if each.scheme == scheme]
        of_all = f"of {len(own)} repeats of {scheme}"
        if warned := [each for each in own if not each.failure and {*each.warnings} - {*common}]:
            text = [text for text in warned[0].warnings if text not in common][-1]
            what, colon, rest = text.partition(": ")
            example = f"(in repeat {warned[0].number}, {what}){colon}{rest}"
            yield f"{len(warned)} {of_all} warned {example}"
        if failed := [each for each in own if each.failure not in (None, NOT_BEGUN, stopped)]:
            yield (
                f"{len(failed)} {of_all} did not finish: the figures leave out repeat "
                f"{name_list(str(each.number) for each in failed)}; {failed[0].failure}"
            )
    if stopped:
        yield f"the set stopped after {len(done)} of its {len(repeats)} runs: {stopped}"


def pool_alike(found: Mapping[Path, Results]) -> dict[Path, Results]:
    """Pool the folders that hold one experiment, under the first one's name. Keep the others.

    Schemes are paired by their seed, and by their order where a seed comes again.
    """
    groups: list[dict[Path, Results]] = []
    for folder, results in found.items():
        group = next((each for each in groups if _alike(next(iter(each.values())), results)), None)
        if group is None:
            groups.append(group := {})
        group[folder] = results
    pooled: dict[Path, Results] = {}
    for group in groups:
        times: Counter[tuple[str, int]] = Counter()
        numbers: dict[tuple[int, int], int] = {}
        members = []
        for folder, results in group.items():
            for scheme in results.schemes:
                seed = results.experiment.seed
                if times[scheme, seed] and results.source in ("simulation", "loopback"):
                    logger.warning("%s repeats a seed, so it is no new sample; left out", folder)
                    continue
                times[scheme, seed] += 1
                number = numbers.setdefault((seed, times[scheme, seed]), len(numbers) + 1)
                members.append(member(scheme, number, folder, results))
        name, first = next(iter(group.items()))
        together = pool(first.experiment, members) if len(group) > 1 else None
        pooled |= {name: together} if together else group
    return pooled


def _alike(first: Results, other: Results) -> bool:
    def settings(results: Results) -> object:
        keys = to_builtins(results.experiment)
        kept = {key: value for key, value in keys.items() if key not in _FREE_KEYS}
        return kept, results.command, results.source, results.network.nodes

    def same_file(key: str) -> bool:
        one, two = getattr(first.experiment, key), getattr(other.experiment, key)
        if one is None or two is None or not (one.is_file() and two.is_file()):
            return bool(one == two)
        return filecmp.cmp(one, two, shallow=False)

    single = not (first.repeats or other.repeats or first.claims)
    same = settings(first) == settings(other) and first.rule.matches(other.rule)
    return single and same and all(map(same_file, FILE_KEYS))


def _pool_outcomes(outcomes: list[Outcome]) -> Outcome:
    if len(outcomes) == 1:
        return outcomes[0]
    predictions = [each.prediction for each in outcomes if each.prediction]
    return Outcome(
        outcomes[0].plan,
        float(np.mean([each.spectral_gap for each in outcomes])),
        _pool_predictions(predictions) if predictions else None,
        pool_curves([each.curves for each in outcomes]),
    )


def pool_curves(repeats: Sequence[Curves]) -> Curves:
    """Average the errors and the scores of single runs, at the rounds that all of them kept."""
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
        scores={name: _mean_score(repeats, name) for name in first.scores},
        final_ces=ce[:, -1],
        moving_mean=None if first.moving_mean is None else first.moving_mean[kept[0]],
        spread=None if first.spread is None else first.spread[kept[0]],
    )


def _mean_score(repeats: Sequence[Curves], name: str) -> Floats:
    shape = repeats[0].scores[name].shape
    whole = [each.scores[name] for each in repeats if np.shape(each.scores.get(name, ())) == shape]
    return np.asarray(np.mean(whole, axis=0))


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
