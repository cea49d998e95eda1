"""The process of a node that a controller starts for itself."""

import logging
import sys

import msgspec

from airmean.errors import AirmeanError
from airmean.node.connection import Connection
from airmean.node.service import Node
from airmean.node.station import Station
from airmean.protocol.curve import NodeKeys
from airmean.protocol.station_settings import StationSettings
from airmean.rules.parcel import Parcel, unpack
from airmean.system.children import Lifeline
from airmean.system.signals import interruptible


class Instructions(msgspec.Struct, frozen=True):
    """All that a local node needs to start."""

    address: str
    keys: NodeKeys
    station: StationSettings
    rule: Parcel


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
