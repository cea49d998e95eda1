"""The reasons not to take a result at its face, each with its remedy.

A warning begins with what is wrong, which a verdict quotes as far as the first colon or semicolon.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from airmean.core.choices import PAPER_SCHEMES
from airmean.core.mixing import imbalance, link_weights
from airmean.core.units import Floats
from airmean.errors import name_list
from airmean.experiment.causes import FAR_OFF, accuracy, find_cause, links_moved
from airmean.experiment.results import Cause, Outage, Outcome, Results, RunDetails

POOR = 0.03
"""An error above this share of the starting error draws a warning, whatever its cause."""

SPOILED = 0.01
"""An error above this share draws one if a fault that can be mended is behind it."""

POOR_TRACKING = 0.2
"""``POOR`` for readings that change, as a share of their own spread. Some lag is unavoidable."""

_DISAGREEMENT = 0.1  # ``POOR`` for the distance between nodes that have no right answer.
# How far apart learners may be in mid-run, over how far their model moves. Fitted on the digits
# example, which has 0.02 at a score of 95 %, and 0.06 or more once noise drives its weights to the
# bound; and on a quadratic loss, whose weights end 6 % off at 0.07, and 70 % off at 0.17.
_APART, _APART_AT_BOUND, _APART_EARLY = 0.1, 0.045, 0.3
_LEARNING_ROUNDS = 75  # In fewer, the nodes are apart because their corrections have not settled.
_AT_BOUND = 0.999  # Of a state, whose bound is 1.
_DIVERGED = 100.0  # Half-widths of the range. A rule that clips its state stays within 2.
_SOME_BURSTS, _MANY_BURSTS = 0.01, 0.25  # Shares of the rounds.
_UNBALANCED = 1e-3  # Plans that balance their weights do far better.
_NARROW = 0.1  # Values whose RMS spread is under this share of the half-width waste the range.
_WIDE_BINS = 1000  # From here on, the senders' interference is seldom what limits a run.

_Finding = tuple[Cause, str]


def with_verdict(results: Results, estimates: Floats | None = None) -> Results:
    """Judge a simulation or a run, and add the cause and the warnings that it calls for.

    Args:
        results: Of several schemes, the best one is judged.
        estimates: (points, nodes, size) the course of every entry. By default the cause is sought
            in the curves' trajectory.
    """
    run, warnings = results.run, list(results.warnings)
    finding = None
    if run:
        warnings += course_warnings(run)
    if not run or run.rounds_done >= run.first_round:
        with np.errstate(over="ignore", invalid="ignore"):
            finding = _judge(results, estimates)
    if finding:
        warnings.append(finding[1])
    cause = finding[0] if finding else None
    return replace(results, warnings=tuple(dict.fromkeys(warnings)), cause=cause)


def is_poor(results: Results) -> bool:
    """Tell whether results that have their verdict are not to be trusted."""
    return results.cause is not None


def error_share(results: Results, outcome: Outcome) -> float:
    """Give a scheme's error over its start or, if the nodes began alike, over half the range."""
    error, start, _ = accuracy(results, outcome)
    return error / (start or results.value_range.half_width)


def poor_share(outcome: Outcome) -> float:
    """Give the ``error_share`` above which a scheme's result is poor."""
    return POOR_TRACKING if outcome.curves.readings_change else POOR


def has_diverged(results: Results, outcome: Outcome) -> bool:
    """Tell whether the estimates ended far outside the range, or as no numbers at all."""
    return not outcome.curves.final_ce < _DIVERGED * results.value_range.half_width


def course_warnings(run: RunDetails) -> Iterator[str]:
    """Warn of a run that stopped early or went without some of its nodes."""
    if run.stopped:
        yield f"the run stopped after {run.rounds_done:,} of its rounds: {run.stopped}"
    if left := [name for name in run.lost if name not in run.absent]:
        yield (
            f"the run lost node {name_list(left)}, and the others began again from their own "
            f"values in round {run.first_round:,}; every figure is for them and those rounds alone"
        )
    if run.absent:
        meant = "" if run.meant_mean is None else f"; with it the mean is {run.meant_mean:.12g}"
        yield f"node {name_list(run.absent)} never took part, so the result leaves it out{meant}"


