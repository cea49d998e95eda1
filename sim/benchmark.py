"""The speed, scaling and memory of the simulator and of planning, beside their baselines."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from benchmark_baselines import numpy_baseline, tvopt_seconds_a_run

import airmean
from airmean.channel.channel import Channel
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.values import ValueRange
from airmean.planning.schemes import make_plan
from airmean.rules.loading import load_rule
from airmean.sim.engine.normals import draw_rows, seed_generators
from airmean.sim.engine.simd import LANES, pairs
from airmean.sim.layouts import random_network
from airmean.sim.montecarlo import monte_carlo
from airmean.system.cores import usable_cores

Row = tuple[str, str, str]
CHECKOUT = Path(__file__).resolve().parent.parent
AIRMEAN = ("-m", "airmean")


@dataclass(frozen=True)
class Size:
    """How much to measure."""

    rounds: int
    repeats: int
    many_nodes: int
    planned_nodes: tuple[int, ...]


FULL = Size(rounds=10_000, repeats=9, many_nodes=1000, planned_nodes=(10, 50, 1000))
QUICK = Size(rounds=100, repeats=1, many_nodes=20, planned_nodes=(3,))


def best_seconds(*works: Callable[[], object], repeats: int) -> list[float]:
    """Give each work's least wall time. They take turns, so that a busy spell hits all alike."""
    taken = np.empty((repeats, len(works)))
    for turn, index in np.ndindex(taken.shape):
        began = time.perf_counter()
        works[index]()
        taken[turn, index] = time.perf_counter() - began
    return taken.min(axis=0).tolist()


def run_python(*arguments: str, **variables: str) -> float:
    """Run Python in a scratch folder, with some more variables, and give its peak memory in MB."""
    command, environment = [sys.executable, *arguments], os.environ | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package keeps its bytecode.
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, cwd=scratch, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{log.read()}")
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def paper_experiment(size: Size) -> Iterator[Row]:
    """Time the paper's experiment: the engine, its baselines, and the whole command."""
    paper = airmean.paper(airmean.load_experiment(rounds=size.rounds))
    plans = [outcome.plan for outcome in paper.schemes.values()]
    network, start = paper.network, paper.value_range.to_state(paper.values)
    engine = partial(monte_carlo, plans, network, Channel(), start, value_range=ValueRange(-1, 1))
    baseline_errors = []

    def baseline() -> None:
        baseline_errors[:] = numpy_baseline(plans, network.gain, start, 1e-9, 100)[-1, 0]

    def scheme_by_scheme() -> None:
        for plan in plans:
            numpy_baseline([plan], network.gain, start, 1e-9, 100)

    command = (*AIRMEAN, "paper", "--rounds", str(size.rounds))

    def first_run() -> None:
        with tempfile.TemporaryDirectory() as empty:
            run_python(*command, NUMBA_CACHE_DIR=empty)

    later_run = partial(run_python, *command)
    plain_s, numpy_s, first_s, later_s = best_seconds(
        scheme_by_scheme, baseline, first_run, later_run, repeats=min(size.repeats, 3)
    )
    for curves, expected in zip(engine(), baseline_errors, strict=True):
        if abs(curves.final_ce - expected) > 6 * curves.ce_sem[-1]:
            sys.exit(f"the engine ends at {curves.final_ce} and the baseline at {expected}")
    draws = partial(draws_alone, network.size, size.rounds, 100)
    draws()
    engine_s, one_thread_s, draws_s = best_seconds(
        engine, partial(engine, threads=1), draws, repeats=3 * size.repeats
    )

    yield "NumPy A: batched over realizations", f"{plain_s:.2f} s", ""
    yield "NumPy B: over the schemes too, with shared draws", f"{numpy_s:.2f} s", ""
    for label, seconds, target in (
        (f"{usable_cores()} threads", engine_s, "20x; aim for 50x"),
        ("1 thread", one_thread_s, ""),
    ):
        ratios = f"{plain_s / seconds:.0f}x faster than A, {numpy_s / seconds:.0f}x than B"
        yield f"The engine, {label}", f"{seconds:.3f} s, {ratios}", target
    yield "Its draws alone", f"{draws_s:.3f} s; the engine takes {engine_s / draws_s:.1f}x that", ""
    tvopt = "not measured; pip install tvopt"
    if run_s := tvopt_seconds_a_run(start, size.rounds):
        tvopt = f"{400 * run_s:,.0f} s; the engine is {400 * run_s / engine_s:,.0f}x faster"
    yield "tvopt, 400 times one run", tvopt, ""
    for label, seconds in ("first run, compiling", first_s), ("later runs", later_s):
        figure = f"{seconds:.2f} s, {seconds / plain_s:.2f}x A, {seconds / numpy_s:.2f}x B"
        yield f"`airmean paper` with figures, {label}", figure, "under 1x"


