"""A node: a connection and a station, on two threads so that neither stalls the other."""

import logging
import sys
import threading
import time

import msgspec

from airmean.errors import AirmeanError, RunError
from airmean.experiment.results import NodeResult
from airmean.protocol import wire
from airmean.protocol.curve import NodeKeys
from airmean.protocol.wire import StationSettings
from airmean.rules.serialized import SerializedRule, unpack
from airmean.station.connection import POLL_S, Connection
from airmean.station.station import Station
from airmean.system.children import Lifeline
from airmean.system.signals import interruptible

_STUCK_S = 0.6  # A silence that has not come by then is tried over a second connection as well.

logger = logging.getLogger(__name__)


class Node:
    """Serves one run.

    A worker thread reads a request, does it and replies, so a barrier crosses no thread. The
    thread in ``serve`` never calls the radio. It takes the signals, and it works the connection
    while the worker is busy, so heartbeats, the watchdog and a stop never wait behind a radio call.
    """

    def __init__(self, connection: Connection, station: Station) -> None:
        self._connection, self._station = connection, station
        self._lock = threading.Lock()
        self._leaving = threading.Event()
        self._lapses_silenced = 0
        self._worker = threading.Thread(target=self._work, name="airmean radio", daemon=True)

    def leave(self) -> None:
        """Make ``serve`` end, from any thread."""
        self._leaving.set()

    def serve(self) -> NodeResult:
        """Work until the controller says stop. The radio is silenced on every way out."""
        try:
            self._worker.start()
            self._supervise()
        finally:
            self._leaving.set()
            self._worker.join(_STUCK_S)
            if self._worker.is_alive():
                self._rescue().join(_STUCK_S)
            with self._lock:
                self._connection.close()
        if self._connection.dropped:
            logger.warning("dropped %d malformed messages", self._connection.dropped)
        ending = self._connection.ending or RunError("the node ended before the run did")
        if isinstance(ending, AirmeanError):
            raise ending
        return self._result(ending)

    def _result(self, stop: wire.Stop) -> NodeResult:
        node_state, is_mean = self._station.node_state, self._station.rule.finds_mean
        if node_state is None or stop.reason is not None:
            return NodeResult(stop.rounds_done, None, stop.reason, is_mean)
        estimate = node_state.estimate_after(stop.rounds_done)
        value = None if estimate is None else estimate.squeeze().tolist()
        return NodeResult(stop.rounds_done, value, None, is_mean, node_state.brief.config.missing)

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
    """All that a local node needs to start."""

    address: str
    keys: NodeKeys
    station: StationSettings
    rule: SerializedRule


def main(lifeline: Lifeline) -> None:
    """Serve one run, or until the controller is gone."""
    logging.disable()  # The controller reports every failure, under the node's name.
    given = msgspec.msgpack.decode(lifeline.instructions, type=Instructions)
    try:
        rule = unpack(given.rule)
    except AirmeanError as error:
        print(f"node {given.station.name}: {error}", file=sys.stderr, flush=True)
        sys.exit(1)
    connection = Connection(given.address, given.station.name, given.keys, wait_s=float("inf"))
    node = Node(connection, Station(given.station, rule))
    lifeline.leave = node.leave
    try:
        with interruptible():
            node.serve()
    except (AirmeanError, KeyboardInterrupt):
        sys.exit(1)
