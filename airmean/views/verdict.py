"""What a result amounts to, in the same sentences for the terminal and the report."""

import re

import numpy as np

from airmean.errors import name_list
from airmean.experiment.causes import accuracy
from airmean.experiment.diagnostics import course_warnings, error_share, has_diverged, poor_share
from airmean.experiment.results import NodeResult, Results, RunDetails
from airmean.views.words import SOURCES, count, entries, figure, share, span, visible

_HALF = 0.5  # Nodes that keep more of their starting error have not found their mean.
_FINEST = 1e-6  # Of the starting error. Finer digits of a value are not shown.


def verdict(results: Results) -> str:
    """Say how near the nodes came, on what kind of air, and what is wrong, if anything is."""
    best, run = results.best, results.run
    if run and run.rounds_done == 0:
        return f"The run stopped before its first round ({SOURCES[results.source]})."
    nodes = count(len(best.plan.nodes), "remaining node" if run and run.lost else "node")
    sentences = [
        f"{_effort(results)}, the {nodes} {_result(results)} ({SOURCES[results.source]}).",
        *(f"{visible(name)}: {span(each[-1])}." for name, each in best.curves.scores.items()),
        *_details(results),
        *(_caveats(results, run) if run else ()),
        *_what_is_wrong(results),
    ]
    return " ".join(sentences)


def node_verdict(name: str, result: NodeResult) -> str:
    """Say where one node ended. It cannot know its error, so it gives every digit that it has."""
    silent = f"Node {visible(name)} is silent after {count(result.rounds_done, 'round')}"
    if result.stopped:
        return f"{silent}. The run stopped early, so it has no result."
    if result.value is None:
        return f"{silent}."
    numbers = result.value if isinstance(result.value, list) else [result.value]
    shown = ", ".join(f"{number:.15g}" for number in numbers[:3]) + ", ..." * (len(numbers) > 3)
    claim = "puts the mean at" if result.is_mean else "ends at"
    without = f" That leaves out {count(result.missing, 'lost node')}." * bool(result.missing)
    doubt = " The controller found this result doubtful; its warning says why." * result.doubtful
    return f"{silent}, and {claim} {shown}.{without}{doubt}"


def resolution(results: Results) -> float:
    """Give the smallest difference between values that is worth showing."""
    best = results.best
    error = accuracy(results, best).error if results.has_answer else best.curves.final_rmse
    if has_diverged(results, best):
        error = results.initial_ce / 100
    return max(error, results.initial_ce * _FINEST)


def movement(results: Results) -> str:
    """Say how far the links and the nodes' mean moved, and how much the links explain."""
    links = results.run and results.run.links
    if not links or links.movement_db is None:
        return ""
    moved = f"The links moved by {links.movement_db:.2f} dB (RMS)."
    if links.explained_shift is None or not results.initial_ce:
        return moved
    ends = results.best.curves.final_values[results.remaining]
    shift = float(np.sqrt(np.mean((ends.mean(axis=0) - results.target_mean) ** 2)))
    return (
        f"{moved} The nodes' mean moved by {share(shift, results.initial_ce)} of the starting "
        f"error; the measured links explain {links.explained_shift / (shift or 1) * 100:.0f} % "
        "of that."
    )


def _effort(results: Results) -> str:
    """Give the rounds, the rule and the plan that the verdict is about."""
    best, run = results.best, results.run
    done = int(best.curves.rounds[-1]) - (run.first_round - 1 if run else 0)
    rounds = count(done, "round")
    if run and run.stopped and not (results.repeats or results.experiment.forever):
        rounds = f"{done:,} of {count(best.plan.rounds, 'round')}"
    method = visible(best.plan.name)
    if not results.rule.is_mean:
        method = f"the rule {visible(results.rule.name)} on the plan {method}"
    if len(results.schemes) > 1 and results.has_answer:
        method += f", the best of {len(results.schemes)} schemes"
    return f"After {rounds} of {method}"


def _result(results: Results) -> str:
    curves = results.best.curves
    if has_diverged(results, results.best):
        return "have no result, since their estimates grew without bound"
    if not results.has_answer:
        return f"are {figure(curves.final_rmse)} (RMS) apart"
    error, start, _ = accuracy(results, results.best)
    answer = "target" if results.rule.has_target else "mean"
    whole = "the readings' own spread" if curves.readings_change else "the starting error"
    if curves.readings_change:
        answer += " of the moment"
    elif results.size > 1:
        answer += f"s over {count(results.size, 'value')} each"
    else:
        answer += f" of {entries(results.target_mean, resolution(results))}"
    against = f", which is {share(error, start)} of {whole}" if start > 0 else ""
    if error > _HALF * start > 0:
        return f"did not find their {answer}: the error is {figure(error)}{against}"
    verb = "stayed" if curves.readings_change else "are"
    return f"{verb} within {figure(error)} (RMS) of their {answer}{against}"


def _details(results: Results) -> list[str]:
    """Give a set's interval, a vector's worst entry, and the schemes that did poorly."""
    best, sentences = results.best, []
    if not results.has_answer or has_diverged(results, best):
        return []
    if results.repeats and (ends := best.curves.interval()) and not best.curves.readings_change:
        repeats = count(len(results.final_ces_by_number(best.plan.name)), "repeat")
        interval = f"{figure(ends[0][-1])} to {figure(ends[1][-1])}"
        sentences.append(f"That is the mean of {repeats}, with a 95 % interval of {interval}.")
    if len(shares := accuracy(results, best).entry_shares):
        worst, same = int(np.nanargmax(shares)), np.flatnonzero(np.isnan(shares)).tolist()
        sentences.append(
            f"Entry {worst} is the worst, at {share(shares[worst], 1)} of its own start."
        )
        if same:
            listed = name_list(map(str, same))
            sentences.append(f"Entry {listed} began alike at all nodes, and is left out.")
    poor = [
        name
        for name, each in results.schemes.items()
        if each is not best and not error_share(results, each) <= poor_share(each)
    ]
    if poor:
        limit = share(poor_share(best), 1)
        sentences.append(f"The error is over {limit} for {visible(name_list(poor))}.")
    return sentences


def _what_is_wrong(results: Results) -> list[str]:
    """Quote the start of the last warning, which is the gravest, unless a caveat has said it."""
    run, said = results.run, set[str]()
    if run:
        said = {
            *course_warnings(run),
            *(e.text for e in run.events if e.kind in ("inputs", "target")),
        }
    if not (warnings := [text for text in results.warnings if text not in said]):
        return []
    more = f" (and {len(warnings) - 1} more)" if len(warnings) > 1 else ""
    return [f"Warning: {visible(re.split('[:;] ', warnings[-1])[0])}{more}."]


def _caveats(results: Results, run: RunDetails) -> list[str]:
    sentences = ["The run stopped early."] if run.stopped and not results.repeats else []
    if left := [name for name in run.lost if name not in run.absent]:
        sentences.append(
            f"The run lost node {visible(name_list(left))}, and went on without it from the "
            f"nodes' own values in round {run.first_round:,}."
        )
    if run.absent:
        sentences.append(f"Node {visible(name_list(run.absent))} never took part.")
    if (meant := run.meant_mean) is not None and results.rule.finds_mean:
        sentences.append(f"The mean of all nodes is {entries(meant, resolution(results))}.")
    if any(event.kind == "inputs" for event in run.events):
        sentences.append("It kept the inputs that it began with, though some were changed since.")
    return sentences
