"""A minute's test of whether two Plutos behave as airmean assumes."""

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
from airmean.sdr.pluto.context import load_libraries, visit
from airmean.sdr.pluto.driver import PlutoRadio
from airmean.sdr.radio import Identity, RadioError
from airmean.sdr.selftest.checks import run_checks
from airmean.sdr.selftest.link import SIGNAL, TONES_HZ, Check, Direction, SelfTest
from airmean.sdr.tone_plan import CARRIER_RANGE_HZ, LICENCE_FREE_HZ, require_within
from airmean.sdr.uri import check_pluto_uri, check_uri
from airmean.system.release import RELEASE

logger = logging.getLogger(__name__)

_LEAST_POWER_MW = 1e-6
_CHANGES_RANGE = 20, 10**6


def selftest(
    first: str,
    second: str,
    *,
    carrier_hz: float,
    max_power_mw: float = 0.1,
    changes: int = 1000,
    out: Path | str | None = None,
    on_check: Callable[[Check], None] | None = None,
) -> SelfTest:
    """Send test tones each way between two Plutos, and check what airmean assumes of them.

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

    Returns:
        What the file holds. Its ``ok`` tells whether every assumption held.

    Example:
        >>> radios = "usb:1.4.5", "usb:1.5.5"
        >>> airmean.selftest(*radios, carrier_hz=915e6, max_power_mw=50)
        Traceback (most recent call last):
        airmean.errors.InputError: --max-power-mw is 50; give 1e-06 to 0.50625
    """
    _check_arguments(first, second, carrier_hz, max_power_mw, changes)
    adi, iio = load_libraries()
    path = choose_path(out)
    _announce(carrier_hz, max_power_mw)
    began, clock = datetime.now(UTC), time.monotonic()
    radios: list[Identity] = []
    checks: list[Check] = []
    finished = False
    try:
        with closing(_test(first, second, carrier_hz, max_power_mw, changes, radios)) as steps:
            for check in steps:
                checks.append(check)
                if on_check:
                    on_check(check)
        finished = True
    finally:
        result = SelfTest(
            path=str(path),
            began=began.isoformat(timespec="seconds"),
            seconds=round(time.monotonic() - clock, 1),
            software={
                "airmean": RELEASE,
                "python": platform.python_version(),
                "system": platform.platform(),
                "libiio": ".".join(map(str, iio.version)),
                "pyadi-iio": adi.__version__,
            },
            carrier_hz=carrier_hz,
            max_power_mw=max_power_mw,
            radios=radios,
            checks=checks,
            finished=finished,
        )
        if checks:
            write_selftest(result)
            if not finished:
                logger.info("What was found so far is in %s", path)
    return result


def _test(
    first: str,
    second: str,
    carrier_hz: float,
    max_power_mw: float,
    changes: int,
    identities: list[Identity],
) -> Generator[Check, None, None]:
    """Open both radios, note what they are in ``identities``, and check each direction."""
    with ExitStack() as stack:
        try:
            for uri in first, second:  # Before either transmits.
                with visit(uri, "reach it") as context:
                    identities.append(context.identity)
            if identities[0].serial and identities[0].serial == identities[1].serial:
                raise _one_radio(first, second)
            radios = [
                stack.enter_context(closing(PlutoRadio(uri, SIGNAL, carrier_hz)))
                for uri in (first, second)
            ]
        except RadioError as error:
            yield Check("opening", first, second, "problem", str(error))
            return
        identities[:] = [radio.identity for radio in radios]
        for sender, listener in radios, radios[::-1]:
            yield from run_checks(Direction(sender, listener, carrier_hz, max_power_mw), changes)


def _check_arguments(
    first: str, second: str, carrier_hz: float, max_power_mw: float, changes: int
) -> None:
    for uri in first, second:
        check_pluto_uri(uri)
    if check_uri(first) == check_uri(second):
        raise _one_radio(first, second)
    require_within("--carrier-hz", carrier_hz, *CARRIER_RANGE_HZ)
    for flag, number, (low, high) in (
        ("--max-power-mw", max_power_mw, (_LEAST_POWER_MW, levels.MAX_POWER_MW)),
        ("--changes", changes, _CHANGES_RANGE),
    ):
        if not low <= number <= high:
            raise InputError(f"{flag} is {number:g}; give {low:g} to {high:g}")


def _one_radio(first: str, second: str) -> InputError:
    return InputError(f"{first} and {second} are one radio; the test needs two")


def _announce(carrier_hz: float, max_power_mw: float) -> None:
    low_hz, high_hz = (carrier_hz + side * SIGNAL.sample_rate_hz / 2 for side in (-1, 1))
    logger.info(
        "This transmits for about a minute, between %g and %g MHz. Each radio sends one "
        "calibration burst of about %g mW, and then tones of at most %g mW, %.0f to %.0f kHz "
        "above the carrier.",
        *(low_hz / 1e6, high_hz / 1e6, levels.CHIP_FULL_SCALE_MW, max_power_mw),
        *(min(TONES_HZ) / 1e3, max(TONES_HZ) / 1e3),
    )
    if not any(low <= low_hz and high_hz <= high for low, high in LICENCE_FREE_HZ):
        logger.warning(
            "that is not within a licence-free band; go on only with a licence, or through cables"
        )
