"""How near the mean runs end in a room, and how well that was foretold: docs/rooms.md's table.

Every run is at IQ level, on radios with all their flaws, and is told no gains. Each has a seed of
its own, and on a trace a stretch of its own. Errors are shares of the starting error.
"""

import argparse
import itertools
import logging
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import airmean
from airmean.core.network import Trace
from airmean.files.inputs import write_trace


class Errors(NamedTuple):
    """One run's final error, the two forecasts of it, and whether it gave a warning."""

    run: float
    predicted: float
    replayed: float
    warned: bool


def measure(keys: dict[str, Any], air: dict[str, Any], folder: Path, *, plutos: bool) -> Errors:
    """Run on the software air that ``air`` describes, then simulate the links that it heard."""
    if plutos:
        with airmean.virtual_plutos(airmean.load_experiment(**keys, **air)) as bench:
            on_radios = airmean.load_experiment(**keys, radio=bench.uris, carrier_hz=915e6)
            run = airmean.run(on_radios, out=folder)
    else:
        run = airmean.run(airmean.load_experiment(**keys, **air, loopback=True), out=folder)
    replay = airmean.load_experiment(folder / "dry_run.toml", trace=folder / "trace.csv.gz")
    assert run.best.prediction is not None
    errors = run.best.curves.final_ce, run.best.prediction.ce
    errors += (airmean.simulate(replay).best.curves.final_ce,)
    return Errors(*np.divide(errors, run.initial_ce), warned=bool(run.warnings))


def stretch(trace: Trace, start_s: float, reverse_start_s: float) -> Trace:
    """Cut a trace so that each link begins at one time, and its reverse at another."""
    starts_s = np.where(trace.sender < trace.listener, start_s, reverse_start_s)
    time_s = trace.time_s - trace.time_s.min() - starts_s
    kept = time_s >= 0
    columns = {key: getattr(trace, key)[kept] for key in ("sender", "listener", "gain_db")}
    return replace(trace, time_s=time_s[kept], **columns)


def links(given: argparse.Namespace, seed: int, folder: Path) -> dict[str, Any]:
    """Give the keys that say which links a run meets."""
    if not given.starts_s:
        return {"gains": given.links}
    trace, path = airmean.read_trace(given.links), folder / "stretch.csv"
    # Another stretch of the same trace has the same statistics, and nothing else in common.
    starts_s = given.starts_s[seed], given.starts_s[seed - given.unrelated]
    write_trace(stretch(trace.select(trace.nodes[: given.nodes]), *starts_s), path)
    return {"trace": path}


def row(given: argparse.Namespace, room: str, weights: str, rounds: int) -> str:
    """Do all runs of one room and one kind of weights, and sum them up."""
    runs = []
    for seed in range(len(given.starts_s) or given.seeds):
        keys = {"rounds": rounds, "weights": weights, "seed": seed, "values": given.values}
        air = {"room": room, "noise_dbm": given.noise_dbm, "air": {"burst_share": given.bursts}}
        with tempfile.TemporaryDirectory() as scratch:
            air |= links(given, seed, Path(scratch))
            runs.append(last := measure(keys, air, Path(scratch, "run"), plutos=given.plutos))
        shares = f"{last.run:.3%}, predicted {last.predicted:.3%}, replayed {last.replayed:.3%}"
        print(f"seed {seed}: {shares}", file=sys.stderr)
    run, predicted, replayed, warned = np.transpose(runs)
    return (
        f"| {'trace' if given.starts_s else room} | {weights} | {rounds} | {np.median(run):.3%} "
        f"| {run.max():.3%} | {np.median(predicted / run):.2f} | {np.median(replayed / run):.2f} "
        f"| {warned.sum():.0f} of {len(runs)} |"
    )


def main() -> None:
    """Print a row for each room and each kind of weights."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("links", help="a file of link gains; with --starts-s, a trace")
    add("--starts-s", type=float, nargs="+", default=[], help="where each run begins in the trace")
    add("--nodes", type=int, help="keep only the trace's first nodes")
    add("--unrelated", action="store_true", help="take each link's reverse from another stretch")
    add("--room", nargs="+", default=["still"], help="still, people or crowded")
    add("--bursts", type=float, help="the share of the time with Wi-Fi; default: the room's")
    add("--weights", nargs="+", default=["live", "sounded"])
    add("--plutos", action="store_true", help="run on virtual Plutos; default: loopback")
    add("--values", help="a file of values; default: uniform in the range, anew for each seed")
    add("--rounds", type=int, nargs="+", default=[300])
    add("--noise-dbm", type=float, default=-110.0)
    add("--seeds", type=int, default=5, help="the number of runs on link gains")
    given = parser.parse_args()
    if len(given.starts_s) < 2 * given.unrelated or (given.nodes and not given.starts_s):
        parser.error("--nodes needs a trace with --starts-s, and --unrelated two starts or more")
    logging.basicConfig(format="warning: %(message)s")
    print("| Room | Weights | Rounds | Median | Worst | Predicted/run | Replayed/run | Warned |")
    print("|---|---|---|---|---|---|---|---|")
    for case in itertools.product(given.room, given.weights, given.rounds):
        print(row(given, *case), flush=True)


if __name__ == "__main__":
    main()
