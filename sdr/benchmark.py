"""The pace of whole runs, with real node processes, and the round trips that set it."""

import argparse
import tempfile
from pathlib import Path

import airmean
from airmean.emulator.server import RadioServer
from airmean.model.status import RoundStatus
from airmean.scenario.air import software_air
from airmean.sdr.transceiver import SLOTS
from airmean.sim.layouts import random_network

USB_DELAY_S = 0.002


def measure(bench: RadioServer, rounds: int, delay_s: float) -> tuple[float, float]:
    """Run on a bench, and give the rounds a second and each radio's round trips a round."""
    calls: dict[int, int] = {}

    def count_calls(status: RoundStatus) -> None:
        calls.setdefault(status.round, bench.calls)

    bench.delay_s = delay_s
    with bench, tempfile.TemporaryDirectory() as scratch:
        experiment = airmean.load_experiment(radio=bench.uris, carrier_hz=915e6, rounds=rounds)
        results = airmean.run(experiment, out=Path(scratch), on_status=count_calls)
    assert results.run
    first, last = sorted(calls)[1], max(calls)  # The first round also opens buffers.
    trips = (calls[last] - calls[first]) / (last - first) / len(bench.uris)
    return results.run.rounds_per_second, trips


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small run, to check the script")
    quick = parser.parse_args().quick
    cases = [
        ("software air", 5, 0.0),
        ("software air", 20, 0.0),
        ("virtual Plutos", 5, 0.0),
        ("virtual Plutos", 20, 0.0),
        ("virtual Plutos", 5, USB_DELAY_S),
        ("virtual Plutos", 20, USB_DELAY_S),
    ]
    print("| Measure | Figure | Target |\n|---|---|---|")
    print(f"| Slots a round | {SLOTS} | the same for any number of nodes |")
    for kind, nodes, delay_s in [("virtual Plutos", 2, USB_DELAY_S)] if quick else cases:
        experiment = airmean.load_experiment(nodes=nodes)
        if kind == "software air":
            bench: RadioServer = software_air(experiment, random_network(nodes))
        else:
            bench = airmean.virtual_plutos(experiment)
        pace, trips = measure(bench, 10 if quick else 100, delay_s)
        slowed = f", {delay_s * 1e3:g} ms added to each call" if delay_s else ""
        figure = f"{pace:.1f} rounds/s, {trips:.1f} round trips a radio and round"
        target = "5 rounds/s" if (nodes, delay_s) == (5, USB_DELAY_S) else ""
        print(f"| {nodes} nodes on {kind}{slowed} | {figure} | {target} |", flush=True)


if __name__ == "__main__":
    main()
