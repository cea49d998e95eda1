"""Torment real controller and node processes with seeded faults, and check that nothing is lost.

Everything runs on 127.0.0.1, on virtual Plutos. The runs go through KINDS in order. After each
fault the run must move on, and no recorded round may change. A finished run must replay exactly,
converge and leave no transmitter on. Its energies must be what the air makes of the states that
were sent, and its verdict what its last values earn. Between runs comes one of ENDINGS.

Each command is forked from a process that has already imported airmean, since a fresh interpreter
would cost more than the fault that it recovers from.
"""

import argparse
import itertools
import json
import math
import multiprocessing
import os
import random
import signal
import socket
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

import airmean
from airmean.cli.app import main as airmean_main
from airmean.core.network import Network
from airmean.emulator.air.server import LoopbackServer
from airmean.emulator.pluto.server import PlutoServer
from airmean.emulator.server import Fault, RadioServer
from airmean.emulator.settings import Radiated
from airmean.files.inputs import write_values
from airmean.files.record.tables import reading
from airmean.scenario.bench import make_air

NODES = ("a", "b", "c", "d")
CONTROLLER = "controller"
HANG_S, START_S = 120.0, 600.0  # The second allows for a sounding on a crowded machine.
POLL_S = 0.1
SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
SWING, SWING_STEPS = 2.0, 3000  # Readings swing by so much, in so many rounds or seconds of a log.
SETTLING_ROUNDS = 30  # The last of a run, which no fault may disturb.
EXPERIMENT = """
carrier_hz = 915e6
wait_s = 120
range = [0, 40]
[signal]
samples = 1024
settle_samples = 128
"""
PRELOADED = [
    *("airmean.cli.app", "airmean.api.node", "airmean.api.run", "airmean.api.selftest"),
    *("airmean.emulator.pluto.server", "airmean.views.live", "airmean.views.report"),
    *("airmean.planning.schemes", "airmean.planning.tuned", "airmean.sim.predict", "adi"),
]
FORKS = multiprocessing.get_context("forkserver")


class Kind(NamedTuple):
    """What one run does. With ``forever``, nodes may also leave it and come back."""

    room: str
    weights: str
    size: int = 1
    rule: str = "mean"
    source: Literal["values", "series", "sensors"] = "values"
    forever: bool = False


MOMENTUM = f"{Path(__file__).resolve().parents[1] / 'examples' / 'momentum.py'}:Momentum"
KINDS = (
    Kind("people", "live", size=3, rule="track", source="sensors"),
    Kind("people", "live", size=16, rule=MOMENTUM),
    Kind("still", "sounded"),
    Kind("people", "live", rule="track", source="series"),
    Kind("people", "live"),
    Kind("still", "live", rule=MOMENTUM),
    Kind("still", "live", rule="track", source="sensors", forever=True),
    Kind("people", "live", size=200),
)


def require(condition: object, complaint: str) -> None:
    """End the soak unless a condition holds."""
    if not condition:
        print(f"FAILED: {complaint}", flush=True)  # At once, though other jobs go on.
        raise SystemExit(1)


def await_that(condition: Callable[[], object], complaint: str, wait_s: float = HANG_S) -> None:
    """End the soak unless a condition comes to hold."""
    deadline = time.monotonic() + wait_s
    while not condition():
        require(time.monotonic() < deadline, complaint)
        time.sleep(POLL_S)


def be_command(folder: Path, who: str, arguments: list[str]) -> None:
    """Be the ``airmean`` command, as a shell would start it with its streams redirected."""
    os.chdir(folder)
    for descriptor, suffix in (1, "out"), (2, "log"):
        os.dup2(
            os.open(f"{who}.{suffix}", os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644), descriptor
        )
    if (sensor := Path(f"{who}.fifo")).exists():
        sys.stdin = sensor.open()
    for number in SIGNALS:  # A soak in the background may have been told to ignore some.
        signal.signal(number, signal.SIG_DFL)
    sys.argv[1:] = arguments
    airmean_main()


