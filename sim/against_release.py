"""How long users wait, with this code and with the last release in turn, on the same machine."""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from released import CURRENT, RELEASE, released_tree, run_python

import airmean

Row = tuple[str, str, str]

# Each program runs in both trees, and prints the seconds that its work took.
ENGINE = """
import timeit, airmean
paper = airmean.paper(airmean.load_experiment(rounds={rounds}))
plans = [outcome.plan for outcome in paper.schemes.values()]
def work():
    airmean.monte_carlo(
        plans, paper.network, airmean.Channel(), paper.values, value_range=paper.value_range
    )
print(min(timeit.repeat(work, number=1, repeat=9)))
"""
PLANNING = """
import time, airmean
airmean.make_plan(airmean.random_network(2), airmean.Channel(), rounds=2)  # For its imports.
network, began = airmean.random_network({nodes}, seed={seed}), time.perf_counter()
plan = airmean.make_plan(network, airmean.Channel(), rounds={rounds})
print(time.perf_counter() - began)
airmean.save_plan(plan, {path!r})
"""
SOUNDING = """
import time, airmean
from airmean.controller.pool import Team
untimed = Team.sound
def timed(*arguments, **keys):
    began, sounding = time.perf_counter(), untimed(*arguments, **keys)
    print(time.perf_counter() - began)
    return sounding
Team.sound = timed
airmean.sound(airmean.load_experiment(loopback=True, nodes={nodes}))
"""


def seconds(tree: Path, program: str, **fields: object) -> float:
    """Run one of the programs above."""
    return float(json.loads(run_python(tree, "-c", program.format(**fields)).stdout))


def paper_seconds(tree: Path, rounds: int) -> float:
    """Time the whole command, with its figures and report."""
    began = time.perf_counter()
    run_python(tree, "-m", "airmean", "paper", f"--rounds={rounds}")
    return time.perf_counter() - began


def times(label: str, pairs: list[list[float]], target: str) -> Row:
    """Compare the least of several (old, new) timings."""
    old_s, new_s = np.min(pairs, axis=0)
    return label, f"{new_s / old_s:.2f}x the time ({new_s:.3g} s, {old_s:.3g} s)", target


def planning(old: Path, nodes: int, rounds: int, layouts: int, target: str) -> Iterator[Row]:
    """Plan ``tuned`` in both trees, and judge both plans by this code's forecast."""
    taken_s, forecast = np.zeros((2, layouts, 2))
    with tempfile.TemporaryDirectory() as scratch:
        for seed, column in np.ndindex(taken_s.shape):
            path = str(Path(scratch, f"{seed}-{column}.json"))
            fields = {"nodes": nodes, "seed": seed, "rounds": rounds, "path": path}
            taken_s[seed, column] = seconds((old, CURRENT)[column], PLANNING, **fields)
            network, plan = airmean.random_network(nodes, seed=seed), airmean.load_plan(path)
            forecast[seed, column] = airmean.predict(plan, network, airmean.Channel()).ce
    old_s, new_s = taken_s.mean(axis=0)
    ratios = forecast[:, 1] / forecast[:, 0]
    faster = f"{old_s / new_s:.1f}x faster ({new_s:.3g} s, {old_s:.3g} s)"
    yield f"`tuned`, {nodes} nodes, mean of {layouts} layouts", faster, target
    yield "Its forecast", f"{ratios.min():.3f}x to {ratios.max():.3f}x", "at most 1.03x"


def rows(old: Path, *, quick: bool) -> Iterator[Row]:
    """Measure everything."""
    trees, (rounds, repeats, many) = (old, CURRENT), (100, 1, 3) if quick else (10_000, 3, 50)
    pairs = [[seconds(tree, ENGINE, rounds=rounds) for tree in trees] for _ in range(repeats)]
    yield times("The engine on the paper's experiment", pairs, "at most 1.1x")
    pairs = [[paper_seconds(tree, rounds) for tree in trees] for _ in range(repeats)]
    yield times("`airmean paper`, with its code compiled", pairs, "at most 0.6x")
    if not quick:
        yield from planning(old, 10, rounds, 5, "3x")
    yield from planning(old, many, rounds, repeats, "5x")
    pairs = [[seconds(tree, SOUNDING, nodes=many) for tree in trees]]
    yield times(f"Sounding {many} nodes in loopback", pairs, "at most 0.5x")


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
    quick = parser.parse_args().quick
    with released_tree() as old:
        if old is None:
            sys.exit(1)
        print(f"| Against commit {RELEASE} | Figure | Target |\n|---|---|---|")
        for row in rows(old, quick=quick):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
