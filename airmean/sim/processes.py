"""A long dry run of ``mean`` on a bench, spread over the cores in processes of its own.

Threads would not help, since NumPy holds the GIL between its many short calls. How the realizations
are cut into parts depends on the simulation alone, so the number of cores changes no result.
"""

import pickle
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from airmean.core.metrics import Curves
from airmean.core.plan import Plan
from airmean.core.units import Progress
from airmean.rules.mean import Mean
from airmean.sim.backend import run_rule
from airmean.sim.trials import Trials
from airmean.system.children import Child, Lifeline, end_children

_LEAST_WORK = 5_000_000  # Links x rounds x realizations of a part: a second, twice a child's start.
_FEWEST_LINKS = 4_000  # In all realizations of a part. With fewer, NumPy's overhead rules.
_MOST_PARTS = 16


def run_in_parts(plan: Plan, trials: Trials, *, cores: int, progress: Progress | None) -> Curves:
    """Run ``mean`` under one plan, here and in up to ``cores - 1`` children."""
    links = trials.network.size**2 * trials.realizations
    most = min(links * plan.rounds // _LEAST_WORK, links // _FEWEST_LINKS, trials.realizations)
    count = min(1 << max(most.bit_length() - 1, 0), _MOST_PARTS)  # It divides the usual cores.
    edges = np.linspace(0, trials.realizations, count + 1).astype(int).tolist()
    parts = [replace(trials, skipped=low, realizations=high - low) for low, high in pairwise(edges)]
    own, *given = (
        [parts[index] for index in share]
        for share in np.array_split(range(count), min(cores, count))
    )
    whole = plan.rounds * trials.realizations
    children: dict[Path, Child] = {}
    with tempfile.TemporaryDirectory(prefix="airmean-") as scratch:
        try:
            for index, share in enumerate(given):
                path = Path(scratch, f"{index}.pickle")
                task = pickle.dumps((plan, share, path))
                children[path] = Child(work, task, label=["airmean-simulation"])
            found = _run(
                plan, own, progress and (lambda done, of: progress(whole * done // of, whole))
            )
            for share, (path, child) in zip(given, children.items(), strict=True):
                # What a child failed to do is done here, where any error shows as it should.
                failed = child.wait() != 0 or not path.exists()
                found += _run(plan, share) if failed else pickle.loads(path.read_bytes())
        finally:
            end_children(list(children.values()), grace_s=0)
    if progress:
        progress(whole, whole)
    return found[0] if count == 1 else _joined(found)


def work(lifeline: Lifeline) -> None:
    """Run some parts, in a child process."""
    plan, parts, path = pickle.loads(lifeline.instructions)
    path.write_bytes(pickle.dumps(_run(plan, parts)))


def part_of(progress: Progress | None, index: int, parts: int) -> Progress | None:
    """Give the progress of one of several equal parts, which reports to that of the whole."""
    if progress is None:
        return None
    return lambda done, total: progress((index * total + done) // parts, total)


def _run(plan: Plan, parts: Sequence[Trials], progress: Progress | None = None) -> list[Curves]:
    with threadpool_limits(1):  # As in a child, so that sums are taken in the same order.
        return [
            run_rule(Mean(), plan, part, part_of(progress, index, len(parts)))
            for index, part in enumerate(parts)
        ]


def _joined(parts: Sequence[Curves]) -> Curves:
    """Give the curves of all the parts' realizations together. The first part has the first."""
    counts = np.array([[part.samples] for part in parts])
    total, joined = counts.sum(), {}
    for name in "ce", "rmse":
        means, errors = (
            np.array([getattr(p, key) for p in parts]) for key in (name, f"{name}_sem")
        )
        joined[name] = mean = (counts * means).sum(axis=0) / total
        scatter = counts * ((counts - 1) * errors**2 + (means - mean) ** 2)
        joined[f"{name}_sem"] = np.sqrt(scatter.sum(axis=0) / (total * (total - 1)))
    final_ces = np.concatenate([part.final_ces for part in parts if part.final_ces is not None])
    return replace(parts[0], **joined, final_ces=final_ces)