class Lab:
    """A bench, and the commands that run around it.

    Attributes:
        emitting: The kind of what each radio last put out, by the bench's log of emissions.
    """

    def __init__(self, folder: Path, rng: random.Random) -> None:
        self.folder, self.rng, self.out = folder, rng, folder / "run"
        self.bench: RadioServer
        self.emitting: dict[str, str] = {}
        self.processes: dict[str, BaseProcess] = {}
        folder.mkdir(parents=True)
        (folder / "soak.toml").write_text(EXPERIMENT)

    def log_emission(self, entry: Radiated) -> None:
        """Note an entry of the bench's log."""
        self.emitting[entry.node] = entry.kind

    def start(self, who: str, *arguments: object) -> None:
        """Start a command."""
        words = list(map(str, arguments))
        self.processes[who] = FORKS.Process(target=be_command, args=(self.folder, who, words))
        self.processes[who].start()

    def signal(self, who: str, number: int) -> None:
        """Send a command a signal, unless it has ended."""
        if (process := self.processes[who]).pid and process.is_alive():
            with suppress(ProcessLookupError):
                os.kill(process.pid, number)

    def status(self, who: str) -> int:
        """Wait for a command to end, and give its exit status."""
        self.processes[who].join(HANG_S)
        status = self.processes[who].exitcode
        require(status is not None, f"{who} hangs in {self.folder}")
        return status or 0

    def kill(self, *names: str) -> None:
        """Kill commands, whether or not they have ended."""
        for who in names:
            self.signal(who, signal.SIGKILL)
            self.status(who)
            self.processes.pop(who).close()

    def require_silent(self, *names: str, after: str) -> None:
        """Hold these radios to sending no waveform, and virtual Plutos to no carrier either."""
        is_safe = getattr(self.bench, "is_safe", lambda _: True)
        on = [name for name in names if name in self.bench.transmitting() or not is_safe(name)]
        require(not on, f"the radios {on} were left on after {after}, in {self.folder}")


@contextmanager
def open_lab(folder: Path, kind: Kind, rng: random.Random, *, plutos: bool) -> Iterator[Lab]:
    """Serve a bench, and on the way out kill whatever still runs around it."""
    lab, seed = Lab(folder, rng), rng.randrange(2**31)
    network = Network.from_db(np.random.default_rng(seed).uniform(-60, -55, (4, 4)), NODES)
    # Exact attenuators and no warming, so that a still room's true gains are known.
    exact = {"step_error_db": 0, "gain_drift_db": 0}
    if kind.size == 1:  # A notch that crosses its two bands would pass for a faulty energy.
        exact["delay_spread_ns"] = 0
    experiment = airmean.load_experiment(room=kind.room, noise_dbm=-110, seed=seed, air=exact)
    serve = partial(PlutoServer, on_emission=lab.log_emission) if plutos else LoopbackServer
    with serve(make_air(experiment, network, NODES)) as lab.bench:
        try:
            yield lab
        finally:
            lab.kill(*lab.processes)


