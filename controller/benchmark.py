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
from typing import Any

import psutil
import zmq

import airmean
from airmean.controller.journal import Journal
from airmean.controller.participants import assemble, load_participants
from airmean.experiment.results import RoundStatus
from airmean.protocol import wire
from airmean.sdr.commands import StopSending

Row = tuple[str, str, str]
Barrier = Callable[[], object]

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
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


def run_command(folder: Path, *flags: str) -> tuple[dict[str, Any], float]:
    """Run ``airmean run`` in loopback as a user would, and give its JSON and its time."""
    command = sys.executable, "-m", "airmean", "run", "--loopback", "--json", *flags
    began = time.perf_counter()
    done = subprocess.run(command, cwd=folder, capture_output=True, check=True)
    return json.loads(done.stdout), time.perf_counter() - began


def pace_rows(count: int, rounds: int, repeats: int, folder: Path) -> Iterator[Row]:
    """Compare the round rate of each kind of run with that on sounded weights, in turn."""
    cases = {
        "sounded weights": ("--weights=sounded",),
        "live weights": (),
        "live weights, people": ("--room=people",),
        "live weights, a user's rule": (f"--rule={EXAMPLES / 'momentum.py'}:Momentum",),
    }
    paces: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(repeats):
        for name, flags in cases.items():
            found, _ = run_command(folder, f"--nodes={count}", f"--rounds={rounds}", *flags)
            paces[name].append(found["rounds_per_second"])
    sounded = statistics.median(paces.pop("sounded weights"))
    for name, each in paces.items():
        pace = statistics.median(each)
        yield (
            f"Round rate against sounded weights, {count} nodes in loopback: {name}",
            f"{pace / sounded:.2f}x ({pace:.1f}, {sounded:.1f} rounds/s)",
            "at least 0.85x",
        )


def set_rows(count: int, rounds: int, repeats: int, folder: Path) -> Iterator[Row]:
    """Time a set of two schemes against the same runs, each by a command of its own."""
    flags, schemes = (f"--nodes={count}", f"--rounds={rounds}"), ("tuned", "dpgd-pcss")
    _, set_s = run_command(folder, *flags, f"--scheme={','.join(schemes)}", f"--repeats={repeats}")
    apart_s = sum(
        run_command(folder, *flags, f"--scheme={scheme}", "--layout-seed=0", f"--seed={seed}")[1]
        for seed in range(repeats)
        for scheme in schemes
    )
    yield (
        f"2 schemes x {repeats} repeats of {rounds} rounds on {count} nodes, against separate runs",
        f"{set_s / apart_s:.2f}x ({set_s:.0f} s, {apart_s:.0f} s)",
        "at most 0.6x",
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
    """Compare memory after a tenth of a run with ``--forever`` with memory when it is ended."""
    seen: dict[int, tuple[float, float]] = {}

    def weigh(status: RoundStatus) -> None:
        if status.round in (rounds // 10, rounds):
            own = psutil.Process()
            seen[status.round] = resident_mb(own), max(map(resident_mb, own.children()))
        if status.round == rounds:
            raise KeyboardInterrupt

    signal = {"samples": 512, "settle_samples": 0}  # Short captures leave more time for rounds.
    experiment = airmean.load_experiment(loopback=True, nodes=3, forever=True, signal=signal)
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
            *([] if quick else [pace_rows(5, 300, 3, Path(scratch))]),
            *([] if quick else [set_rows(10, 100, 5, Path(scratch))]),
            scale_rows(*((3, 10) if quick else (50, 100)), Path(scratch, "scale")),
            memory_rows(20 if quick else 20_000, Path(scratch, "memory")),
        ]
        for section in sections:
            for row in section:
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
