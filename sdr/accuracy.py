"""How near the mean runs end, and how well that was foretold: the rows of docs/accuracy.md.

Every run is at IQ level, on radios with all their flaws, and is told no gains. Each has a seed of
its own, and on a trace a stretch of its own. Errors are fractions of the starting error.
"""

import argparse
import json
import logging
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import airmean
from airmean.core.network import Trace
from airmean.files.inputs import write_trace

RANGE = -250, 250
VALUES = -240, -30
HIGHEST_MEAN = -100  # 40 % of the way to the edge. In the middle, some flaws cancel.
CARRIER_HZ = 915e6
GNURADIO_AIR = Path(__file__).parents[1] / "examples/gnuradio_air.py"

Keys = dict[str, Any]


def off_centre_values(nodes: int, seed: int) -> np.ndarray:
    """Draw values whose mean lies well off the middle of the range."""
    rng = np.random.default_rng(seed)
    while (values := rng.uniform(*VALUES, nodes)).mean() > HIGHEST_MEAN:
        pass
    return values


def stretch(trace: Trace, start_s: float, reverse_start_s: float) -> Trace:
    """Cut a trace so that each link begins at one time, and its reverse at another."""
    starts_s = np.where(trace.sender < trace.listener, start_s, reverse_start_s)
    time_s = trace.time_s - trace.time_s.min() - starts_s
    kept = time_s >= 0
    columns = {key: getattr(trace, key)[kept] for key in ("sender", "listener", "gain_db")}
    return replace(trace, time_s=time_s[kept], **columns)


def links(given: argparse.Namespace, seed: int, folder: Path) -> tuple[Keys, int]:
    """Give the keys that say which links a run meets, and the number of its nodes."""
    if not given.starts_s:
        network = airmean.read_gains(given.links)
        nodes = network.nodes[: given.nodes]
        return {"gains": network.select(nodes), "room": given.room}, len(nodes)
    trace, path = airmean.read_trace(given.links), folder / "stretch.csv"
    nodes = trace.nodes[: given.nodes]
    # Another stretch of the same trace has the same statistics, and nothing else in common.
    starts_s = given.starts_s[seed], given.starts_s[seed - given.unrelated]
    write_trace(stretch(trace.select(nodes), *starts_s), path)
    return {"trace": path}, len(nodes)


@contextmanager
def radios(given: argparse.Namespace, air: Keys, seed: int) -> Iterator[Keys]:
    """Start the air, and give the keys with which a run reaches it."""
    if given.gnuradio:
        flags = [f"--seed={seed}", f"--oip3-dbm={given.oip3_dbm}"]
        flags += ["--doppler-hz=0"] * (given.room == "still")
        command = [given.gnuradio, str(GNURADIO_AIR), given.links, *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                assert server.stdout
                driver, *named = shlex.split(server.stdout.readline())
                uris = dict(flag.split("=", 2)[1:] for flag in named)
                yield {"driver": driver.split("=", 1)[1], "radio": uris, "carrier_hz": CARRIER_HZ}
            finally:
                server.terminate()
    elif given.plutos:
        with airmean.virtual_plutos(airmean.load_experiment(seed=seed, **air)) as bench:
            yield {"radio": bench.uris, "carrier_hz": CARRIER_HZ}
    else:
        yield air | {"loopback": True}


def measure(given: argparse.Namespace, seed: int) -> tuple[float, float, bool]:
    """Do one run, and give its error, the predicted one if there is any, and whether it warned."""
    keys: Keys = {}
    for key, value in (setting.split("=", 1) for setting in given.keys):
        table, _, name = key.rpartition(".")
        into = keys.setdefault(table, {}) if table else keys
        into[name] = value if value[:1].isalpha() else json.loads(value)
    with tempfile.TemporaryDirectory() as scratch:
        air, nodes = links(given, seed, Path(scratch))
        air["air"] = {"oip3_dbm": given.oip3_dbm} | keys.pop("air", {})
        air["noise_dbm"] = keys.pop("noise_dbm", -110.0)
        keys |= {"seed": seed, "range": RANGE, "values": off_centre_values(nodes, seed)}
        with radios(given, air, seed) as reached:
            run = airmean.run(airmean.load_experiment(**keys, **reached), out=Path(scratch, "run"))
    predicted = run.best.prediction.ce if run.best.prediction else np.nan
    return run.best.curves.final_ce / run.initial_ce, predicted / run.initial_ce, bool(run.warnings)


def main() -> None:
    """Print one row."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("links", help="a file of link gains; with --starts-s, a trace")
    add(
        "keys", nargs="*", help="experiment keys, such as tones=shared bins=2000 air.amplifier=rapp"
    )
    add("--room", default="people", help="still, people or crowded")
    add("--oip3-dbm", type=float, default=19.0, help="of the amplifiers")
    add("--nodes", type=int, help="keep only the first nodes")
    add("--seeds", type=int, default=5, help="the number of runs on link gains")
    add("--starts-s", type=float, nargs="+", default=[], help="where each run begins in the trace")
    add("--unrelated", action="store_true", help="take each link's reverse from another stretch")
    add("--plutos", action="store_true", help="run on virtual Plutos; default: loopback")
    add("--gnuradio", metavar="PYTHON", help="run on GNU Radio's air, with the Python that has it")
    given = parser.parse_intermixed_args()
    if len(given.starts_s) < 2 * given.unrelated:
        parser.error("--unrelated needs a trace, and two --starts-s or more")
    if given.gnuradio and (given.starts_s or given.nodes or given.plutos):
        parser.error("--gnuradio takes a whole file of link gains, and no --plutos")
    logging.basicConfig(format="warning: %(message)s")
    runs = []
    for seed in range(len(given.starts_s) or given.seeds):
        runs.append(measure(given, seed))
        print(f"seed {seed}: {runs[-1][0]:.3%}, predicted {runs[-1][1]:.3%}", file=sys.stderr)
    errors, predicted, warned = np.transpose(runs)
    print("| Median | Worst | Predicted | Warned |\n|---|---|---|---|")
    print(
        f"| {np.median(errors):.3%} | {errors.max():.3%} | {np.median(predicted):.3%} "
        f"| {warned.sum():.0f} of {len(runs)} |"
    )


if __name__ == "__main__":
    main()