class Trial:
    """One run, and the things that can be done to it."""

    def __init__(self, lab: Lab, kind: Kind, rounds: int, stack: ExitStack) -> None:
        self.lab, self.kind, self.rounds, self.rng = lab, kind, rounds, lab.rng
        self.seen: list[tuple[int, str, bytes]] = []
        self.values = np.array([[self.rng.uniform(5, 35) for _ in range(kind.size)] for _ in NODES])
        self.sensors: dict[str, int] = {}
        placeholder = stack.enter_context(socket.socket())  # Keeps the port ours at all times.
        placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
        placeholder.bind(("127.0.0.1", 0))
        self.port = placeholder.getsockname()[1]
        airmean.make_keys(lab.folder / "keys", NODES)
        airmean.make_keys(lab.folder / "wrong")
        if kind.source == "sensors":
            for name in NODES:
                os.mkfifo(path := lab.folder / f"{name}.fifo")
                self.sensors[name] = os.open(path, os.O_RDWR | os.O_NONBLOCK)
                stack.callback(os.close, self.sensors[name])

    def readings_at(self, step: int) -> np.ndarray:
        """Give (nodes, size) the readings of a run that tracks."""
        phases = np.arange(len(NODES))[:, None] + 2 * math.pi * step / SWING_STEPS
        return self.values + SWING * np.sin(phases)

    def begin(self) -> None:
        """Start the controller and every node."""
        kind, folder = self.kind, self.lab.folder
        flags: list[object] = ["--rounds", self.rounds]
        if kind.forever:
            flags = ["--forever", "--on-loss", "continue", "--wait-s", 10]
        if kind.source == "values":
            write_values(NODES, self.values.squeeze(), folder / "values.csv")
            flags += "--values", "values.csv"
        if kind.source == "series":
            rows = [[time_s, *self.readings_at(time_s)[:, 0]] for time_s in range(3600)]
            heading = ",".join(["time_s", *NODES])
            np.savetxt(folder / "series.csv", rows, "%.4f", ",", header=heading, comments="")
            flags += "--series", "series.csv"
        self.start_nodes(*NODES)
        self.lab.start(
            CONTROLLER,
            *("run", "soak.toml", "--listen", f"tcp://127.0.0.1:{self.port}", "--keys", "keys"),
            *("--expect", ",".join(NODES), "--weights", kind.weights, "--rule", kind.rule),
            *(*flags, "--out", self.lab.out),
        )

    def start_nodes(self, *names: str, who: str | None = None, keys: str = "keys") -> None:
        """Start nodes, each of which prints its estimates."""
        for name in names:
            self.lab.start(
                who or name,
                *("node", "--name", name, "--controller", f"tcp://127.0.0.1:{self.port}"),
                *("--radio", self.lab.bench.uris[name], "--keys", keys, "--rule", self.kind.rule),
                *("--follow", *(("--value", "-") if self.sensors and not who else ())),
            )

    def tell_sensor(self, name: str, line: str) -> None:
        """Write a line to a node's stdin, unless that is full."""
        with suppress(BlockingIOError):
            os.write(self.sensors[name], f"{line}\n".encode())

    def rounds_done(self) -> int:
        """Feed the sensors, and read the rounds that the record has gained."""
        now = self.readings_at(len(self.seen))
        for name, numbers in zip(self.sensors, now.tolist(), strict=False):
            self.tell_sensor(name, " ".join(map(str, numbers)))
        if not (self.lab.out / "record.sqlite").exists():
            return 0
        self.seen += self.rows_after(len(self.seen))
        return len(self.seen)

    def rows_after(self, number: int) -> list[tuple[int, str, bytes]]:
        """Give the states that the record holds for the rounds after this one."""
        query = "SELECT round, state, memory FROM rounds WHERE round > ? ORDER BY round"
        with reading(self.lab.out / "record.sqlite") as db:
            return db.execute(query, [number]).fetchall()

    def moves_on(self) -> bool:
        """Wait for a few more rounds. Give False if the run finishes instead."""
        goal, controller = (
            self.rounds_done() + self.rng.randint(1, 2),
            self.lab.processes[CONTROLLER],
        )
        await_that(
            lambda: self.rounds_done() >= goal or not controller.is_alive(),
            f"the run in {self.lab.folder} hangs",
            HANG_S if self.seen else START_S,
        )
        require(self.rows_after(0)[: len(self.seen)] == self.seen, "a recorded round changed")
        if self.kind.forever and controller.is_alive():
            await_that(self.all_take_part, f"a node was not let back in, in {self.lab.folder}")
            if len(self.seen) >= self.rounds and self.all_take_part(SETTLING_ROUNDS):
                self.lab.signal(CONTROLLER, signal.SIGINT)
                self.lab.status(CONTROLLER)
        status = controller.exitcode
        require(not status, f"the controller ended with status {status} in {self.lab.folder}")
        return status is None

    def all_take_part(self, rounds: int = 1) -> bool:
        """Tell whether every node was in so many of the last rounds."""
        self.rounds_done()
        return all(np.size(json.loads(row[1])) == self.values.size for row in self.seen[-rounds:])

    def kill_node(self) -> None:
        """Kill a node, see its waveform logged as off, and start it again."""
        self.lab.kill(name := self.rng.choice(NODES))
        await_that(lambda: self.lab.emitting.get(name) != "waveform", "a waveform is logged as on")
        self.start_nodes(name)

    def signal_node(self) -> None:
        """End a node with a signal that it can catch, and start it again."""
        self.lab.signal(name := self.rng.choice(NODES), number := self.rng.choice(SIGNALS))
        self.lab.status(name)
        self.lab.require_silent(name, after=number.name)
        self.lab.kill(name)
        self.start_nodes(name)

    def leave_and_return(self) -> None:
        """Keep a node away until the others go on without it."""
        self.lab.kill(name := self.rng.choice(NODES))
        await_that(lambda: not self.all_take_part(), f"the run waits for {name}")
        self.start_nodes(name)

    def freeze(self) -> None:
        """Stop a node or the controller, for less or more than the watchdog allows."""
        self.lab.signal(who := self.rng.choice([*NODES, CONTROLLER]), signal.SIGSTOP)
        time.sleep(self.rng.uniform(0.5, 4))
        self.lab.signal(who, signal.SIGCONT)

    def kill_controller(self) -> None:
        """Kill the controller, and resume the run."""
        self.lab.kill(CONTROLLER)
        self.lab.start(CONTROLLER, "run", "--resume", self.lab.out, "--rule", self.kind.rule)

    def interrupt_controller(self) -> None:
        """Stop the run in good order, and resume it with new nodes."""
        self.lab.signal(CONTROLLER, self.rng.choice(SIGNALS))
        self.lab.status(CONTROLLER)
        self.lab.require_silent(*NODES, after="a stop")
        check_verdict(self)
        self.lab.kill(*NODES)
        self.kill_controller()
        self.start_nodes(*NODES)

    def break_radio(self) -> None:
        """Make one of a radio's next calls fail, hang or lose its connection."""
        fault = Fault(
            self.rng.choice(["refuse", "drop", "hang"]), on=self.rng.choice(["send", "capture"])
        )
        self.lab.bench.inject(self.rng.choice(NODES), fault)
        await_that(lambda: not fault.times, "a radio is no longer called")

    def spoil_reading(self) -> None:
        """Give a node a line that is no reading, or one far outside the range."""
        lines = "error", "nan", "1 2 3 4 5", " ".join(["1e6"] * self.kind.size)
        self.tell_sensor(self.rng.choice(NODES), self.rng.choice(lines))

    def send_garbage(self) -> None:
        """Send random bytes to the controller's port."""
        garbage = self.rng.randbytes(self.rng.randint(1, 100_000))
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 5) as stranger:
            stranger.sendall(garbage)

    def start_impostor(self) -> None:
        """Start a second node under a name that is taken, with a key that is wrong."""
        self.start_nodes(self.rng.choice(NODES), who="impostor", keys="wrong")
        time.sleep(0.5)
        self.lab.kill("impostor")

    def faults(self) -> Iterator[Callable[[], None]]:
        """Deal the faults that suit this run, the commoner ones more often, shuffled each time."""
        common = self.kill_node, self.signal_node, self.freeze, self.kill_controller
        deck = [*common * 4, *[self.break_radio] * 4, self.send_garbage, self.start_impostor]
        deck += [self.spoil_reading] * 2 * bool(self.sensors)
        deck += [self.leave_and_return] * 2 if self.kind.forever else [self.interrupt_controller]
        while True:
            yield from self.rng.sample(deck, len(deck))


