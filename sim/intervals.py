"""How often the 95 % interval of a few repeats holds the true mean error: docs/results.md's figure.

Each seed draws its own channel and schedule, as a repeat does. The mean over all seeds stands for
the truth, and sets of repeats are drawn from them at random.
"""

import argparse
from pathlib import Path

import numpy as np

import airmean
from airmean.core.metrics import mean_interval

BENCH = Path(__file__).parents[1] / "sdr"
CHANNELS = {
    "paper": airmean.Channel("paper"),
    "bench": airmean.Channel("bench", noise_dbm=-70),
}
SCHEMES = "ac", "dpgd-pcss", "tuned"
SETS = 4000


def main() -> None:
    """Print a row for each channel, with a column for each scheme and for a paired difference."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    network, value_range = airmean.read_gains(BENCH / "links.csv"), airmean.ValueRange(15, 30)
    readings = airmean.read_values(BENCH / "readings.csv")
    values = [readings[name] for name in network.nodes]
    sets = np.random.default_rng(0).integers(given.seeds, size=(SETS, given.repeats))
    print(f"| Channel | {' | '.join(SCHEMES)} | Difference of the last two |\n" + "|---" * 5 + "|")
    for name, channel in CHANNELS.items():
        plans = [airmean.make_plan(network, channel, scheme=each, rounds=300) for each in SCHEMES]
        runs = [
            airmean.monte_carlo(
                plans, network, channel, values, value_range=value_range, realizations=1, seed=seed
            )
            for seed in range(given.seeds)
        ]
        errors = np.array([[curves.final_ce for curves in run] for run in runs]).T
        cells = []
        for samples in *errors, errors[-2] - errors[-1]:
            _, low, high = np.transpose([mean_interval(samples[each]) for each in sets])
            cells.append(
                f"{100 * np.mean((low <= samples.mean()) & (samples.mean() <= high)):.0f} %"
            )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
