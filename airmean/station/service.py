"""A node: a connection and a station, on threads of their own so that neither stalls the other."""

import logging
import math
import os
import sys
import threading
import time
from contextlib import suppress

import msgspec

from airmean.errors import AirmeanError, RunError
from airmean.experiment.results import NodeResult
from airmean.protocol import wire
from airmean.protocol.curve import NodeKeys
from airmean.protocol.wire import StationSettings
from airmean.rules.serialized import SerializedRule, unpack
from airmean.station.connection import POLL_S, Connection
from airmean.station.rule_runner import Abandoned
from airmean.station.station import Station
from airmean.system.children import Lifeline
from airmean.system.process import is_command
from airmean.system.signals import interruptible

LEFT_SILENT = 64
"""The exit status by which a local node vouches for its radio. A rule may end it with 0 or 1."""

_STUCK_S = 0.6  # How long a thread may take to do as asked, before another steps in.

logger = logging.getLogger(__name__)


class Node:
    """Serves one run, or one set of repeats.

    A worker thread reads a request, does it and replies. A supervisor works the connection while
    the worker is busy, so heartbeats, the watchdog and a stop never wait behind a radio call. The
    thread in ``serve`` takes the signals, and runs a user's rule.
    """

    def __init__(self, connection: Connection, station: Station) -> None:
        self._connection, self._station = connection, station
        self._lock = threading.Lock()
        self._leaving, self._has_left = threading.Event(), threading.Event()
        self._rule_has_returned = threading.Event()
        self._lapses_silenced = 0
        self._worker = threading.Thread(target=self._work, name="airmean radio", daemon=True)

    def leave(self) -> None:
        """Make ``serve`` end, from any thread."""
        self._leaving.set()

    def serve(self) -> NodeResult:
        """Work until the controller says stop. The radio is silenced on every way out."""
        supervisor = threading.Thread(target=self._run, name="airmean node", daemon=True)
        try:
            supervisor.start()
            self._station.rule_thread.serve()
        finally:
            self._rule_has_returned.set()
            self._leaving.set()
            if supervisor.ident is not None:
                self._has_left.wait()
        if self._connection.dropped:
            logger.warning("dropped %d malformed messages", self._connection.dropped)
        ending = self._connection.ending or RunError("the node ended before the run did")
        if isinstance(ending, AirmeanError):
            raise ending
        return self._result(ending)

    def _result(self, stop: wire.Stop) -> NodeResult:
        station, is_mean = self._station, self._station.rule.finds_mean
        station.commit(stop.rounds_done)
        last = station.estimate
        if last is None or last.round != stop.rounds_done or stop.reason is not None:
            return NodeResult(stop.rounds_done, None, stop.reason, is_mean)
        value = last.for_user
        return NodeResult(stop.rounds_done, value, None, is_mean, station.missing, stop.doubtful)

    def _run(self) -> None:
        try:
            self._worker.start()
            self._supervise()
        finally:
            try:
                self._shut_down()
            finally:
                self._has_left.set()
        if not self._rule_has_returned.wait(_STUCK_S) and self._station.rule_thread.is_in_call:
            logger.error("the run is over, and the rule still hangs in compiled code")
            if is_command():  # A user's program waits for that code, with the radio silent.
                os._exit(1)

    def _shut_down(self) -> None:
        self._leaving.set()
        self._station.rule_thread.close()
        self._worker.join(_STUCK_S)
        if self._worker.is_alive():
            self._rescue().join(_STUCK_S)
        with self._lock:
            self._connection.close()

    def _supervise(self) -> None:
        connection, rescued, silent_at = self._connection, 0, time.monotonic()
        while connection.ending is None and not self._leaving.wait(POLL_S):
            if self._lock.acquire(blocking=False):
                try:
                    connection.attend()
                finally:
                    self._lock.release()
            if connection.lapses in (self._lapses_silenced, rescued):
                silent_at = time.monotonic()
            elif time.monotonic() - silent_at > _STUCK_S:
                rescued = connection.lapses
                self._rescue()

    def _rescue(self) -> threading.Thread:
        thread = threading.Thread(target=self._station.silence_from_outside, daemon=True)
        thread.start()
        return thread

    def _work(self) -> None:
        connection = self._connection
        try:
            while connection.ending is None:
                with self._lock:
                    if self._leaving.is_set():
                        return
                    connection.pump(
                        wait=not connection.has_request
                        and connection.lapses == self._lapses_silenced
                    )
                    request, lapses = connection.take(), connection.lapses
                if lapses != self._lapses_silenced:
                    self._station.close()
                    self._lapses_silenced = lapses
                if request is not None and connection.ending is None:
                    self._answer(request)
        except Abandoned:
            pass  # The node is leaving in the middle of a call of its rule.
        finally:
            self._leaving.set()
            self._station.close()

    def _answer(self, request: wire.Request) -> None:
        result = self._station.perform(request)
        with self._lock:
            if self._leaving.is_set():
                return
            self._connection.answer(request, result)
        self._station.work_ahead()


class Instructions(msgspec.Struct, frozen=True):
    """All that a local node needs to start. With no ``driver``, it uses the built-in one."""

    address: str
    keys: NodeKeys
    station: StationSettings
    rule: SerializedRule
    driver: SerializedRule | None


def main(lifeline: Lifeline) -> None:
    """Be a local node until the controller says stop, or is gone."""
    logging.disable()  # The controller reports every failure, under the node's name.
    given = msgspec.msgpack.decode(lifeline.instructions, type=Instructions)
    try:
        driver = "pluto" if given.driver is None else unpack(given.driver)
        station = Station(given.station, unpack(given.rule), driver=driver)
    except AirmeanError as error:
        print(f"node {given.station.name}: {error}", file=sys.stderr, flush=True)
        sys.exit(1)
    connection = Connection(given.address, given.station.name, given.keys, wait_s=math.inf)
    node = Node(connection, station)
    lifeline.leave = node.leave
    with suppress(AirmeanError, KeyboardInterrupt), interruptible(holds_radio=True):
        node.serve()
    sys.exit(LEFT_SILENT if station.is_silent else 1)
