"""What the control plane costs, each figure beside its baseline from the same run."""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
import zmq

import airmean
from airmean.controller.participants import assemble, load_participants
from airmean.controller.watch import Journal
from airmean.experiment.results import RoundStatus
from airmean.protocol import wire
from airmean.sdr.commands import StopSending

sys.path.append(str(Path(__file__).parent.parent / "sim"))
from released import CURRENT, RELEASE, released_tree, run_python

Row = tuple[str, str, str]
Barrier = Callable[[], object]

HEAVY = ("cvxpy", "numba", "llvmlite", "matplotlib")
ECHO = """
import sys, zmq
socket = zmq.Context().socket(zmq.DEALER)
socket.connect(sys.argv[1])
socket.send(b"")
while True:
    socket.send(socket.recv())
"""


@contextmanager
def bare_echo(count: int) -> Iterator[Barrier]:
    """Give the least that a barrier can be: no encoding, encryption, heartbeat or deadline."""
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger, socket.rcvtimeo = 0, 120_000
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        peers = [subprocess.Popen([sys.executable, "-c", ECHO, address]) for _ in range(count)]
        try:
            routes = [socket.recv_multipart()[0] for _ in peers]

            def barrier() -> None:
                for route in routes:
                    socket.send_multipart([route, bytes(64)])
                for _ in routes:
                    socket.recv_multipart()

            yield barrier
        finally:
            for peer in peers:
                peer.kill()
                peer.wait()


@contextmanager
def real_barrier(count: int) -> Iterator[Barrier]:
    """Give a barrier over real nodes, with CURVE, on the one task that needs no radio call."""
    experiment = airmean.load_experiment(loopback=True, nodes=count)
    lineup = load_participants(experiment)
    nodes = lineup.nodes
    with assemble(experiment, lineup, nodes, run="0" * 16, journal=Journal(), folder=None) as pool:
        pool.gather()
        yield lambda: pool.ask(dict.fromkeys(nodes, wire.Sound(StopSending())), wire.Sounded)


def barrier_rows(count: int, repeats: int) -> Iterator[Row]:
    """Time both barriers in alternating batches, so that both meet the same load."""
    with bare_echo(count) as echo, real_barrier(count) as real:
        times_s: dict[Barrier, list[float]] = {echo: [], real: []}
        for _ in range(repeats):
            for barrier, kept in times_s.items():
                began = time.perf_counter()
                for _ in range(20):
                    barrier()
                kept.append((time.perf_counter() - began) / 20)
    echo_ms, real_ms = (1e3 * statistics.median(kept) for kept in times_s.values())
    yield (
        f"Barrier against a bare ZeroMQ echo, {count} nodes",
        f"{real_ms / echo_ms:.2f}x ({real_ms:.2f} ms, {echo_ms:.2f} ms)",
        "at most 2x",
    )


def pace_rows(count: int, rounds: int, repeats: int) -> Iterator[Row]:
    """Run this code, a user's rule and the last release in turn, and compare their round rates."""
    run = "-m", "airmean", "run", "--loopback", f"--nodes={count}", f"--rounds={rounds}", "--json"
    own = f"--rule={CURRENT / 'examples' / 'momentum.py'}:Momentum"
    with released_tree() as old:
        if old is None:
            return
        cases = {
            RELEASE: (old,),
            "sounded weights": (CURRENT, "--weights=sounded"),
            "live weights": (CURRENT,),
            "live weights, people": (CURRENT, "--room=people"),
            "live weights, a user's rule": (CURRENT, own),
        }
        paces: dict[str, list[float]] = {name: [] for name in cases}
        for _ in range(repeats):
            for name, (tree, *flags) in cases.items():
                found = json.loads(run_python(tree, *run, *flags).stdout)
                paces[name].append(found["rounds_per_second"])
    before = statistics.median(paces.pop(RELEASE))
    for name, each in paces.items():
        now = statistics.median(each)
        yield (
            f"Round rate against commit {RELEASE}, {count} nodes in loopback: {name}",
            f"{now / before:.2f}x ({now:.1f}, {before:.1f} rounds/s)",
            "at least 0.85x" if name.startswith("live") else "at least 0.9x",
        )


def resident_mb(process: psutil.Process) -> float:
    """Give a process's resident memory, shared pages included."""
    return float(process.memory_info().rss / 1e6)


def scale_rows(count: int, rounds: int, folder: Path) -> Iterator[Row]:
    """Run many nodes in loopback, and look into their processes during the last round."""
    nodes_mb: list[float] = []
    heavy: set[str] = set()

    def inspect(status: RoundStatus) -> None:
        if status.round == rounds:
            for node in psutil.Process().children():
                nodes_mb.append(resident_mb(node))
                paths = " ".join(mapped.path for mapped in node.memory_maps())
                heavy.update(name for name in HEAVY if f"/{name}/" in paths)

    experiment = airmean.load_experiment(loopback=True, nodes=count, rounds=rounds, noise_dbm=-110)
    results = airmean.run(experiment, out=folder, on_status=inspect)
    assert results.run is not None
    yield (
        f"{count} nodes in loopback, {rounds} rounds",
        f"{results.run.rounds_per_second:.1f} rounds/s, ends at "
        f"{results.best.curves.final_ce / results.initial_ce:.1%} of the starting error",
        "runs",
    )
    yield "Largest node process", f"{max(nodes_mb):.0f} MB", "under 100 MB"
    yield "Heavy packages loaded in a node", ", ".join(sorted(heavy)) or "none", "none"


def memory_rows(rounds: int, folder: Path) -> Iterator[Row]:
    """Compare memory after a tenth of a long run with memory at its end."""
    seen: dict[int, tuple[float, float]] = {}

    def weigh(status: RoundStatus) -> None:
        if status.round in (rounds // 10, rounds):
            own = psutil.Process()
            seen[status.round] = resident_mb(own), max(map(resident_mb, own.children()))

    signal = {"samples": 512, "settle_samples": 0}  # Short captures leave more time for rounds.
    experiment = airmean.load_experiment(loopback=True, nodes=3, rounds=rounds, signal=signal)
    airmean.run(experiment, out=folder, on_status=weigh)
    for who, early, late in zip(("Controller", "Node"), *seen.values(), strict=True):
        yield (
            f"{who} memory, round {rounds:,} against round {rounds // 10:,}",
            f"{late / early:.3f}x ({late:.1f} MB, {early:.1f} MB)",
            "flat",
        )


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    quick = parser.parse_args().quick
    print("| Measure | Figure | Target |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        sections = [
            *(barrier_rows(count, 3 if quick else 40) for count in ([3] if quick else [9, 50])),
            *([] if quick else [pace_rows(5, 300, 3)]),
            scale_rows(*((3, 10) if quick else (50, 100)), Path(scratch, "scale")),
            memory_rows(20 if quick else 10_000, Path(scratch, "memory")),
        ]
        for section in sections:
            for row in section:
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
