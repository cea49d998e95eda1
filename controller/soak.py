"""Torment real controller and node processes with seeded faults, and check that nothing is lost.

Everything runs on 127.0.0.1, on virtual Plutos. After each fault the run must move on, and no
recorded round may change. A finished run must replay exactly and converge, and every recorded
energy must be what the air's true gains make of the states that were sent.
"""

import argparse
import json
import random
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

import airmean
from airmean.core.consensus import encode
from airmean.core.network import Network
from airmean.core.schedule import splits
from airmean.emulator.air.medium import Air
from airmean.emulator.faults import Fault
from airmean.emulator.loopback.server import LoopbackServer
from airmean.emulator.pluto.server import PlutoServer
from airmean.emulator.server import RadioServer
from airmean.model.air import AirSettings

NODES = ("a", "b", "c", "d")
CONTROLLER = "controller"
HANG_S = 120.0
EXPERIMENT = """
expect = ["a", "b", "c", "d"]
carrier_hz = 915e6
wait_s = 120
[signal]
samples = 2048
timeout_s = 1
"""


def require(condition: object, complaint: str) -> None:
    """End the soak unless a condition holds."""
    if not condition:
        raise SystemExit(f"FAILED: {complaint}")


class Trial:
    """One run, and the things that can be done to it."""

    def __init__(self, folder: Path, bench: RadioServer, port: int, rng: random.Random) -> None:
        self.folder, self.bench, self.port, self.rng = folder, bench, port, rng
        self.out = folder / "run"
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.seen = np.zeros((0, len(NODES)))
        folder.mkdir(parents=True)
        (folder / "soak.toml").write_text(EXPERIMENT)
        airmean.make_keys(folder / "keys", NODES)
        airmean.make_keys(folder / "wrong")

    def start(self, who: str, *arguments: object) -> None:
        """Start a command, with its output in a log."""
        with (self.folder / f"{who}.log").open("ab") as log:
            command = [sys.executable, "-m", "airmean", *map(str, arguments)]
            self.processes[who] = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)

    def start_node(self, name: str, *, who: str | None = None, keys: str = "keys") -> None:
        """Start a node."""
        place = "--controller", f"tcp://127.0.0.1:{self.port}", "--radio", self.bench.uris[name]
        self.start(who or name, "node", "--name", name, *place, "--keys", keys)

    def begin(self, rounds: int) -> None:
        """Start the controller and every node."""
        listen = "--listen", f"tcp://127.0.0.1:{self.port}", "--keys", "keys"
        self.start(CONTROLLER, "run", "soak.toml", *listen, "--rounds", rounds, "--out", self.out)
        for name in NODES:
            self.start_node(name)

    def kill(self, *who: str) -> None:
        """Kill processes, whether or not they have ended."""
        for each in who:
            process = self.processes.pop(each)
            process.kill()
            process.wait()

    def rounds_done(self) -> int:
        """Read the record as it grows, and check that what it held before is still there."""
        if not (self.out / "record.sqlite").exists():
            return 0
        states = airmean.load_record(self.out).states
        require(np.array_equal(states[: len(self.seen)], self.seen), "a recorded round changed")
        self.seen = states
        return len(states)

    def moves_on(self) -> bool:
        """Wait for a few more rounds. Give False if the run finishes instead."""
        goal, deadline = self.rounds_done() + self.rng.randint(1, 4), time.monotonic() + HANG_S
        while (status := self.processes[CONTROLLER].poll()) is None:
            if self.rounds_done() >= goal:
                return True
            require(time.monotonic() < deadline, f"no round for {HANG_S:g} s")
            time.sleep(0.05)
        require(status == 0, f"the controller ended with status {status}")
        return False

    def kill_node(self) -> None:
        """Kill a node, and start it again."""
        self.kill(name := self.rng.choice(NODES))
        self.start_node(name)

    def freeze(self) -> None:
        """Stop a node or the controller, for less or more than the watchdog allows."""
        process = self.processes[self.rng.choice([*NODES, CONTROLLER])]
        process.send_signal(signal.SIGSTOP)
        time.sleep(self.rng.uniform(0.5, 4))
        process.send_signal(signal.SIGCONT)

    def kill_controller(self) -> None:
        """Kill the controller, and resume the run."""
        self.kill(CONTROLLER)
        self.start(CONTROLLER, "run", "--resume", self.out)

    def interrupt_controller(self) -> None:
        """Stop the run in good order, and resume it with new nodes."""
        self.processes[CONTROLLER].terminate()
        self.processes[CONTROLLER].wait(HANG_S)
        require(not self.bench.transmitting(), "a radio outlived the stop")
        self.kill(*NODES)
        self.kill_controller()
        for name in NODES:
            self.start_node(name)

    def break_radio(self) -> None:
        """Make one of a radio's next calls fail, hang or lose its connection."""
        action = self.rng.choice(["refuse", "drop", "hang"])
        call = self.rng.choice(["send", "capture"])
        self.bench.inject(self.rng.choice(NODES), Fault(action, on=call))

    def send_garbage(self) -> None:
        """Send random bytes to the controller's port."""
        garbage = self.rng.randbytes(self.rng.randint(1, 100_000))
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 5) as stranger:
            stranger.sendall(garbage)

    def start_impostor(self) -> None:
        """Start a second node under a name that is taken, with a key that is wrong."""
        self.start_node(self.rng.choice(NODES), who="impostor", keys="wrong")
        time.sleep(1.5)
        self.kill("impostor")

    def faults(self) -> list[Callable[[], None]]:
        """List the faults, the commoner ones more than once."""
        common = [self.kill_node, self.freeze, self.kill_controller, self.break_radio]
        return [*common, *common, self.interrupt_controller, self.send_garbage, self.start_impostor]