def _judge(results: Results, estimates: Floats | None) -> _Finding | None:
    links = results.run and results.run.links
    if has_diverged(results, results.best):
        return "divergence", (
            "the rule diverged: its estimates left the range far behind; clip its state to "
            "[-1, 1] in update, or take smaller steps"
        )
    if links and (dead := [each for each in links.outages if None in (each.sender, each.listener)]):
        return _dead_link(results, dead)
    if results.has_answer:
        return _judge_error(results, estimates)
    if links and links.burst_share > _MANY_BURSTS:
        return _bursts(results, links.burst_share)
    return _judge_learning(results) if results.rule.learns else _judge_agreement(results, estimates)


def _judge_error(results: Results, estimates: Floats | None) -> _Finding | None:
    best, links = results.best, results.run and results.run.links
    share, limit = error_share(results, best), poor_share(best)
    if share <= limit * SPOILED / POOR:
        return _judge_entries(results, estimates)
    cause = _cause(results, estimates)
    if links and links.outages and cause in ("mixing", "imbalance", "distortion", "lag"):
        return _dead_link(results, list(links.outages))
    # A tuned plan mixes more slowly for the bursts that were sounded. The paper's steps do not.
    slowed = cause == "mixing" and best.plan.name not in PAPER_SCHEMES
    bursts = links.burst_share if links and (slowed or cause in ("noise", "push")) else 0.0
    if bursts > (_MANY_BURSTS if cause == "push" else _SOME_BURSTS):
        return _bursts(results, bursts)
    finished = not (results.run and results.run.stopped)
    expected = best.prediction.ce if best.prediction and finished and results.run else np.inf
    if share <= limit and cause != "push" and best.curves.final_ce <= FAR_OFF * expected:
        mendable = cause == "imbalance" and best.plan.weights == "sounded" and links_moved(results)
        if not (mendable and results.experiment.tones == "spread"):
            return _judge_entries(results, estimates)
    what, remedy = _explain(results, cause)
    return cause, f"{what}: {_error_text(results)}; {remedy}"


def _judge_entries(results: Results, estimates: Floats | None) -> _Finding | None:
    """Warn of an entry that is poor though the whole vector is not."""
    shares = accuracy(results, results.best).entry_shares
    # Among many entries, some begin close together by chance: this much closer than is typical.
    chance = max(np.isfinite(shares).sum() - 1, 1) ** (1 / (len(results.best.plan.nodes) - 1))
    if not (shares > POOR * chance).any():
        return None
    entry = int(np.nanargmax(shares))
    what = f"entry {entry} ends at {_percent(shares[entry])} of its own starting error"
    if results.value_range.to_state(results.values)[:, entry].std() >= _NARROW:
        cause = _cause(results, estimates)
        return cause, "{}: {}; {}".format(what, *_explain(results, cause))
    return "entry", (
        f"{what}: the error of an entry grows with its range, and this one's values lie close "
        "together; give each entry a range of its own, or leave out --range"
    )


def _judge_agreement(results: Results, estimates: Floats | None) -> _Finding | None:
    rmse = results.best.curves.rmse
    began_apart = rmse[0] > SPOILED * rmse.max()
    if not (began_apart and rmse[-1] > _DISAGREEMENT * rmse[0]):
        return None
    cause = _cause(results, estimates)
    what, remedy = _explain(results, cause)
    apart = _percent(rmse[-1] / rmse[0])
    return cause, f"{what}: the nodes are still {apart} as far apart as they began; {remedy}"