def check_verdict(trial: Trial) -> float:
    """Hold what the run says of itself to its record, and give its error over the spread."""
    record = airmean.load_record(trial.lab.out)
    summary = json.loads((trial.lab.out / "summary.json").read_text())
    held = trial.values if record.readings is None else record.readings[-1]
    mean = np.nanmean(held.reshape(len(NODES), -1), axis=0)
    ce, spread = (
        float(np.sqrt(np.nanmean((values.reshape(len(NODES), -1) - mean) ** 2)))
        for values in (record.values[-1], held)
    )
    require(summary["rounds_done"] == record.rounds_done, "the verdict is for other rounds")
    require(np.isclose(summary["final_ce"], ce), "the final error is wrong")
    tracks = record.readings is not None
    require(tracks or np.isclose(summary["initial_ce"], spread), "the starting error is wrong")
    warnings = " ".join(summary["warnings"])
    require(record.finished or "the run stopped" in warnings, "an early stop went unmentioned")
    require(record.attempts.max() == 1 or "is void" in warnings, "a void round went unmentioned")
    return ce / spread


def worst_energy(trial: Trial, record: airmean.RunRecord) -> float:
    """Give how far any round's energies are from what the links make of what was sent.

    A still room's true gains are known. There a sender that fell silent for one of its two slots
    would take half of its power away. A moving room is held to the gains that were measured. What
    ``track`` sends is not its last state, so it is held to the sum over each pair.
    """
    assert record.start is not None
    shape = record.rounds_done, len(NODES), -1
    alpha_mw = np.zeros(shape[:2])
    for stage, rows, columns in record.spans():
        alpha_mw[rows, columns] = stage.plan.alpha
    gain = np.nan_to_num(record.gain)
    if trial.kind.room == "still":
        gain = np.isfinite(record.gain) * trial.lab.bench.air.gain
    heard_mw = record.energy_mw.reshape(*shape, 2).mean(axis=2) - record.noise_mw[..., None]
    if record.readings is None:
        first = record.start.value_range.to_state(trial.values)
        states = np.concatenate([first[None], record.states.reshape(shape)[:-1]])
        sent_mw = airmean.encode(states).mean(axis=2) * alpha_mw[..., None]
    else:
        heard_mw, sent_mw = heard_mw.sum(axis=2, keepdims=True), alpha_mw[..., None]
    return float(np.nanmax(np.abs(heard_mw / (gain @ sent_mw) - 1)))


