"""Torment real controller and node processes with seeded faults, and check that nothing is lost.

Everything runs on 127.0.0.1, on virtual Plutos. The runs take turns through KINDS. After each fault
the run must move on, and no recorded round may change. A finished run must replay exactly, converge
and leave no transmitter on. Its energies must be what the air makes of the states that were sent,
and its verdict what its last values earn.
"""

import argparse
import itertools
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
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

import airmean
from airmean.core.network import Network
from airmean.emulator.air.server import LoopbackServer
from airmean.emulator.pluto.server import PlutoServer
from airmean.emulator.server import Fault, RadioServer
from airmean.files.inputs import write_values
from airmean.files.record.tables import reading
from airmean.scenario.bench import make_air

NODES = ("a", "b", "c", "d")
CONTROLLER = "controller"
HANG_S = 120.0
EXPERIMENT = """
expect = ["a", "b", "c", "d"]
carrier_hz = 915e6
wait_s = 120
values = "values.csv"
range = [0, 40]
[signal]
samples = 2048
timeout_s = 1
"""


class Kind(NamedTuple):
    """What one run does."""

    room: str
    weights: str
    size: int = 1
    rule: str = "mean"


MOMENTUM = f"{Path(__file__).resolve().parents[1] / 'examples' / 'momentum.py'}:Momentum"
KINDS = (
    Kind("people", "live", size=16, rule=MOMENTUM),
    Kind("still", "sounded"),
    Kind("people", "live"),
    Kind("still", "live", rule=MOMENTUM),
    Kind("people", "live", size=200),
)


def require(condition: object, complaint: str) -> None:
    """End the soak unless a condition holds."""
    if not condition:
        print(f"FAILED: {complaint}", flush=True)  # At once, though other jobs go on.
        raise SystemExit(1)


class Trial:
    """One run, and the things that can be done to it."""

    def __init__(
        self, folder: Path, kind: Kind, bench: RadioServer, port: int, rng: random.Random
    ) -> None:
        self.kind, self.rule = kind, ("--rule", kind.rule)
        self.folder, self.bench, self.port, self.rng = folder, bench, port, rng
        self.out = folder / "run"
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.seen: list[tuple[object, ...]] = []
        self.values = np.array([[rng.uniform(0, 40) for _ in range(kind.size)] for _ in NODES])
        folder.mkdir(parents=True)
        (folder / "soak.toml").write_text(EXPERIMENT)
        write_values(NODES, self.values.squeeze(), folder / "values.csv")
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
        self.start(who or name, "node", "--name", name, *place, "--keys", keys, *self.rule)

    def begin(self, rounds: int) -> None:
        """Start the controller and every node."""
        listen = "--listen", f"tcp://127.0.0.1:{self.port}", "--keys", "keys"
        plan = "--rounds", rounds, "--weights", self.kind.weights, *self.rule
        self.start(CONTROLLER, "run", "soak.toml", *listen, *plan, "--out", self.out)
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
        with reading(self.out / "record.sqlite") as db:
            rows = db.execute("SELECT round, state, memory FROM rounds ORDER BY round").fetchall()
        require(rows[: len(self.seen)] == self.seen, "a recorded round changed")
        self.seen = rows
        return len(rows)

    def moves_on(self) -> bool:
        """Wait for a few more rounds. Give False if the run finishes instead."""
        goal, deadline = self.rounds_done() + self.rng.randint(1, 4), time.monotonic() + HANG_S
        while (status := self.processes[CONTROLLER].poll()) is None:
            if self.rounds_done() >= goal:
                return True
            require(time.monotonic() < deadline, f"no round for {HANG_S:g} s")
            time.sleep(0.1)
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
        self.start(CONTROLLER, "run", "--resume", self.out, *self.rule)

    def interrupt_controller(self) -> None:
        """Stop the run in good order, and resume it with new nodes."""
        self.processes[CONTROLLER].terminate()
        self.processes[CONTROLLER].wait(HANG_S)
        require(not self.bench.transmitting(), "a radio outlived the stop")
        check_verdict(self)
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


def check_verdict(trial: Trial) -> float:
    """Hold what the run says of itself to its record, and give its share of the starting error."""
    record = airmean.load_record(trial.out)
    summary = json.loads((trial.out / "summary.json").read_text())
    mean = trial.values.mean(axis=0)
    ce, start = (
        float(np.sqrt(np.mean((values.reshape(len(NODES), -1) - mean) ** 2)))
        for values in (record.values[-1], trial.values)
    )
    require(summary["rounds_done"] == record.rounds_done, "the verdict is for other rounds")
    require(np.allclose([summary["final_ce"], summary["initial_ce"]], [ce, start]), "wrong errors")
    warnings = " ".join(summary["warnings"])
    require(record.finished or "the run stopped" in warnings, "an early stop went unmentioned")
    require(record.attempts.max() == 1 or "is void" in warnings, "a void round went unmentioned")
    return ce / start


