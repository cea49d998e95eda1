"""The process of a node that a controller starts for itself.

Its instructions come on stdin, so its keys show in no process list. When stdin closes, the
controller is gone, however it went, and the node follows.
"""

import logging
import os
import sys
import threading

import msgspec

from airmean.errors import AirmeanError
from airmean.node.connection import Connection
from airmean.node.service import Node
from airmean.node.station import Station
from airmean.protocol.curve import NodeKeys
from airmean.protocol.station_settings import StationSettings
from airmean.system.signals import interruptible


class Instructions(msgspec.Struct, frozen=True):
    """All that a local node needs to start."""

    address: str
    keys: NodeKeys
    station: StationSettings


def main() -> None:
    """Serve one run, and exit."""
    logging.disable()  # The controller reports every failure, under the node's name.
    line = sys.stdin.buffer.readline()
    if not line:
        return
    given = msgspec.json.decode(line, type=Instructions)
    connection = Connection(given.address, given.station.name, given.keys, wait_s=float("inf"))
    node = Node(connection, Station(given.station))

    def follow_controller() -> None:
        os.read(sys.stdin.fileno(), 1)
        node.leave()

    threading.Thread(target=follow_controller, daemon=True).start()
    try:
        with interruptible():
            node.serve()
    except (AirmeanError, KeyboardInterrupt):
        os._exit(1)
    os._exit(0)  # Tearing down fifty interpreters would take seconds, and the radio is closed.
