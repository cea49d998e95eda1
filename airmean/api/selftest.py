"""A minute's test of whether two radios behave as airmean assumes."""

import logging
import platform
import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from pathlib import Path

from airmean.errors import InputError
from airmean.files.radio_logs import choose_path, write_selftest
from airmean.sdr import levels
from airmean.sdr.drivers import (
    DriverChoice,
    check_address,
    declared_limits,
    find_driver,
    library_versions,
    open_radio,
)
from airmean.sdr.pluto.context import visit
from airmean.sdr.pluto.driver import Pluto
from airmean.sdr.radio import Identity, Radio, RadioError
from airmean.sdr.selftest.checks import run_checks
from airmean.sdr.selftest.linearity import MOST_BACK_OFF_DB
from airmean.sdr.selftest.link import SIGNAL, Check, Direction, SelfTest
from airmean.sdr.tone_plan import LICENCE_FREE_HZ
from airmean.system.release import RELEASE
from airmean.system.signals import interruptible

logger = logging.getLogger(__name__)

_USUAL_POWER_MW = 0.1
_POWER_RANGE_MW = 1e-6, 1e6
_CARRIER_RANGE_HZ = 1e6, 1e12
_CHANGES_RANGE = 20, 10**6


def selftest(
    first: str,
    second: str,
    *,
    carrier_hz: float,
    max_power_mw: float = _USUAL_POWER_MW,
    changes: int = 1000,
    out: Path | str | None = None,
    on_check: Callable[[Check], None] | None = None,
    driver: DriverChoice = "pluto",
    back_off_db: float = 0.0,
) -> SelfTest:
    """Send test tones each way between two radios, and check what airmean assumes of them.

    It logs what it will transmit before it does. The file is written however the test ends, and
    both radios are left silent.

    Args:
        first: One radio's URI.
        second: The other's.
        carrier_hz: A carrier that you may use. All that is sent lies within 1 MHz of it.
        max_power_mw: The most that a tone may carry. A calibration burst ignores it.
        changes: How many waveforms in a row each radio must send.
        out: A new file for the results, or a folder for it. Default: a dated one, here.
        on_check: Called with each check as it ends.
        driver: Your own ``Radio``, as a class or as ``FILE.py:CLASS``.
        back_off_db: Drive the DACs so much lower, as a run would with the same setting.

    Returns:
        What the file holds. Its ``ok`` tells whether every assumption held.

    Example:
        >>> radios = "usb:1.4.5", "usb:1.5.5"
        >>> airmean.selftest(*radios, carrier_hz=915e6, max_power_mw=50)
        Traceback (most recent call last):
        airmean.errors.InputError: --max-power-mw is 50; give 1e-06 to 0.50625
    """
    drivers = {uri: find_driver(driver, uri) for uri in (first, second)}
    if check_address(first, driver) == check_address(second, driver):
        raise _one_radio(first, second)
    _check_numbers(drivers[first], carrier_hz, max_power_mw, changes, back_off_db)
    libraries = library_versions(drivers[first]) | library_versions(drivers[second])
    path = choose_path(out)
    _announce(carrier_hz, max_power_mw, plutos=Pluto in drivers.values())
    began, clock = datetime.now(UTC), time.monotonic()
    radios: list[Identity] = []
    checks: list[Check] = []
    finished = refused = False
    try:
        steps = _test(drivers, carrier_hz, max_power_mw, back_off_db, changes, radios)
        with interruptible(holds_radio=True), closing(steps):
            for check in steps:
                checks.append(check)
                if on_check:
                    on_check(check)
        finished = True
    except InputError:
        refused = True
        raise
    finally:
        result = SelfTest(
            path=str(path),
            began=began.isoformat(timespec="seconds"),
            seconds=round(time.monotonic() - clock, 1),
            software={
                "airmean": RELEASE,
                "python": platform.python_version(),
                "system": platform.platform(),
                **libraries,
            },
            carrier_hz=carrier_hz,
            max_power_mw=max_power_mw,
            radios=radios,
            checks=checks,
            finished=finished,
            back_off_db=back_off_db,
        )
        if checks or not refused:
            write_selftest(result)
            if not finished:
                logger.info("What was found so far is in %s", path)
    return result


def _test(
    drivers: dict[str, type[Radio]],
    carrier_hz: float,
    max_power_mw: float,
    back_off_db: float,
    changes: int,
    identities: list[Identity],
) -> Generator[Check, None, None]:
    """Open both radios, note what they are in ``identities``, and check each direction."""
    first, second = drivers
    with ExitStack() as stack:
        try:
            # Opening a Pluto sends a burst, so first see that both are there.
            for uri in (uri for uri, driver in drivers.items() if driver is Pluto):
                with visit(uri, "reach it") as context:
                    identities.append(context.identity)
            _require_two(identities)
            radios = [
                stack.enter_context(closing(open_radio(uri, SIGNAL, carrier_hz, driver)))
                for uri, driver in drivers.items()
            ]
        except RadioError as error:
            yield Check("opening", first, second, "problem", str(error))
            return
        identities[:] = [radio.identity for radio in radios]
        _require_two(identities)
        for sender, listener in radios, radios[::-1]:
            direction = Direction(sender, listener, carrier_hz, max_power_mw, back_off_db)
            yield from run_checks(direction, changes)
    for radio in radios:
        if radio.close_error:
            yield Check("closing", first, second, "problem", str(radio.close_error))


def _check_numbers(
    driver: type[Radio], carrier_hz: float, max_power_mw: float, changes: int, back_off_db: float
) -> None:
    carriers_hz, (least_mw, most_mw) = _CARRIER_RANGE_HZ, _POWER_RANGE_MW
    if limits := declared_limits(driver):
        carriers_hz = limits.carrier_hz or carriers_hz
        most_mw = max(limits.max_power_mw, _USUAL_POWER_MW)  # A weaker radio sends what it can.
    for flag, number, (low, high) in (
        ("--carrier-hz", carrier_hz, carriers_hz),
        ("--max-power-mw", max_power_mw, (least_mw, most_mw)),
        ("--changes", changes, _CHANGES_RANGE),
        ("--back-off-db", back_off_db, (0, MOST_BACK_OFF_DB)),
    ):
        if not low <= number <= high:
            raise InputError(f"{flag} is {number:g}; give {low:g} to {high:g}")


def _require_two(identities: list[Identity]) -> None:
    if len(identities) == 2 and identities[0].serial == identities[1].serial != "":
        raise _one_radio(identities[0].uri, identities[1].uri)


def _one_radio(first: str, second: str) -> InputError:
    return InputError(f"{first} and {second} are one radio; the test needs two")


def _announce(carrier_hz: float, max_power_mw: float, *, plutos: bool) -> None:
    low_hz, high_hz = (carrier_hz + side * SIGNAL.sample_rate_hz / 2 for side in (-1, 1))
    burst = f"one calibration burst of about {levels.CHIP_FULL_SCALE_MW:g} mW, and then "
    (bottom_hz, _), (_, top_hz) = SIGNAL.bands_hz
    logger.info(
        "This transmits for a minute or two, between %g and %g MHz. Each radio sends %stones of at "
        "most %g mW, %.0f to %.0f kHz above the carrier.",
        *(low_hz / 1e6, high_hz / 1e6, burst if plutos else "", max_power_mw),
        *(bottom_hz / 1e3, top_hz / 1e3),
    )
    if not any(low <= low_hz and high_hz <= high for low, high in LICENCE_FREE_HZ):
        logger.warning(
            "that is not within a licence-free band; go on only with a licence, or through cables"
        )
