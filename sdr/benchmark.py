"""The pace of whole runs, with real node processes, and the round trips and bytes that set it."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import airmean
from airmean.channel.timing import SLOTS
from airmean.emulator.server import RadioServer
from airmean.experiment.results import RoundStatus
from airmean.scenario.bench import software_air

Row = tuple[str, str, str]

BINS = 2000
USB_DELAY_S, USB_BYTES_PER_S = 0.002, 20e6
LIKE_USB = f"{USB_DELAY_S * 1e3:g} ms a call and {USB_BYTES_PER_S / 1e6:g} MB/s"


class Pace(NamedTuple):
    """What a run took. The round trips are for one radio and round."""

    rounds_per_second: float
    round_trips: float
    node_mb: float


def make_bench(kind: str, nodes: int) -> RadioServer:
    """Make radios of one of the three kinds, on a random layout."""
    experiment = airmean.load_experiment(nodes=nodes)
    if kind == "software air":
        return software_air(experiment, airmean.random_network(nodes))
    bench = airmean.virtual_plutos(experiment)
    if LIKE_USB in kind:
        bench.delay_s, bench.bytes_per_s = USB_DELAY_S, USB_BYTES_PER_S
    return bench


def measure(kind: str, nodes: int, size: int, rounds: int, **waveform: Any) -> Pace:
    """Do one run, in which each node holds ``size`` numbers."""
    calls: dict[int, int] = {}
    nodes_mb: list[float] = []

    def watch(status: RoundStatus) -> None:
        calls.setdefault(status.round, bench.calls)
        if status.round == rounds:
            nodes_mb.extend(node.memory_info().rss / 1e6 for node in psutil.Process().children())

    values = np.random.default_rng(0).uniform(-1, 1, (nodes, size))
    with make_bench(kind, nodes) as bench, tempfile.TemporaryDirectory() as scratch:
        keys = {"values": values, "range": (-1, 1), "rounds": rounds, **waveform}
        experiment = airmean.load_experiment(radio=bench.uris, carrier_hz=915e6, **keys)
        results = airmean.run(experiment, out=Path(scratch), on_status=watch)
    assert results.run
    first, last = sorted(calls)[1], max(calls)  # The first round also opens buffers.
    trips = (calls[last] - calls[first]) / (last - first) / nodes
    return Pace(results.run.rounds_per_second, trips, max(nodes_mb))


def one_number(kind: str, nodes: int, rounds: int) -> Row:
    """Measure the rounds a second."""
    pace = measure(kind, nodes, 1, rounds)
    trips = f"{pace.round_trips:.1f} round trips a radio and round"
    target = "5 rounds/s" if nodes == 5 and LIKE_USB in kind else ""
    return f"{nodes} nodes on {kind}", f"{pace.rounds_per_second:.1f} rounds/s, {trips}", target


def wide(kind: str, nodes: int, rounds: int) -> Row:
    """Measure the rounds a second on wide shared subcarriers, with pilots."""
    pace = measure(kind, nodes, 1, rounds, tones="shared", bins=BINS, weights="live")
    what = f"{nodes} nodes on {BINS:,} shared bins with pilots, on {kind}"
    return what, f"{pace.rounds_per_second:.1f} rounds/s", "7 rounds/s"


def vectors(kind: str, sizes: tuple[int, ...], rounds: int) -> Iterator[Row]:
    """Measure the values a second, and how time and memory grow from the first size to the next."""
    paces = [measure(kind, 5, size, rounds) for size in sizes]
    for size, pace in zip(sizes, paces, strict=True):
        figure = f"{size * pace.rounds_per_second:,.0f} values/s, {pace.node_mb:.0f} MB a node"
        target = "6,000; aim for 20,000" if size == 2048 else ""
        yield f"5 nodes with {size:,} values each on {kind}", figure, target
    small, large = paces[:2]
    time, memory = small.rounds_per_second / large.rounds_per_second, large.node_mb / small.node_mb
    growth = f"{sizes[1] / sizes[0]:g}x"
    yield f"{growth} the values", f"{time:.1f}x the time, {memory:.1f}x the memory", growth


def rows(*, quick: bool) -> Iterator[Row]:
    """Measure everything."""
    slowed = f"virtual Plutos with {LIKE_USB}"
    yield "Slots a round", str(SLOTS), "the same for any number of nodes"
    if quick:
        yield one_number(slowed, 2, 10)
        yield from vectors("software air", (2, 20), 3)
        return
    for kind in "software air", "virtual Plutos", slowed:
        for nodes in 5, 20:
            yield one_number(kind, nodes, 100)
    yield wide(slowed, 5, 100)
    yield from vectors(slowed, (200, 2000, 2048, 8192), 50)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small runs, to check the script")
    quick = parser.parse_args().quick
    print("| Measure | Figure | Target |\n|---|---|---|")
    for row in rows(quick=quick):
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