def worst_energy(trial: Trial, record: airmean.RunRecord) -> float:
    """Give how far any round's energies are from what the links make of what was sent.

    A still room's true gains are known. There a sender that fell silent for one of its two slots
    would take half of its power away. A moving room is held to the gains that were measured.
    """
    assert record.start is not None
    plan, shape = record.stages[0].plan, (record.rounds_done, len(NODES), -1)
    first = record.start.value_range.to_state(trial.values)
    states = np.concatenate([first[None], record.states.reshape(shape)[:-1]])
    sent_mw = airmean.encode(states).mean(axis=2) * plan.alpha[:, None]
    gain = np.nan_to_num(record.gain)
    if trial.kind.room == "still":
        gain = np.isfinite(record.gain) * trial.bench.air.gain
    heard_mw = record.energy_mw.reshape(*shape, 2).mean(axis=2) - record.noise_mw[..., None]
    return float(np.abs(heard_mw / (gain @ sent_mw) - 1).max())


def verify(trial: Trial, rounds: int) -> str:
    """Check a finished run, and describe it."""
    record = airmean.load_record(trial.out)
    require(trial.rounds_done() == rounds, "rounds are missing")
    require(not trial.bench.transmitting(), "a radio outlived the run")
    difference = airmean.replay(trial.out, rule=trial.kind.rule).max_difference
    require(difference <= 1e-9, f"replay differs by {difference:g}")
    share, worst = check_verdict(trial), worst_energy(trial, record)
    require(share < 0.05, f"the run ended at {share:.1%} of its starting error")
    require(worst < 0.1, f"a recorded energy is {worst:.0%} from what was sent")
    room, weights, size, rule = trial.kind
    return (
        f"{rule.rpartition(':')[2]}, size {size}, {room}, {weights}: {rounds} rounds, "
        f"{record.attempts.sum() - rounds} repeated; ends at {share:.2%} of the starting error; "
        f"energies within {worst:.1%}"
    )


def soak(folder: Path, *, faults: int, rounds: int, seed: int, plutos: bool) -> Counter[str]:
    """Finish one run after another until so many faults have been survived."""
    rng, survived = random.Random(seed), Counter[str]()
    network = Network.from_db(np.random.default_rng(seed).uniform(-60, -55, (4, 4)), NODES)
    serve = PlutoServer if plutos else LoopbackServer
    kinds = itertools.islice(itertools.cycle(KINDS), seed % len(KINDS), None)
    deck: list[int] = []
    while survived.total() < faults:
        kind = next(kinds)
        # Exact attenuators and no warming, so that a still room's true gains are known.
        exact = {"step_error_db": 0, "gain_drift_db": 0}
        if kind.size == 1:  # A notch that crosses its two bands would pass for a faulty energy.
            exact["delay_spread_ns"] = 0
        air = airmean.load_experiment(room=kind.room, noise_dbm=-110, seed=seed, air=exact)
        with (
            serve(make_air(air, network, NODES)) as bench,
            socket.socket() as placeholder,  # Keeps the port ours while no controller has it.
        ):
            placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
            placeholder.bind(("127.0.0.1", 0))
            place = folder / f"seed_{seed}_after_{survived.total()}_faults"
            trial = Trial(place, kind, bench, placeholder.getsockname()[1], rng)
            try:
                trial.begin(rounds)
                while trial.moves_on():
                    if survived.total() < faults and len(trial.seen) < rounds - 10:
                        deck = deck or rng.sample(range(size := len(trial.faults())), size)
                        fault = trial.faults()[deck.pop()]
                        fault()
                        survived[fault.__name__.replace("_", " ")] += 1
                report = verify(trial, rounds)
            finally:
                trial.kill(*trial.processes)
            print(f"seed {seed}, {survived.total()} faults so far. {report}", flush=True)
    return survived


def main() -> None:
    """Run the soak, and exit with status 1 at the first thing that is wrong."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200, help="how many (default: 200)")
    parser.add_argument("--rounds", type=int, default=200, help="of each run (default: 200)")
    parser.add_argument("--jobs", type=int, default=1, help="soaks side by side, each with a seed")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-libiio", action="store_true", help="use the plain software air")
    parser.add_argument("--out", type=Path, help="keep the logs and records in this folder")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(given.jobs) as pool:
        shares = [
            pool.submit(
                soak,
                (given.out or Path(scratch)).absolute(),
                faults=len(range(job, given.faults, given.jobs)),
                rounds=given.rounds,
                seed=given.seed + job,
                plutos=not given.no_libiio,
            )
            for job in range(given.jobs)
        ]
        survived = sum((share.result() for share in shares), Counter[str]())
    kinds = ", ".join(f"{count} {kind}" for kind, count in survived.most_common())
    print(f"Survived {survived.total()} faults: {kinds}")
    print("There was no hang, no lost round, and no transmitter left on.")


if __name__ == "__main__":
    main()
