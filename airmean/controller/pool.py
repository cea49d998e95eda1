"""The nodes of a run as a whole: gathering them, and repeating work until all have done it."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from msgspec.structs import replace

from airmean.controller.hub import ABSENT, TICK_S, Hub
from airmean.controller.journal import Journal
from airmean.controller.local_nodes import LocalNodes
from airmean.core.units import Progress
from airmean.errors import InputError, RuleError, RunError, name_list
from airmean.experiment.keys import Experiment
from airmean.experiment.stage import RadioSource
from airmean.protocol import wire
from airmean.scenario.bench import waveform_for
from airmean.sdr.commands import Command, Report
from airmean.sdr.guard import OPEN_S
from airmean.sdr.radio import Identity, require_distinct
from airmean.sdr.settings import Waveform
from airmean.sdr.sounding.procedure import sound
from airmean.sdr.sounding.result import Sounding
from airmean.sdr.tone_plan import warn_if_licensed

UNFIT = wire.Failed("fault", "an answer that does not fit the question")

MAX_FAILURES = 10
"""A node that spoils one round, or the sounding, this many times is given up."""

_RADIO_CALLS_PER_TASK = 3
_SLACK_S, _SLACK_PER_NODE_S = 2.0, 0.2  # In a barrier, for the network and for shared cores.
_START_S, _START_PER_NODE_S = 20.0, 1.0  # For this machine to start its nodes' processes.
_REOPEN_S = 0.5
_OPENS_AT_START = 3
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 60.0  # Between tries at a node that keeps failing.
_END_WAVEFORMS_S = 0.3  # Short, since Ctrl-C must end a command within 2 s.

_Result = TypeVar("_Result", bound=wire.Result)
_Outcome = TypeVar("_Outcome")


class BarrierError(Exception):
    """Some nodes did not pass a barrier. ``failures`` says why, for each."""

    def __init__(self, failures: dict[str, wire.Failed]) -> None:
        super().__init__(describe(failures))
        self.failures = failures


def raise_for_rule(failures: Mapping[str, wire.Failed]) -> None:
    """End the run if a rule failed. It is pure, so another attempt would fail alike."""
    if failed := [name for name, failure in failures.items() if failure.kind == "rule"]:
        others = f"; it failed at node {name_list(failed[1:])} too" if failed[1:] else ""
        raise RuleError(failures[failed[0]].text + others)


def describe(failures: Mapping[str, wire.Failed]) -> str:
    """Name the failed nodes, those with one cause together."""
    by_cause: dict[str, list[str]] = {}
    for name, failure in failures.items():
        by_cause.setdefault(failure.text, []).append(name)
    return name_list(
        (
            f"node{'s' * (len(names) > 1)} {name_list(names)} ({cause})"
            for cause, names in by_cause.items()
        ),
        most=4,
    )


class NodesLostError(RunError):
    """Some nodes cannot go on. ``failures`` says why, for each."""

    def __init__(self, failures: dict[str, wire.Failed], circumstance: str) -> None:
        super().__init__(f"gave up {circumstance} on {describe(failures)}")
        self.failures = failures


class NodePool:
    """The nodes that take part.

    Attributes:
        nodes: Their names, less any that were dismissed or set aside.
        clipped: How many of each one's captures have clipped.
        gatherings: How often they have been gathered. A gathering makes nodes forget their plan.
        rounds_done: The committed rounds, which a node is told when it is stopped.
        doubtful: Whether a node is then also told that the result is poor.
        while_waiting: Called often during a wait, with what is waited for.
    """

    def __init__(
        self,
        hub: Hub,
        nodes: Sequence[str],
        opening: wire.Open,
        *,
        wait_s: float,
        journal: Journal,
        local: LocalNodes | None,
    ) -> None:
        self.hub, self.nodes, self.journal = hub, tuple(nodes), journal
        self.doubtful = False
        self.clipped: Counter[str] = Counter()
        self.gatherings = self.rounds_done = 0
        self.while_waiting: Callable[[str], None] = lambda _: None
        self._opening, self._wait_s, self._local = opening, wait_s, local
        self._everyone = self.nodes
        self._opened: dict[str, wire.Opened] = {}
        self._away: dict[str, float] = {}  # When each may be tried again.
        self._pauses_s: dict[str, float] = {}
        self._serials: dict[str, str] = {}
        # Long enough for a radio's own timeout to speak first, and for nodes that share a core.
        radio_s = _RADIO_CALLS_PER_TASK * opening.waveform.signal.timeout_s
        self._task_s = radio_s + _SLACK_S + _SLACK_PER_NODE_S * len(nodes)

    @property
    def waveform(self) -> Waveform:
        """What the radios are opened for."""
        return self._opening.waveform

    @property
    def radios(self) -> dict[str, Identity]:
        """Each node's radio."""
        return {name: node.radio for name, node in self.opened.items()}

    @property
    def opened(self) -> dict[str, wire.Opened]:
        """What each node said of itself when it last opened its radio."""
        return {name: self._opened[name] for name in self.nodes}

    @property
    def source(self) -> RadioSource:
        """What the radios are. Data counts as measured only if every one is hardware."""
        sources = {radio.source for radio in self.radios.values()}
        if "loopback" in sources:
            return "loopback"
        return "virtual" if "virtual" in sources else "hardware"

    def ask(
        self, tasks: Mapping[str, wire.Task], expect: type[_Result], *, rule_s: float = 0.0
    ) -> dict[str, _Result]:
        """Run one barrier, and raise ``BarrierError`` unless every named node passes it.

        Args:
            rule_s: How much longer it may take, for a user's rule.
        """
        results = self.hub.ask(tasks, timeout_s=self._task_s + rule_s)
        passed: dict[str, _Result] = {n: r for n, r in results.items() if isinstance(r, expect)}
        if len(passed) < len(tasks):
            failures = {name: _failure(results[name]) for name in tasks if name not in passed}
            raise_for_rule(failures)
            raise BarrierError(failures)
        return passed

    def command(self, commands: Mapping[str, Command]) -> dict[str, Report]:
        """Run one barrier of a sounding."""
        tasks = {name: wire.Sound(command) for name, command in commands.items()}
        return {name: each.report for name, each in self.ask(tasks, wire.Sounded).items()}

    def pin(self, radios: Mapping[str, Identity]) -> None:
        """Accept only these radios from now on, since a sounding holds for no others."""
        self._serials = {name: radio.serial for name, radio in radios.items()}

    def retry(self, work: Callable[[], _Outcome], what: str) -> _Outcome:
        """Do work that is all or nothing, from the top again whenever a node fails in it.

        Raises:
            NodesLostError: If a node stays away, fails for good or fails too often.
        """
        strikes: Counter[str] = Counter()
        while True:
            try:
                return work()
            except BarrierError as error:
                failures = error.failures
            clipped = [name for name, failure in failures.items() if failure.kind == "clipping"]
            self.clipped.update(clipped)
            self.journal.warn(
                "clipping" if clipped else "repeat", f"{what} is void: {describe(failures)}"
            )
            strikes.update(failures.keys())
            if spent := {n: f for n, f in failures.items() if strikes[n] >= MAX_FAILURES}:
                raise NodesLostError(spent, f"after {MAX_FAILURES} attempts at {what}")
            if hopeless := {n: f for n, f in failures.items() if f.kind in ("fatal", "refused")}:
                raise NodesLostError(hopeless, f"in {what}")
            self.gather()

    def gather(self) -> None:
        """Wait until every node is there, with its radio open and silent.

        Raises:
            InputError: If, at the start, a node refuses the settings or two share a radio.
            NodesLostError: If some are still not ready after the stated time.
        """
        first = not self.gatherings
        self.gatherings += 1
        # The time that this machine needs to start its own nodes is not the user's to guess.
        starting = first and self._local is not None
        wait_s = self._wait_s + (_START_S + _START_PER_NODE_S * len(self.nodes) if starting else 0)
        deadline = time.monotonic() + wait_s
        unready = dict.fromkeys(self.nodes, ABSENT)
        announced = {ABSENT} if starting else set()
        retry_at: dict[str, float] = {}
        failed_opens: Counter[str] = Counter()
        while True:
            present = self._muster()
            unready |= {name: self.hub.absence(name) for name in self.nodes if name not in present}
            now = time.monotonic()
            due = [name for name in unready if name in present and retry_at.get(name, 0) < now]
            # Retries go one at a time, in case two nodes spoil each other's set-up of one radio.
            due = [name for name in due if name not in retry_at] or sorted(
                due, key=retry_at.__getitem__
            )[:1]
            self._open(due, unready)
            retry_at |= dict.fromkeys(due, time.monotonic() + _REOPEN_S)
            failed_opens.update(name for name in due if name in unready)
            require_distinct({n: self._opened[n].radio for n in self.nodes if n not in unready})
            if not unready:
                return
            if first:
                _fail_early(unready, failed_opens, attached_here=starting)
            if time.monotonic() > deadline:
                raise NodesLostError(unready, f"after {wait_s:g} s")
            waiting = f"waiting up to {wait_s:g} s for {describe(unready)}"
            if not announced.issuperset(unready.values()):
                announced.update(unready.values())
                self.journal.note("waiting", waiting)
            self.journal.flush()
            self.while_waiting(waiting)
            self.hub.idle(TICK_S)

    def fit(self, experiment: Experiment, pairs: int) -> None:
        """Open the radios for so many pairs of subcarriers, within every node's own band."""
        bands_hz = [node.band_hz for node in self.opened.values() if node.band_hz]
        lows, highs = zip((0.0, math.inf), *bands_hz, strict=True)
        band_hz = (max(lows), min(highs)) if bands_hz else None
        limits = [node.limits for node in self.opened.values()]
        waveform = waveform_for(
            experiment, pairs=pairs, nodes=len(self.nodes), band_hz=band_hz, limits=limits
        )
        if self.source != "loopback":
            warn_if_licensed(waveform)
        if waveform != self.waveform:
            self._opening = replace(self._opening, waveform=waveform)
            self.gather()

    def sound(self, *, alpha_max: float, seed: int, progress: Progress | None) -> Sounding:
        """Sound the links, within every node's own limit on power, and end silent."""
        limits = {n: node.max_power_mw for n, node in self.opened.items() if node.max_power_mw}
        if strict := [name for name, limit_mw in limits.items() if limit_mw < alpha_max]:
            alpha_max = min(limits.values())
            self.journal.note(
                "limit", f"all send at most {alpha_max:g} mW: a limit of node {name_list(strict)}"
            )

        def attempt() -> Sounding:
            sounding = sound(
                self.command,
                self.nodes,
                waveform=self.waveform,
                alpha_max=alpha_max,
                seed=seed,
                progress=progress,
            )
            self.ask(dict.fromkeys(self.nodes, self._opening), wire.Opened)
            return sounding

        return self.retry(attempt, "the sounding")

    def dismiss(self, names: Sequence[str]) -> None:
        """Go on without these nodes."""
        self.nodes = tuple(name for name in self.nodes if name not in names)
        for name in names:
            self.hub.dismiss(name, rounds_done=self.rounds_done)
        if self._local is not None:
            self._local.end(*names)

    def set_aside(self, names: Sequence[str]) -> None:
        """Go on without these nodes until ``readmit`` takes them back."""
        self.nodes = tuple(name for name in self.nodes if name not in names)
        present = self.hub.present()
        for name in names:
            self._away[name] = 0.0
            if name in present:  # Its radio is at fault, and may well fail again.
                self._postpone(name)
            self.hub.drop(name)

    def readmit(self, sounding: Sounding) -> bool:
        """Take back any node that has returned, if it was sounded, and say whether one has."""
        if not self._away:
            return False
        present, before = self.hub.present(), self.nodes
        if self._local is not None:
            self._local.tend(self.hub.address, list(self._away), present)
        for name in present.intersection(self._away, sounding.nodes):
            if self._away[name] > time.monotonic():
                continue
            nodes = tuple(each for each in self._everyone if each in self.nodes or each == name)
            unready = {name: ABSENT}
            if len(sounding.select(nodes).network.groups()) == 1:
                self._open([name], unready)
            if unready:
                self._postpone(name)
            else:
                self.nodes = nodes
                del self._away[name]
                self.journal.note("returned", f"node {name} is back")
        return self.nodes != before

    def next_run(self, name: str, waveform: Waveform | None) -> None:
        """Turn to another run of a set, with the waveform that its record has, if any."""
        self.clipped.clear()
        self.hub.dropped.clear()
        # Any change here opens the radios anew, which only IQ recordings need.
        repeat = name if self._opening.record_iq else ""
        self._opening = replace(self._opening, waveform=waveform or self.waveform, repeat=repeat)

    def end_waveforms(self) -> None:
        """End what the nodes were sending when a round was cut short. They keep their states."""
        tasks = dict.fromkeys(self.nodes, wire.Rest(self.rounds_done + 1))
        self.hub.ask(tasks, timeout_s=_END_WAVEFORMS_S)

    def _postpone(self, name: str) -> None:
        """Wait twice as long each time, since every try at a broken node holds up the others."""
        pause_s = self._pauses_s.get(name, _FIRST_PAUSE_S)
        self._away[name] = time.monotonic() + pause_s
        self._pauses_s[name] = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _muster(self) -> set[str]:
        present = self.hub.present()
        if self._local and (dead := self._local.tend(self.hub.address, self.nodes, present)):
            raise RunError(f"the process of node {name_list(dead)} ends as soon as it starts")
        return present

    def _open(self, names: list[str], unready: dict[str, wire.Failed]) -> None:
        """Open these nodes' radios, and bring ``unready`` up to date."""
        results = self.hub.ask(dict.fromkeys(names, self._opening), timeout_s=self._task_s + OPEN_S)
        for name, result in results.items():
            if not isinstance(result, wire.Opened):
                unready[name] = _failure(result)
            elif (serial := result.radio.serial) != self._serials.get(name, serial):
                cause = f"it has radio {serial}, but was sounded with {self._serials[name]}"
                unready[name] = wire.Failed("refused", cause)
            else:
                self._opened[name] = result
                del unready[name]


def _failure(result: wire.Result) -> wire.Failed:
    return result if isinstance(result, wire.Failed) else UNFIT


def _fail_early(
    unready: dict[str, wire.Failed], failed_opens: Counter[str], *, attached_here: bool
) -> None:
    """At the start, someone is watching and nothing is at stake, so do not wait in vain."""
    if refused := {name: f for name, f in unready.items() if f.kind == "refused"}:
        raise InputError(f"cannot start: {describe(refused)}")
    hopeless = {
        name: failure
        for name, failure in unready.items()
        if failed_opens[name] and (attached_here or failure.kind == "fatal")
    }
    if any(failed_opens[name] >= _OPENS_AT_START for name in hopeless):
        raise NodesLostError(hopeless, "at the start")
