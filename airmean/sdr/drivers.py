"""From ``--driver`` and a URI to a guarded radio: finding, checking, opening and silencing."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

from airmean.errors import InputError
from airmean.sdr.guard import OPEN_S, DriverThread, GuardedRadio, limits_of
from airmean.sdr.loopback import LoopbackRadio
from airmean.sdr.pluto.driver import Pluto
from airmean.sdr.radio import Radio, RadioLimits
from airmean.sdr.settings import LOOPBACK_CARRIER_HZ, SignalSettings
from airmean.sdr.uri import AIR_PREFIX
from airmean.system.loading import find_code

DriverChoice = str | type[Radio]
"""``pluto``, a class of the user's, or its name as ``FILE.py:CLASS`` or ``MODULE:CLASS``."""

_Result = TypeVar("_Result")


def find_driver(choice: DriverChoice, uri: str = "") -> type[Radio]:
    """Give the class that drives a URI. Under ``pluto``, the software air has one of its own."""
    if choice == "pluto":
        return LoopbackRadio if uri.startswith(AIR_PREFIX) else Pluto
    driver = find_code(choice, Radio, key="driver", built_in=["pluto"])
    if not isinstance(driver, type):
        raise InputError(
            f"driver is an instance of {type(driver).__name__}; give the class, since airmean "
            "opens each radio itself"
        )
    try:
        inspect.signature(driver).bind(uri, carrier_hz=0.0, sample_rate_hz=0)
    except TypeError as error:
        raise InputError(
            f"driver {driver.__name__} cannot be opened ({error}); give it "
            "__init__(self, uri, *, carrier_hz, sample_rate_hz)"
        ) from None
    declared_limits(driver)
    return driver


def declared_limits(driver: type[Radio]) -> RadioLimits | None:
    """Give the figures on a driver's class. None if they are known only once a radio is open."""
    on_class = getattr(driver, "limits", None)
    return None if on_class is None or hasattr(on_class, "__get__") else limits_of(driver)


def idle_carrier_hz(driver: type[Radio]) -> float:
    """Choose a carrier for a radio that is opened only to listen or to be silenced."""
    limits = declared_limits(driver)
    low_hz, high_hz = (limits and limits.carrier_hz) or (0, math.inf)
    return min(max(LOOPBACK_CARRIER_HZ, low_hz), high_hz)


def check_address(uri: str, driver: DriverChoice = "pluto") -> str:
    """Refuse a URI that its driver does not take, and give a spelling that only that radio has."""
    found = find_driver(driver, uri)
    return _ask(found, "check_address", partial(found.check_address, uri)) or uri


def library_versions(driver: type[Radio]) -> dict[str, str]:
    """Give the versions of the libraries that a driver needs, or refuse one that lacks any."""
    return _ask(
        driver,
        "library_versions",
        lambda: {k: str(v) for k, v in driver.library_versions().items()},
    )


def check_tuning(driver: type[Radio], carrier_hz: float, sample_rate_hz: float) -> None:
    """Refuse a tuning that a driver's class says that none of its radios can take."""
    if limits := declared_limits(driver):
        whose = "a Pluto" if driver in (Pluto, LoopbackRadio) else driver.__name__
        limits.require_tuning(carrier_hz, sample_rate_hz, whose)


def check_radios(
    uris: Mapping[str, str],
    driver: DriverChoice = "pluto",
    *,
    tuning: tuple[float, float] | None = None,
) -> None:
    """Refuse, with nothing opened, a bad driver or URI, one URI twice, or a missing library.

    Args:
        uris: Each node's radio.
        tuning: A carrier and a sample rate that they must take.
    """
    find_driver(driver)
    owners: dict[str, str] = {}
    for name, uri in uris.items():
        try:
            first = owners.setdefault(check_address(uri, driver), name)
        except InputError as error:
            raise InputError(f"node {name}: {error}") from None
        if first != name:
            raise InputError(f"nodes {first} and {name} both use {uri}; give each its own radio")
    for found in {find_driver(driver, uri) for uri in uris.values()}:
        if tuning is not None:
            check_tuning(found, *tuning)
        library_versions(found)


def open_radio(
    uri: str, signal: SignalSettings, carrier_hz: float, driver: DriverChoice = "pluto"
) -> GuardedRadio:
    """Open a radio, tuned and silent. Close it when done."""
    found = find_driver(driver, uri)
    check_address(uri, found)
    check_tuning(found, carrier_hz, signal.sample_rate_hz)
    return GuardedRadio(found, uri, signal, carrier_hz)


def silence_radio(
    uri: str, driver: DriverChoice = "pluto", carrier_hz: float | None = None
) -> None:
    """Make a radio stop transmitting, whoever started it, or raise a ``RadioError``.

    Unless its driver has a way of its own, the radio is opened, silenced and closed.

    Args:
        carrier_hz: Where to tune it, if it must be opened.
    """
    found = find_driver(driver, uri)
    thread = DriverThread(found, uri)
    try:
        if thread.call("silence_address", partial(found.silence_address, uri), OPEN_S):
            return
    finally:
        thread.end()
    radio = open_radio(uri, SignalSettings(), carrier_hz or idle_carrier_hz(found), found)
    try:
        radio.silence(always=True)
    finally:
        radio.close()
    if radio.close_error:
        raise radio.close_error


def _ask(driver: type[Radio], method: str, call: Callable[[], _Result]) -> _Result:
    """Call one of a driver's optional checks, whose every failure is bad input."""
    try:
        return call()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{driver.__name__}.{method} raised {error!r:.200}") from error