def verify(trial: Trial, rounds: int) -> str:
    """Check a finished run, and describe it."""
    record, replayed = airmean.load_record(trial.out), airmean.replay(trial.out)
    summary = json.loads((trial.out / "summary.json").read_text())
    require(trial.rounds_done() == summary["rounds_done"] == rounds, "rounds are missing")
    require(replayed.max_difference <= 1e-9, f"replay differs by {replayed.max_difference:g}")
    share = summary["final_ce"] / summary["initial_ce"]
    require(share < 0.05, f"the run ended at {share:.1%} of its starting error")
    assert record.start is not None
    start = record.start.value_range.to_state(record.start.of(NODES))
    sent_mw = encode(np.vstack([start, record.states[:-1]])) * record.stages[0].plan.alpha[:, None]
    first = splits(len(NODES), seed=record.experiment.seed, start=0, stop=rounds)
    apart = first[:, :, None] != first[:, None, :]
    due_mw = (apart * trial.bench.air.gain) @ sent_mw + record.stages[0].noise_mw[:, None]
    # A sender that fell silent for one of its two slots would take half of its power away.
    worst = np.abs(record.energy_mw / due_mw - 1).max()
    require(worst < 0.1, f"a recorded energy is {worst:.0%} from what was sent")
    return (
        f"{rounds} rounds, {record.attempts.sum() - rounds} repeated; ends at {share:.2%} of the "
        f"starting error; energies within {worst:.1%}"
    )


def soak(folder: Path, *, faults: int, rounds: int, seed: int, plutos: bool) -> Counter[str]:
    """Finish one run after another until so many faults have been survived."""
    rng, survived = random.Random(seed), Counter[str]()
    network = Network.from_db(np.random.default_rng(seed).uniform(-60, -55, (4, 4)), NODES)
    serve = PlutoServer if plutos else LoopbackServer
    deck: list[int] = []
    while survived.total() < faults:
        air = Air(network, noise_dbm=-110, settings=AirSettings(ideal=True), seed=seed)
        with (
            serve(air) as bench,
            socket.socket() as placeholder,  # Keeps the port ours while no controller has it.
        ):
            placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
            placeholder.bind(("127.0.0.1", 0))
            place = folder / f"after_{survived.total()}_faults"
            trial = Trial(place, bench, placeholder.getsockname()[1], rng)
            try:
                trial.begin(rounds)
                while trial.moves_on():
                    if survived.total() < faults and len(trial.seen) < rounds - 10:
                        deck = deck or rng.sample(range(size := len(trial.faults())), size)
                        fault = trial.faults()[deck.pop()]
                        fault()
                        survived[fault.__name__.replace("_", " ")] += 1
            finally:
                trial.kill(*trial.processes)
            print(f"{survived.total()} faults so far: {verify(trial, rounds)}", flush=True)
    return survived


def main() -> None:
    """Run the soak, and exit with status 1 at the first thing that is wrong."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200, help="how many (default: 200)")
    parser.add_argument("--rounds", type=int, default=200, help="of each run (default: 200)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-libiio", action="store_true", help="use the plain software air")
    parser.add_argument("--out", type=Path, help="keep the logs and records in this folder")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        survived = soak(
            (given.out or Path(scratch)).absolute(),
            faults=given.faults,
            rounds=given.rounds,
            seed=given.seed,
            plutos=not given.no_libiio,
        )
    kinds = ", ".join(f"{count} {kind}" for kind, count in survived.most_common())
    print(f"Survived {survived.total()} faults with no hang and no lost round: {kinds}")


if __name__ == "__main__":
    main()