def check_streams(trial: Trial, record: airmean.RunRecord) -> None:
    """Hold the readings to their source, and each node's printed estimates to the record."""
    if record.readings is not None:
        swings = record.readings.reshape(-1, *trial.values.shape) - trial.values
        require(np.nanmax(np.abs(swings)) < SWING + 1e-3, "a reading is not its sensor's")
        require(np.nanstd(swings, axis=0).min() > 0, "a node's reading never changed")
    for column, name in enumerate(NODES):
        lines = (trial.lab.folder / f"{name}.out").read_text().splitlines()
        printed = {each["round"]: each["estimate"] for each in map(json.loads, lines)}
        require(len(printed) == len(lines), f"node {name} printed a round twice")
        recorded = record.values[np.array(list(printed)) - 1, column]
        require(np.allclose(list(printed.values()), recorded), f"node {name} printed a void round")


def verify(trial: Trial) -> str:
    """Check a finished run, and describe it."""
    lab, kind = trial.lab, trial.kind
    record, rounds = airmean.load_record(lab.out), trial.rounds_done()
    require(record.finished and rounds == record.rounds_done >= trial.rounds, "rounds are missing")
    lab.require_silent(*NODES, after="the run")
    difference = airmean.replay(lab.out, rule=kind.rule).max_difference
    require(difference <= 1e-9, f"replay differs by {difference:g}")
    check_streams(trial, record)
    error, worst = check_verdict(trial), worst_energy(trial, record)
    require(error < 0.05, f"the run in {lab.folder} ended at {error:.1%} of the values' spread")
    require(worst < 0.1, f"a recorded energy in {lab.folder} is {worst:.0%} from what was sent")
    return (
        f"{kind.rule.rpartition(':')[2]} on {kind.source}, size {kind.size}, {kind.room}, "
        f"{kind.weights}: {rounds} rounds, {record.attempts.sum() - rounds} repeated; ends at "
        f"{error:.2%} of the spread; energies within {worst:.1%}"
    )