class PapersFading(airmean.ChannelModel):
    """The channel ``paper``, as a user would write it."""

    plans_as = "paper"

    def fading(
        self, network: Network, realizations: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Yield Rayleigh fading that is alike both ways and on both subcarriers."""
        shape = realizations, 1, network.size, network.size
        while True:
            h = rng.normal(size=shape) + 1j * rng.normal(size=shape)
            yield (h + h.swapaxes(-1, -2)) / 2


def own_code(size: Size) -> Iterator[Row]:
    """Time a user's rule and a user's channel, on 9 nodes and 100 realizations of one scheme."""
    network, start, bounds = random_network(9), np.linspace(-0.8, 0.8, 9), ValueRange(-1, 1)
    plan = make_plan(network, Channel(), rounds=size.rounds)
    rule = load_rule(f"{CHECKOUT}/examples/plain.py:Plain")
    rule_s, channel_s, numpy_s = best_seconds(
        partial(monte_carlo, [plan], network, Channel(), start, value_range=bounds, rule=rule),
        partial(monte_carlo, [plan], network, Channel(PapersFading), start, value_range=bounds),
        partial(numpy_baseline, [plan], network.gain, start, 1e-9, 100),
        repeats=min(size.repeats, 3),
    )
    yield "A user's rule", f"{rule_s:.2f} s, {rule_s / numpy_s:.1f}x NumPy for one scheme", "4x"
    yield "A user's channel", f"{channel_s:.2f} s, {channel_s / rule_s:.2f}x a user's rule", "1.5x"


def dry_run(size: Size) -> Iterator[Row]:
    """Time ``simulate`` on the bench, among people: 10 nodes and 100 realizations."""
    keys = {"nodes": 10, "room": "people", "rounds": 3 * size.rounds // 10}
    live_s, sounded_s = best_seconds(
        *(
            partial(airmean.simulate, airmean.load_experiment(**keys, weights=weights))
            for weights in ("live", "sounded")
        ),
        repeats=min(size.repeats, 3),
    )
    figure = f"{live_s:.1f} s, {live_s / sounded_s:.1f}x that with sounded weights"
    yield f"A dry run of {keys['rounds']:,} rounds with live weights", figure, ""


def draws_alone(nodes: int, rounds: int, realizations: int) -> None:
    """Make the draws of the paper's channel on the same threads, and use none of them."""
    rows = nodes * (nodes - 1) // 2 + 2 * nodes

    def one_block(index: int) -> None:
        out = pairs(np.zeros((rows + 1, 2 * LANES), dtype=np.float32))
        draw_rows(seed_generators(np.random.default_rng(index)), out, rows + rows % 2, rounds)

    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(one_block, range(-(-realizations // LANES))))


def start_up(size: Size) -> Iterator[Row]:
    """Time ``--help``."""
    help_s, numpy_s = best_seconds(
        partial(run_python, *AIRMEAN, "--help"),
        partial(run_python, "-c", "import numpy"),
        repeats=size.repeats,
    )
    yield "`airmean --help`", f"{help_s:.2f} s, {help_s / numpy_s:.1f}x `import numpy`", "3x"


def simulation(network: Network, rounds: int, realizations: int) -> Callable[[], object]:
    """Prepare one simulation of the paper's steps, with no planning."""
    t, ones = np.arange(1.0, rounds + 1), np.ones(network.size)
    plan = Plan("dpgd", network.nodes, ones, ones / network.gain.sum(axis=1).max(), t**-0.1, 1 / t)
    values = np.linspace(-200, 200, network.size)
    return lambda: monte_carlo(
        [plan], network, Channel(), values, value_range=ValueRange(), realizations=realizations
    )


def scaling(size: Size) -> Iterator[Row]:
    """Time ten times the rounds, the realizations and the nodes, and a sparse network."""
    rounds, short, nodes = size.rounds, size.rounds // 10, size.many_nodes
    nine, tenth, many = random_network(9), random_network(nodes // 10), random_network(nodes)
    strongest = many.gain >= np.sort(many.gain, axis=1)[:, [-10]]
    sparse = Network(many.nodes, many.gain * (strongest | strongest.T))
    links = np.count_nonzero(many.gain) / np.count_nonzero(sparse.gain)
    base = nine, rounds, 100
    cases = [
        ("10x the rounds", base, (nine, 10 * rounds, 100), "11x"),
        ("10x the realizations", base, (nine, rounds, 1000), "11x"),
        ("10x the nodes, 9 to 90", base, (random_network(90), rounds, 100), "110x"),
        (
            f"10x the nodes, {tenth.size} to {nodes:,}",
            (tenth, short, 10),
            (many, short, 10),
            "110x",
        ),
        (f"{links:.0f}x the links, {nodes:,} nodes", (sparse, short, 10), (many, short, 10), ""),
    ]
    for label, small, large, target in cases:
        small_s, large_s = best_seconds(
            simulation(*small), simulation(*large), repeats=min(size.repeats, 5)
        )
        yield label, f"{small_s:.3f} s to {large_s:.2f} s, {large_s / small_s:.1f}x", target

    flags = ("--nodes", str(nodes), "--rounds", str(short), "--realizations", "10")
    began = time.perf_counter()
    peak_mb = run_python(*AIRMEAN, "simulate", *flags)
    figure = f"{peak_mb:.0f} MB, {time.perf_counter() - began:.0f} s with planning and figures"
    yield f"`airmean simulate {' '.join(flags)}`", figure, "1,000 MB"


def planning(size: Size) -> Iterator[Row]:
    """Time the direct search and ``tuned`` on random layouts."""
    schemes = (
        ("dpgd-pcss", "Direct search", {10: "2 s", 50: "30 s"}),
        ("tuned", "Planning `tuned`", {10: "5 s", 50: "60 s"}),
    )
    for scheme, label, targets in schemes:
        for nodes in size.planned_nodes:
            layouts = [random_network(nodes, seed=seed) for seed in range(3 if nodes < 100 else 1)]
            plan = partial(make_plan, channel=Channel(), scheme=scheme, rounds=size.rounds)
            seconds = max(best_seconds(*(partial(plan, each) for each in layouts), repeats=1))
            slowest = ", slowest of 3 layouts" if len(layouts) > 1 else ""
            yield f"{label}, {nodes:,} nodes{slowest}", f"{seconds:.2f} s", targets.get(nodes, "")


def main() -> None:
    """Print the table."""
    parts = paper_experiment, own_code, dry_run, start_up, scaling, planning
    sections = {each.__name__: each for each in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
    parser.add_argument("--only", choices=sections, help="one section")
    arguments = parser.parse_args()
    print("| Measure | Figure | Target |\n|---|---|---|")
    for name in [arguments.only] if arguments.only else sections:
        for row in sections[name](QUICK if arguments.quick else FULL):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
