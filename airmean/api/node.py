"""One node of a run on several hosts, and the keys that admit it."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from airmean.core.choices import MAX_SIZE
from airmean.core.rule import Rule
from airmean.errors import InputError
from airmean.experiment.results import NodeResult
from airmean.experiment.stage import Value, to_value
from airmean.protocol.curve import ANY_NAME, load_node_keys, write_keys
from airmean.protocol.sockets import check_address
from airmean.protocol.wire import MAX_TEXT, StationSettings
from airmean.rules.loading import load_rule
from airmean.sdr.pluto.context import load_libraries
from airmean.sdr.uri import AIR_PREFIX, check_uri
from airmean.station.connection import Connection
from airmean.station.service import Node
from airmean.station.station import Station
from airmean.system.signals import interruptible


def node(
    name: str,
    *,
    controller: str,
    radio: str,
    value: float | Sequence[float] | None = None,
    rule: str | Rule = "mean",
    keys: Path | str | None = None,
    insecure: bool = False,
    max_power_mw: float | None = None,
    band_hz: tuple[float, float] | None = None,
    wait_s: float = 3600.0,
    iq_dir: Path | str = "runs",
) -> NodeResult:
    """Serve one run as the node ``name``, and return when its controller says stop.

    Args:
        name: One of the names that the controller expects.
        controller: ``tcp://HOST:PORT``, where the controller listens or will.
        radio: The URI of this node's radio. It is opened only once the node is admitted.
        value: This node's own number or vector. By default the controller supplies one.
        rule: What it runs. The controller refuses a node whose rule is not the run's.
        keys: The node's key file, or the folder that holds it.
        insecure: Allow a controller beyond this machine without keys.
        max_power_mw: The most that this node sends, whatever it is told.
        band_hz: The lowest and highest frequency on which it sends, whatever it is told.
        wait_s: How long it waits for a controller, at the start and after losing one.
        iq_dir: If the run records IQ, this node's captures go in a new folder here.

    Returns:
        The rounds done, and the node's last estimate.

    Example:
        >>> airmean.node("a", controller="tcp://127.0.0.1:5557", radio="usb:1.4.5", value=np.nan)
        Traceback (most recent call last):
        airmean.errors.InputError: --value is nan; give a finite number, or up to 8,192 of them
    """
    if not 0 < len(name) <= MAX_TEXT or name.encode(errors="replace").decode() != name:
        raise InputError(f"--name is {name!r:.80}; give the name that the controller expects")
    for flag, number in ("--max-power-mw", max_power_mw), ("--wait-s", wait_s):
        if number is not None and not 0 < number < 1e300:
            raise InputError(f"{flag} is {number:g}; give a finite number above 0")
    own_value = None if value is None else _checked(value)
    if band_hz is not None and not 0 <= band_hz[0] < band_hz[1] < math.inf:
        raise InputError(f"--band-hz is {band_hz[0]:g} {band_hz[1]:g}; give the lower edge first")
    address = check_address(controller, listening=False, keyed=keys is not None, insecure=insecure)
    own_keys = None if keys is None else load_node_keys(Path(keys).expanduser(), name)
    check_uri(radio)
    if not radio.startswith(AIR_PREFIX):
        load_libraries()
    settings = StationSettings(
        name=name,
        uri=radio,
        value=own_value,
        max_power_mw=None if max_power_mw is None else float(max_power_mw),
        band_hz=band_hz,
        iq_folder=str(Path(iq_dir).expanduser() / "iq_{run}" / "{repeat}"),
    )
    station = Station(settings, load_rule(rule))
    with interruptible():
        connection = Connection(address, name, own_keys, rule=station.rule, wait_s=wait_s)
        return Node(connection, station).serve()


def _checked(value: float | Sequence[float]) -> Value:
    numbers = np.array(value, dtype=float, ndmin=1)
    if numbers.ndim > 1 or not 0 < numbers.size <= MAX_SIZE or not np.all(abs(numbers) < 1e300):
        raise InputError(
            f"--value is {value!s:.80}; give a finite number, or up to {MAX_SIZE:,} of them"
        )
    return to_value(numbers)


def make_keys(folder: Path | str, nodes: Sequence[str] = ()) -> dict[str, Path]:
    """Make a controller's keys and a key for each named node, or add nodes to such a folder.

    Args:
        folder: Where to keep them. Give it to the controller as ``keys``.
        nodes: The nodes' names. With none, one key serves any node, under the name ``*``.

    Returns:
        For each name, the one file that the node needs.

    Example:
        >>> airmean.make_keys("keys", ["a", "b"])["a"].name
        'node-a.key'
    """
    names = [nodes] if isinstance(nodes, str) else nodes
    return write_keys(Path(folder).expanduser(), names or [ANY_NAME])
