"""How near the mean a run on stand-in radios ends, and how well its sounding foretells that.

Each seed draws new radios, with every impairment on. The run is given no gains.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import airmean
from airmean.api.simulate import simulate
from airmean.core.units import to_db


def one_seed(experiment: airmean.Experiment, folder: Path) -> tuple[float, float, float]:
    """Give a run's final CE and its dry run's, as shares of the start, and the worst gain error."""
    with airmean.virtual_plutos(experiment) as bench:
        on_radios = airmean.load_experiment(
            radio=bench.uris,
            carrier_hz=915e6,
            values=experiment.values,
            rounds=experiment.rounds,
            seed=experiment.seed,
        )
        run = airmean.run(on_radios, out=folder)
    dry_run = simulate(airmean.load_experiment(folder / "dry_run.toml"))
    clear = to_db(bench.air.gain * experiment.alpha_max) >= experiment.noise_dbm + 10
    gain_error_db = np.abs(to_db(run.network.gain[clear] / bench.air.gain[clear])).max()
    final, foretold = (each.best.curves.final_ce / each.initial_ce for each in (run, dry_run))
    return final, foretold, float(gain_error_db)


def main() -> None:
    """Print a table with a row for each number of rounds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gains", help="a file of link gains")
    parser.add_argument("--values", help="a file of values; default: random")
    parser.add_argument("--rounds", type=int, nargs="+", default=[300, 1000])
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    print("| Rounds | Final CE, median | Worst seed | Dry run, median | Worst sounded gain |")
    print("|---|---|---|---|---|")
    for rounds in given.rounds:
        rows = []
        for seed in range(given.seeds):
            experiment = airmean.load_experiment(
                gains=given.gains, values=given.values, rounds=rounds, seed=seed
            )
            with tempfile.TemporaryDirectory() as scratch:
                rows.append(one_seed(experiment, Path(scratch)))
        final, foretold, gain_error_db = np.transpose(rows)
        print(
            f"| {rounds:,} | {np.median(final):.3%} | {final.max():.3%} "
            f"| {np.median(foretold):.3%} | {gain_error_db.max():.3f} dB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
