"""The reasons not to take a run's result at its face, each with its remedy."""

from collections.abc import Iterator

from airmean.errors import name_list
from airmean.experiment.results import LinkHistory, Results, RunDetails

SPOILED = 0.01
"""An error above this share of the starting error is worth an explanation."""

_SOME_BURSTS, _MANY_BURSTS = 0.01, 0.25
_FAR_OFF = 4.0


def is_poor(results: Results) -> bool:
    """Tell whether the nodes ended too far from the right answer for their result to be trusted."""
    return results.has_answer and results.best.curves.final_ce > 0.03 * results.initial_ce > 0


def diagnostics(results: Results) -> list[str]:
    """List what a reader of these results must know."""
    if (run := results.run) is None:
        return []
    return [*_of_the_course(run), *(_of_the_air(results, run.links) if run.links else ())]


def _of_the_course(run: RunDetails) -> Iterator[str]:
    if run.stopped:
        yield f"the run stopped after {run.rounds_done:,} of its rounds: {run.stopped}"
    if left := [name for name in run.lost if name not in run.absent]:
        yield (
            f"the run lost node {name_list(left)}, and the others began again from their starting "
            f"values in round {run.first_round:,}; every figure is for them and those rounds alone"
        )
    if run.absent:
        meant = "" if run.meant_mean is None else f"; with it the mean is {run.meant_mean:.12g}"
        yield f"node {name_list(run.absent)} never took part, so the result leaves it out{meant}"


def _of_the_air(results: Results, links: LinkHistory) -> Iterator[str]:
    outcome = results.best
    known = results.rule.finds_mean and results.initial_ce > 0
    error = outcome.curves.final_ce / results.initial_ce if known else None
    spoiled = error is not None and error > SPOILED
    jammed = links.burst_share > (_SOME_BURSTS if spoiled else _MANY_BURSTS)
    if jammed and (spoiled or error is None):
        yield (
            f"interference raised the noise in {100 * links.burst_share:.0f} % of the rounds, and "
            "may have spoiled the run; choose a quieter --carrier-hz, or run more rounds"
        )
    biased = error is not None and spoiled and (links.bias or 0) > max(SPOILED, error / 2)
    if biased:
        yield (
            f"the links moved by {links.movement_db or 0:.2g} dB (RMS), and unbalanced weights can "
            f"have moved the mean by up to {100 * (links.bias or 0):.3g} % of the starting error; "
            + _remedy(results)
        )
    finished = results.run is not None and not results.run.stopped
    expected = outcome.prediction.ce if outcome.prediction and finished else 0
    if spoiled and not (jammed or biased) and outcome.curves.final_ce > _FAR_OFF * expected > 0:
        yield (
            f"the run ended {outcome.curves.final_ce / expected:.0f} times above its prediction, "
            "so the air was not as it had been sounded; repeat it, or try `airmean selftest`"
        )


def _remedy(results: Results) -> str:
    if results.best.plan.weights == "sounded":
        return "use --weights live, which follows the links"
    return "keep people away from the radios, or strengthen the weakest links"
