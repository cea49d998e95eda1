"""One node of a run on several hosts, and the keys that admit it."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from airmean.core.choices import MAX_SIZE
from airmean.core.rule import Rule
from airmean.errors import InputError
from airmean.experiment.results import NodeResult
from airmean.experiment.stage import Value, to_value
from airmean.protocol.curve import ANY_NAME, load_node_keys, write_keys
from airmean.protocol.sockets import check_address
from airmean.protocol.wire import LARGEST, MAX_TEXT, StationSettings
from airmean.rules.loading import load_rule
from airmean.sdr.drivers import check_radios
from airmean.sdr.radio import Radio
from airmean.station.connection import Connection
from airmean.station.sensor import Sensor, as_numbers
from airmean.station.service import Node
from airmean.station.station import Estimate, Station
from airmean.system.follow import Follower
from airmean.system.signals import interruptible

logger = logging.getLogger(__name__)


class _DefaultRule(str):
    """A rule's name that the user did not give, which ``track`` replaces if readings change."""

    __slots__ = ()


DEFAULT_RULE = _DefaultRule("mean")


def node(
    name: str,
    *,
    controller: str,
    radio: str,
    value: float | Sequence[float] | str | Callable[[], ArrayLike | None] | None = None,
    rule: str | Rule = DEFAULT_RULE,
    set: Mapping[str, Any] | None = None,
    driver: str | type[Radio] = "pluto",
    keys: Path | str | None = None,
    insecure: bool = False,
    max_power_mw: float | None = None,
    band_hz: tuple[float, float] | None = None,
    wait_s: float = 3600.0,
    iq_dir: Path | str = "runs",
    on_estimate: Callable[[dict[str, Any]], object] | None = None,
) -> NodeResult:
    """Serve one run as the node ``name``, and return when its controller says stop.

    Args:
        name: One of the names that the controller expects.
        controller: ``tcp://HOST:PORT``, where the controller listens or will.
        radio: The URI of this node's radio. It is opened only once the node is admitted.
        value: This node's own number or vector. By default the controller supplies one. For
            readings that change, give ``"-"`` for the lines of stdin, or a function. That is
            called in each round, on a thread of its own, and may give None if nothing is new.
        rule: What it runs, which must be the run's rule. By default ``mean``, or ``track`` for
            readings that change. It runs on the thread that calls this function.
        set: The arguments of the rule's class.
        driver: The radio's ``Radio`` class, or its name as ``FILE.py:CLASS`` or ``MODULE:CLASS``.
        keys: The node's key file, or the folder that holds it.
        insecure: Allow a controller beyond this machine without keys.
        max_power_mw: The most that this node sends, whatever it is told.
        band_hz: The lowest and highest frequency on which it sends, whatever it is told.
        wait_s: How long it waits for a controller, at the start and after losing one.
        iq_dir: If the run records IQ, this node's captures go in a new folder here.
        on_estimate: Called after each round with a dict of ``round`` and ``estimate``. It has a
            thread of its own, so a slow one holds up no round.

    Returns:
        The rounds done, and the node's last estimate.

    Example:
        >>> airmean.node("a", controller="tcp://127.0.0.1:5557", radio="usb:1.4.5", value=np.nan)
        Traceback (most recent call last):
        airmean.errors.InputError: --value is nan; give a finite number, or up to 8,192 of them
    """
    _check(name, max_power_mw, band_hz, wait_s)
    constant, sensor = _source(value)
    address = check_address(controller, listening=False, keyed=keys is not None, insecure=insecure)
    own_keys = None if keys is None else load_node_keys(Path(keys).expanduser(), name)
    check_radios({name: radio}, driver)
    settings = StationSettings(
        name=name,
        uri=radio,
        value=constant,
        max_power_mw=None if max_power_mw is None else float(max_power_mw),
        band_hz=None if band_hz is None else (float(band_hz[0]), float(band_hz[1])),
        iq_folder=str(Path(iq_dir).expanduser() / "iq_{run}" / "{repeat}"),
    )
    loaded = load_rule("track" if sensor and rule is DEFAULT_RULE else rule, set)
    with interruptible(holds_radio=True), ExitStack() as stack:
        hand_on = on_estimate and stack.enter_context(Follower(_reader(on_estimate))).put
        station = Station(settings, loaded, driver=driver, sensor=sensor, on_estimate=hand_on)
        if sensor is not None:
            stack.enter_context(sensor).await_first(wait_s)
        connection = Connection(address, name, own_keys, rule=station.rule, wait_s=wait_s)
        return Node(connection, station).serve()


def _check(
    name: str, max_power_mw: float | None, band_hz: tuple[float, float] | None, wait_s: float
) -> None:
    if not 0 < len(name) <= MAX_TEXT or name.encode(errors="replace").decode() != name:
        raise InputError(f"--name is {name!r:.80}; give the name that the controller expects")
    for flag, number in ("--max-power-mw", max_power_mw), ("--wait-s", wait_s):
        if number is not None and not 0 < number < LARGEST:
            raise InputError(f"{flag} is {number:g}; give a finite number above 0")
    if band_hz is not None and not 0 <= band_hz[0] < band_hz[1] < math.inf:
        raise InputError(f"--band-hz is {band_hz[0]:g} {band_hz[1]:g}; give the lower edge first")


def _source(value: Any) -> tuple[Value | None, Sensor | None]:
    """Give the constant that a node holds, or its sensor, or neither."""
    if value is None:
        return None, None
    if callable(value):
        return None, Sensor(value)
    if isinstance(value, str) and value == "-":
        return None, Sensor()
    if (numbers := as_numbers(value)) is None:
        raise InputError(
            f"--value is {value!s:.80}; give a finite number, or up to {MAX_SIZE:,} of them"
        )
    return to_value(numbers), None


def _reader(on_estimate: Callable[[dict[str, Any]], object]) -> Callable[[Estimate], None]:
    has_warned = False

    def read(estimate: Estimate) -> None:
        nonlocal has_warned
        if estimate.value is None and not has_warned:
            has_warned = True
            logger.warning("this node's estimates have no units; give the controller --range")
        on_estimate({"round": estimate.round, "estimate": estimate.for_user})

    return read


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