def _judge_learning(results: Results) -> _Finding | None:
    """Judge a learner by its middle rounds, since its last steps are too small to show noise."""
    curves, units = results.best.curves, results.value_range
    first, last = results.values[results.remaining], curves.final_values[results.remaining]
    points = len(curves.rmse)
    apart = float(np.median(curves.rmse[points // 3 : 2 * points // 3 + 1]))
    travelled = float(np.sqrt(np.mean((last - first).mean(axis=0) ** 2)))
    held = np.median(np.abs(units.to_state(last)), axis=0) >= _AT_BOUND
    early = curves.rounds[-1] < _LEARNING_ROUNDS
    limit = _APART_EARLY if early else _APART_AT_BOUND if held.any() else _APART
    if apart > limit * max(travelled, POOR * units.half_width):
        evidence = (
            f"in mid-run the nodes' models were {apart:.3g} (RMS) apart, and together they moved "
            f"by {travelled:.3g}"
        )
        if early:
            return "mixing", f"the learning is unfinished: {evidence}; give more --rounds"
        remedy = f"{_noise_remedy(results, 'lower the bound')}; if the gradients are noisy too, "
        remedy += "lower the learning_rate"
        return "noise", f"the air's noise limits what is learnt: {evidence}; {remedy}"
    if not held.any():
        return None
    return "bound", (
        f"the bound holds {held.sum():,} of the {held.size:,} weights: the best model may lie past "
        "it; raise the Learner's bound"
    )


def _cause(results: Results, estimates: Floats | None) -> Cause:
    """Find the cause among the nodes and rounds of the last stage, in the entries that varied."""
    curves, run = results.best.curves, results.run
    rows = curves.rounds >= (run.first_round - 1 if run else 0)
    target = np.atleast_1d(results.target_mean)[None]
    if curves.moving_mean is not None:
        estimates, target = None, curves.moving_mean[rows, None]
    course = (curves.trajectory[..., None] if estimates is None else estimates)[rows]
    course = course[:, results.remaining[: course.shape[1]]]
    offsets = course.mean(axis=1) - target[:, : course.shape[2]]
    variances = course.var(axis=1)
    varied = np.isfinite(accuracy(results, results.best).entry_shares)
    if len(varied) == course.shape[2]:
        offsets, variances = offsets[:, varied], variances[:, varied]
    return find_cause(results, offsets, np.sqrt(variances.mean(axis=1)))


def _error_text(results: Results) -> str:
    _, start, shares = accuracy(results, results.best)
    whole = "the readings' spread" if results.best.curves.readings_change else "the starting error"
    text = f"the error is {_percent(error_share(results, results.best))} of "
    text += whole if start else "half the range"
    if len(shares):
        entry = int(np.nanargmax(shares))
        text += f", and that of entry {entry}, the worst, {_percent(shares[entry])} of its own"
    return text


def _dead_link(results: Results, outages: list[Outage]) -> _Finding:
    first = min(outages, key=lambda outage: outage.first_round)
    when = f"from round {first.first_round:,} " + (
        "on" if first.last_round is None else f"to {first.last_round:,}"
    )
    if first.listener is None:
        what = f"no node heard node {first.sender} {when}"
    elif first.sender is None:
        what = f"node {first.listener} heard no other node {when}"
    else:
        what = f"the link from node {first.sender} to node {first.listener} was dead {when}"
    names = dict.fromkeys(name for each in outages for name in each[:2] if name is not None)
    harm = f", and {_error_text(results)}" if results.has_answer else ""
    return "dead link", (
        f"{what}: a dead link carries no value{harm}; check the antennas, cables and power of "
        f"node {name_list(names)}"
    )


def _bursts(results: Results, burst_share: float) -> _Finding:
    harm = _error_text(results) if results.has_answer else "that may have spoiled the result"
    return "interference", (
        f"interference raised the noise in {_percent(burst_share)} of the rounds: {harm}; choose a "
        "quieter --carrier-hz, or give more --rounds"
    )


def _explain(results: Results, cause: Cause) -> tuple[str, str]:
    """Say what went wrong, and give the remedy."""
    describe = {
        "push": _push,
        "noise": _noise,
        "lag": _lag,
        "mixing": _mixing,
        "distortion": _distortion,
    }
    what, remedy = describe.get(cause, _imbalance)(results)
    if results.best.plan.name in PAPER_SCHEMES and cause != "push":
        fit = "" if results.experiment.fit_steps else "--fit-steps or "
        remedy += f"; {fit}--scheme tuned suits the steps to this channel"
    if not results.rule.built_in and results.experiment.channel != "ideal":
        remedy += "; if it also fails with `simulate --channel ideal`, look to the rule itself"
    return what, remedy


def _push(results: Results) -> tuple[str, str]:
    what = "a steady push kept moving the nodes' mean after they agreed"
    if not results.on_bench:
        return (
            what,
            "this channel has no amplifiers, so look for a bias in the rule, or widen --range",
        )
    return what, (
        "an amplifier that compresses does that, so run `airmean selftest`, and give the "
        "--back-off-db that it names"
    )


def _distortion(results: Results) -> tuple[str, str]:
    return "distortion that the measured links do not show moved the nodes' mean", (
        "an amplifier that compresses does that, and so do echoes that make a link differ across "
        "the band, so run `airmean selftest`, or move the radios away from reflectors"
    )


def _noise(results: Results) -> tuple[str, str]:
    source = "noise from fading" if _fades_apart(results) else "noise"
    if _is_narrow(results):
        source = "noise from the senders' overlap on narrow subcarriers"
    last = "lower --change-rate" if results.rule.name == "track" else "give more --rounds"
    return f"{source} spoiled the result", _noise_remedy(results, last)


def _lag(results: Results) -> tuple[str, str]:
    faster = "raise --change-rate, or strengthen the weakest links"
    remedy = faster if results.rule.name == "track" else "take larger steps, or use --rule track"
    return "the nodes lag behind the readings", remedy


def _mixing(results: Results) -> tuple[str, str]:
    remedy = "give more --rounds, or strengthen the weakest links"
    if results.run and results.run.stopped:
        remedy = "finish the run with --resume"
    elif results.rule.name == "track":  # Its steps are constant, so it may have settled.
        remedy = "raise --change-rate, strengthen the weakest links, or give more --rounds"
    return "the mixing is unfinished", remedy


def _imbalance(results: Results) -> tuple[str, str]:
    plan, links = results.best.plan, results.run and results.run.links
    what = "unbalanced weights moved the nodes' mean"
    if plan.weights == "sounded" and links_moved(results):
        moved = "the links may have moved since they were sounded"
        if links and links.movement_db is not None:
            moved = f"the links moved by {links.movement_db:.2g} dB (RMS)"
        return what, f"{moved}, so use --weights live, which follows them"
    if plan.weights == "live":
        return what, (
            "the links changed faster than they were measured, or differ across the band, so keep "
            "people and reflectors away from the radios, or give more --rounds"
        )
    gain = results.network.select(plan.nodes).gain
    if imbalance(link_weights(gain, plan.alpha, plan.gamma)) > _UNBALANCED:
        return what, "this plan does not balance them on these links, and dpgd-pcss does"
    if results.on_bench:
        return what, (
            "sounded weights balance only on average, and only as well as they were sounded, so "
            "use --weights live, raise --alpha-max, or give more --rounds"
        )
    return (
        "fading moved the nodes' mean while they were apart",
        "take smaller steps, over more --rounds",
    )


def _is_narrow(results: Results) -> bool:
    experiment = results.experiment
    return results.on_bench and experiment.tones == "shared" and experiment.bins < _WIDE_BINS


def _noise_remedy(results: Results, last: str) -> str:
    remedies = ["raise --alpha-max", "strengthen the weakest links"]
    if results.on_bench and results.experiment.tones == "shared":
        remedies = ["widen the subcarriers with --bins", *remedies[: not _is_narrow(results)]]
    elif _fades_apart(results):
        remedies = ["use --rule zoom"] if results.rule.is_mean else []
    spread = float(np.sqrt(results.values.var(axis=0).mean()))
    fixed = results.has_answer and not results.best.curves.readings_change
    if fixed and 0 < spread < _NARROW * results.value_range.half_width:
        remedies.insert(0, "narrow --range")
    if results.best.plan.weights == "sounded" and links_moved(results):
        remedies.append("use --weights live")
    return f"{', '.join(remedies)}, or {last}" if remedies else last


def _fades_apart(results: Results) -> bool:
    """Tell whether a channel's fading, more than its receivers, is known to make the noise."""
    prediction = results.best.prediction
    if results.on_bench or prediction is None:
        return False
    return prediction.limits["interference"] > prediction.limits["noise"]


def _percent(share: float) -> str:
    return f"{100 * share:,.0f} %" if share >= 0.0995 else f"{100 * share:.2g} %"