def signal_selftest(lab: Lab) -> None:
    """End a selftest with a signal while it sends."""
    lab.start("selftest", "selftest", *map(lab.bench.uris.get, "ab"), "--carrier-hz", 915e6)
    await_that(lab.bench.transmitting, "the selftest sends nothing")
    lab.signal("selftest", number := lab.rng.choice(SIGNALS))
    require(lab.status("selftest") == 130, f"the selftest in {lab.folder} was not interrupted")
    lab.require_silent("a", "b", after=f"{number.name} to the selftest")


def rule_ends_process(lab: Lab) -> None:
    """Run radios attached to the controller, with a rule that ends its node's process."""
    run_fatal_rule(lab, "os._exit(0)")


def rule_hangs_in_compiled_code(lab: Lab) -> None:
    """Do the same with a rule that never lets go of the interpreter's lock."""
    run_fatal_rule(lab, "ctypes.PyDLL(None).sleep(1000)")


def run_fatal_rule(lab: Lab, statement: str) -> None:
    """Have node b's rule run a statement in round 2, and require that the run leaves no carrier."""
    (lab.folder / "fatal.py").write_text(
        "import ctypes, os, airmean\n"
        "class Fatal(airmean.Mean):\n"
        "    def update(self, state, heard, node):\n"
        "        if (node.name, node.round) == ('b', 2):\n"
        f"            {statement}\n"
        "        return state\n"
    )
    radios = [f"--radio={name}={lab.bench.uris[name]}" for name in "ab"]
    flags = "--rule", "fatal.py:Fatal", "--scheme", "dpgd", "--wait-s", 3, "--out", lab.out
    lab.start(CONTROLLER, "run", "soak.toml", *radios, *flags)
    require(lab.status(CONTROLLER) == 1, f"the run in {lab.folder} did not fail")
    require(airmean.load_record(lab.out).rounds_done == 1, f"{lab.folder} lost its first round")
    lab.require_silent("a", "b", after=statement)


ENDINGS = signal_selftest, rule_hangs_in_compiled_code, rule_ends_process
"""Faults that end a command for good, and must still leave its radios silent."""


def soak(folder: Path, *, faults: int, rounds: int, seed: int, plutos: bool) -> Counter[str]:
    """Finish one run after another until so many faults have been survived."""
    FORKS.set_forkserver_preload(PRELOADED)
    rng, survived = random.Random(seed), Counter[str]()
    for number in itertools.count(seed):
        kind, stem = KINDS[number % len(KINDS)], f"seed_{seed}_after_{survived.total()}_faults"
        with open_lab(folder / stem, kind, rng, plutos=plutos) as lab, ExitStack() as stack:
            trial = Trial(lab, kind, rounds, stack)
            trial.begin()
            dealt = trial.faults()
            while trial.moves_on():
                if survived.total() < faults and len(trial.seen) < rounds - SETTLING_ROUNDS:
                    (fault := next(dealt))()
                    survived[fault.__name__] += 1
            print(f"seed {seed}, {survived.total()} faults so far. {verify(trial)}", flush=True)
        if plutos and survived.total() < faults:
            with open_lab(folder / f"{stem}_ending", kind, rng, plutos=True) as lab:
                (ending := ENDINGS[number % len(ENDINGS)])(lab)
                survived[ending.__name__] += 1
        if survived.total() >= faults:
            break
    return survived


def main() -> None:
    """Run the soak, and exit with status 1 at the first thing that is wrong."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200, help="how many (default: 200)")
    parser.add_argument("--rounds", type=int, default=300, help="of each run (default: 300)")
    parser.add_argument("--jobs", type=int, default=1, help="soaks side by side, each with a seed")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-libiio", action="store_true", help="use the plain software air")
    parser.add_argument("--out", type=Path, help="keep the logs and records in this folder")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(given.jobs) as pool:
        jobs = [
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
        survived = sum((job.result() for job in jobs), Counter[str]())
    kinds = ", ".join(f"{count} {kind.replace('_', ' ')}" for kind, count in survived.most_common())
    print(f"Survived {survived.total()} faults: {kinds}")
    print("There was no hang, no lost round, and no transmitter left on.")


if __name__ == "__main__":
    main()
