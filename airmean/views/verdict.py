"""What a result amounts to, in the same sentences for the terminal and the report."""

from airmean.errors import name_list
from airmean.experiment.results import NodeResult, Results, RunDetails
from airmean.views.words import SOURCES, count, entries, figure, share, span, visible


def verdict(results: Results) -> str:
    """Say how near the nodes came, on what kind of air, and what else a reader must know."""
    best, run = results.best, results.run
    if run and run.rounds_done == 0:
        return f"The run stopped before its first round ({SOURCES[results.source]})."
    done = int(best.curves.rounds[-1]) - (run.first_round - 1 if run else 0)
    rounds = count(done, "round")
    if run and run.stopped:
        rounds = f"{done:,} of {count(best.plan.rounds, 'round')}"
    method = visible(best.plan.name)
    if not results.rule.is_mean:
        method = f"the rule {visible(results.rule.name)} on the plan {method}"
    if len(results.schemes) > 1 and results.rule.finds_mean:
        method += f", the best of {len(results.schemes)} schemes"
    nodes = count(len(best.plan.nodes), "remaining node" if run and run.lost else "node")
    result = _nearness(results) if results.rule.finds_mean else _agreement(results)
    sentences = [
        f"After {rounds} of {method}, the {nodes} {result} ({SOURCES[results.source]}).",
        *(f"{visible(name)}: {span(each[-1])}." for name, each in best.curves.scores.items()),
        *(_caveats(results, run) if run else ()),
    ]
    if warnings := len(results.warnings):
        sentences.append(f"Mind the {'warning' if warnings == 1 else f'{warnings} warnings'}.")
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
    return f"{silent}, and {claim} {shown}.{without}"


def resolution(results: Results) -> float:
    """Give the smallest difference between values that is worth showing."""
    curves = results.best.curves
    error = curves.final_ce if results.rule.finds_mean else curves.final_rmse
    return max(error, results.initial_ce / 1e6)


def movement(movement_db: float, bias: float | None) -> str:
    """Say how the links moved, and what that can have done to the mean."""
    moved = f"The links moved by {movement_db:.2f} dB (RMS)"
    if bias is None:
        return f"{moved}."
    return f"{moved}; the bias from that is at most {share(bias, 1)} of the starting error."


def _nearness(results: Results) -> str:
    ce, start = results.best.curves.final_ce, results.initial_ce
    mean = f"mean of {entries(results.target_mean, resolution(results))}"
    if results.size > 1:
        mean = f"means over {count(results.size, 'value')} each"
    against = f", which is {share(ce, start)} of the starting error" if start > 0 else ""
    if not ce <= start / 2 and start > 0:
        return f"did not find their {mean}: the error is {figure(ce)}{against}"
    return f"are within {figure(ce)} (RMS) of their {mean}{against}"


def _agreement(results: Results) -> str:
    return f"are {figure(results.best.curves.final_rmse)} (RMS) apart"


def _caveats(results: Results, run: RunDetails) -> list[str]:
    sentences = ["The run stopped early."] if run.stopped else []
    if left := [name for name in run.lost if name not in run.absent]:
        sentences.append(
            f"The run lost node {visible(name_list(left))}, and went on without it from the "
            f"starting values in round {run.first_round:,}."
        )
    if run.absent:
        sentences.append(f"Node {visible(name_list(run.absent))} never took part.")
    if (meant := run.meant_mean) is not None and results.rule.finds_mean:
        sentences.append(f"The mean of all nodes is {entries(meant, resolution(results))}.")
    if any(event.kind == "inputs" for event in run.events):
        sentences.append("It kept the inputs that it began with, though some were changed since.")
    return sentences
