"""Whether poor runs warn, good ones do not, and the true cause is named: docs/results.md's check.

Every rule runs at IQ level on every air, kind or harsh, once for each seed. The records are kept,
and those that are there already are only judged again.
"""

import argparse
import itertools
import logging
import sys
from pathlib import Path
from typing import Any, NamedTuple

import airmean
from airmean.files.record.results import results_of

HERE = Path(__file__).parent
RULES = "mean", "track", "zoom", "tdma", f"{HERE.parent / 'examples/plain.py'}:Plain"
MUST_WARN, MUST_NOT_WARN = 0.03, 0.005  # Shares of the starting error.
DIES_AT_S = 5.0  # A few rounds into the run.


class Air(NamedTuple):
    """Some conditions, the causes that may be named in them, and whether they hold a fault."""

    keys: dict[str, Any]
    causes: tuple[str, ...] = ("noise", "mixing")
    disturbed: bool = False


AIRS = {
    "still": Air({}),
    "people": Air({"room": "people"}),
    "crowded": Air({"room": "crowded", "noise_dbm": -85}, ("interference", "noise", "mixing")),
    "wide": Air({"bins": 2000}),
    "narrow": Air({"tones": "shared"}, ("noise",)),
    "noisy": Air({"noise_dbm": -64}, ("noise",)),
    "sounded": Air({"room": "people", "weights": "sounded"}, ("imbalance",)),
    "brief": Air({"rounds": 3}, ("mixing",)),
    "dead": Air({}, ("dead link",), disturbed=True),
    "amplifier": Air(
        {"air": {"oip3_dbm": 3.0, "amplifier": "rapp"}}, ("push", "distortion"), disturbed=True
    ),
}


def dying_trace(path: Path) -> Path:
    """Write the bench's links as a trace in which the transmitter of one node dies."""
    links = [line.split(",") for line in (HERE / "links.csv").read_text().split()[1:]]
    rows = [
        f"{time_s},{tx},{rx},{-150 if tx == 'rack' and time_s >= DIES_AT_S else gain_db}"
        for time_s in (0, DIES_AT_S - 0.01, DIES_AT_S, 1000)
        for tx, rx, gain_db in links
    ]
    path.write_text("\n".join(["time_s,tx,rx,gain_db", *rows, ""]))
    return path


def judged(folder: Path, air: str, rule: str, seed: int, rounds: int) -> airmean.Results:
    """Do one run, unless its record is there, and judge it."""
    out = folder / f"{air}-{rule.rpartition(':')[2]}-{seed}"
    if not out.exists():
        links = {"gains": HERE / "links.csv"}
        if air == "dead":
            links = {"trace": dying_trace(folder / "dying.csv")}
        keys = {"values": HERE / "readings.csv", "range": (15, 40), "noise_dbm": -110}
        keys |= {"rule": rule, "seed": seed, "rounds": rounds} | links | AIRS[air].keys
        airmean.run(airmean.load_experiment(loopback=True, **keys), out=out)
    results = results_of(airmean.load_record(out), stopped=None)
    print(f"{out.name}: {error_share(results):.2%}, {results.cause}", file=sys.stderr)
    return results


def error_share(results: airmean.Results) -> float:
    """Give the final error over the starting error."""
    return results.best.curves.final_ce / results.initial_ce


def main() -> None:
    """Print a row for each air, and fail if a poor run was silent or a good one warned."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the records are kept")
    parser.add_argument("--airs", nargs="+", choices=AIRS, default=list(AIRS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--rounds", type=int, default=100)
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.WARNING)
    print("| Air | Over 3 % | Of them, warned | Under 0.5 % | Of them, warned | True cause |")
    print("|---|---|---|---|---|---|")
    wrong = 0
    for name in given.airs:
        cases = itertools.product(RULES, given.seeds)
        runs = [judged(given.folder, name, rule, seed, given.rounds) for rule, seed in cases]
        poor = [bool(run.cause) for run in runs if error_share(run) > MUST_WARN]
        good = [bool(run.warnings) for run in runs if error_share(run) < MUST_NOT_WARN]
        true = [run.cause in AIRS[name].causes for run in runs if run.cause]
        counts = len(poor), sum(poor), len(good), sum(good), f"{sum(true)} of {len(true)}"
        print(f"| {name} | {' | '.join(map(str, counts))} |", flush=True)
        wrong += poor.count(False) + (0 if AIRS[name].disturbed else sum(good))
    sys.exit(f"{wrong} runs were judged wrongly" if wrong else 0)


if __name__ == "__main__":
    main()
