"""Checks of the installation and of each radio, which is set up as a run would set it up."""

import math
import platform
import statistics
import timeit
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Literal

import numpy as np

from airmean.core.units import Complexes
from airmean.errors import AirmeanError, InputError
from airmean.sdr import levels
from airmean.sdr.drivers import (
    DriverChoice,
    check_address,
    find_driver,
    idle_carrier_hz,
    library_versions,
    open_radio,
)
from airmean.sdr.guard import GuardedRadio
from airmean.sdr.pluto.context import (
    ADC,
    CHIP,
    CHIP_DEBUG,
    DAC,
    STOCK_QUEUE_BLOCKS,
    TEST_MODES_THAT_SEND,
    TX_LO,
    PlutoContext,
    load_libraries,
    visit,
)
from airmean.sdr.pluto.driver import Pluto, require_parts, require_within, set_up
from airmean.sdr.radio import Identity, Radio, peak
from airmean.sdr.settings import SignalSettings
from airmean.sdr.tone_plan import check_tone_plan
from airmean.system.release import RELEASE
from airmean.system.signals import interruptible

_SLOW_CALL_S = 0.01  # A round takes 14 of a Pluto's calls, so this allows 7 rounds a second.
_SLOW_CAPTURE_S = 0.07  # A round takes two captures, so this allows the same.
_TIMED_CALLS = 9
_SIGNAL = SignalSettings()


@dataclass(frozen=True)
class Finding:
    """The result of one check. Unless it is ``ok``, the text ends with a remedy."""

    subject: str
    status: Literal["ok", "warning", "problem"]
    text: str


def doctor(
    uris: Sequence[str] = (),
    *,
    carrier_hz: float | None = None,
    band_hz: tuple[float, float] | None = None,
    driver: DriverChoice = "pluto",
) -> list[Finding]:
    """Check this installation, and then each of these radios.

    A Pluto that another program is using, or that was left transmitting, is never disturbed.

    Args:
        uris: The radios. With no other argument, Plutos are left as they were.
        carrier_hz: Also set each up for this carrier as a run would, without transmitting. That
            leaves it tuned and silent.
        band_hz: The lowest and highest frequency on which they may transmit. The set-up then
            includes its calibration, which is one short burst beside the carrier.
        driver: Your own ``Radio``, as a class or as ``FILE.py:CLASS``. Each radio is then opened,
            asked for captures and closed. With ``band_hz`` it also sends a waveform of zeros.

    Returns:
        The findings, in order. A ``problem`` is one that would stop a run.

    Example:
        >>> airmean.doctor()[0].status
        'ok'
    """
    for uri in uris:
        check_address(uri, driver)
    if carrier_hz is not None and not 0 < carrier_hz < math.inf:
        raise InputError(f"--carrier-hz is {carrier_hz:g}; give a frequency, such as 915e6")
    if band_hz is not None:
        _require_room(carrier_hz, band_hz)
    drivers = {uri: find_driver(driver, uri) for uri in uris}
    chosen = find_driver(driver)
    findings = [Finding("airmean", "ok", f"{RELEASE} on Python {platform.python_version()}")]
    findings.append(_libraries(chosen, needed=chosen in drivers.values() or chosen is not Pluto))
    if findings[-1].status == "problem":
        return findings
    if carrier_hz is not None:
        findings += _tone_plan(carrier_hz)
    seen: dict[str, str] = {}
    with interruptible(holds_radio=True):
        for uri in uris:
            try:
                if drivers[uri] is Pluto:
                    with visit(uri, "check it") as context:
                        findings.extend(_examine_pluto(context, seen, carrier_hz, bool(band_hz)))
                else:
                    findings.extend(_examine(drivers[uri], uri, seen, carrier_hz, bool(band_hz)))
            except AirmeanError as error:  # The findings before it are kept.
                findings.append(Finding(uri, "problem", str(error).removeprefix(uri).lstrip(": ")))
    return findings


def _libraries(driver: type[Radio], *, needed: bool) -> Finding:
    subject = "libiio" if driver is Pluto else "driver"
    try:
        versions = library_versions(driver)
    except InputError as error:
        text = f"simulation and loopback work, but {error}"
        return Finding(subject, "problem" if needed else "warning", text)
    if driver is not Pluto:
        libraries = [f"{name} {version}" for name, version in versions.items()]
        return Finding(subject, "ok", ", with ".join([f"{driver.__name__} loads", *libraries]))
    adi, iio = load_libraries()
    about = f"{iio.version[0]}.{iio.version[1]} with pyadi-iio {adi.__version__}"
    return Finding(subject, "ok", f"{about}; backends {', '.join(iio.backends)}")


def _require_room(carrier_hz: float | None, band_hz: tuple[float, float]) -> None:
    if carrier_hz is None:
        raise InputError("--band-hz needs a --carrier-hz inside that band; give one")
    low_hz, high_hz = (carrier_hz + side * _SIGNAL.sample_rate_hz / 2 for side in (-1, 1))
    if not band_hz[0] <= low_hz <= high_hz <= band_hz[1]:
        raise InputError(
            f"--band-hz is {band_hz[0] / 1e6:g} to {band_hz[1] / 1e6:g} MHz, and a run needs "
            f"{low_hz / 1e6:g} to {high_hz / 1e6:g} MHz; choose another --carrier-hz"
        )


def _tone_plan(carrier_hz: float) -> Iterator[Finding]:
    try:
        check_tone_plan(_SIGNAL, carrier_hz)
    except InputError as error:
        yield Finding("carrier", "warning", f"the default [signal] is refused: {error}")


def _introduce(radio: Identity, seen: dict[str, str]) -> Iterator[Finding]:
    """Say which radio this is, and refuse one that has been seen under another URI."""
    firmware, serial = radio.firmware or "unknown", radio.serial or "unknown"
    yield Finding(radio.uri, "ok", f"{radio.model}, firmware {firmware}, serial {serial}")
    if radio.serial and radio.serial in seen:
        raise InputError(f"is the same radio as {seen[radio.serial]}; give each its own address")
    seen[radio.serial] = radio.uri


def _examine(
    driver: type[Radio], uri: str, seen: dict[str, str], carrier_hz: float | None, may_send: bool
) -> Iterator[Finding]:
    """Make each call of the contract on a radio of which nothing else is known."""
    carrier_hz = carrier_hz or idle_carrier_hz(driver)
    with closing(open_radio(uri, _SIGNAL, carrier_hz, driver)) as radio:
        yield from _introduce(radio.identity, seen)
        yield Finding(uri, "ok", f"opens at {carrier_hz / 1e6:g} MHz; {_figures(radio)}")
        lowest_db, highest_db = radio.limits.rx_gain_db
        for gain_db in lowest_db, highest_db:
            radio.receive(gain_db)
        middle_db = (lowest_db + highest_db) // 2
        yield _latency(uri, "capture", lambda: radio.receive(middle_db), _SLOW_CAPTURE_S)
        yield _receiver(uri, radio.receive(middle_db))
        if may_send:
            radio.send(np.zeros(_SIGNAL.samples, complex), radio.limits.tx_gain_for(0))
            radio.stop()
        radio.silence(always=True)
    if radio.close_error:
        raise radio.close_error
    tried = (
        "sends zeros, stops" if may_send else "was not asked to send, which selftest does; it stops"
    )
    yield Finding(uri, "ok", f"{tried} and closes")


def _figures(radio: GuardedRadio) -> str:
    (tx_low, tx_high), (rx_low, rx_high) = radio.limits.tx_gain_db, radio.limits.rx_gain_db
    return (
        f"its full scale is {radio.limits.full_scale_mw:g} mW, its TX gains are {tx_low:g} to "
        f"{tx_high:g} dB, and its RX gains {rx_low} to {rx_high} dB"
    )


def _examine_pluto(
    context: PlutoContext, seen: dict[str, str], carrier_hz: float | None, calibrate: bool
) -> Iterator[Finding]:
    """Look a Pluto over without opening it, and set it up only if a carrier is given."""
    radio = context.identity
    yield from _introduce(radio, seen)
    require_parts(context)
    low_hz, high_hz = context.available(TX_LO, "frequency")
    yield Finding(radio.uri, "ok", f"tunes from {low_hz / 1e6:g} to {high_hz / 1e6:g} MHz")
    if carrier_hz is not None:
        require_within("carrier_hz", carrier_hz, low_hz, high_hz)
    for device in ADC, DAC:
        context.set_queue(STOCK_QUEUE_BLOCKS, device)  # Refused while another program has it.
    yield _latency(radio.uri, "call", lambda: context.read(TX_LO, "powerdown"), _SLOW_CALL_S)
    transmitter = _transmitter(context)
    if carrier_hz is not None and transmitter.status != "problem":
        yield from _rehearse(context, round(carrier_hz), calibrate=calibrate)
        return
    yield transmitter
    if (mode := context.read(CHIP, "ensm_mode")) == "fdd":
        yield _pluto_receiver(context)
    else:
        text = f"was left in {mode} mode, which a run undoes; give --carrier-hz to try that"
        yield Finding(radio.uri, "warning", text)


def _rehearse(context: PlutoContext, carrier_hz: int, *, calibrate: bool) -> Iterator[Finding]:
    """Do all that opening a radio and a round do to it, but with the carrier off."""
    uri, source = context.identity.uri, context.identity.source
    try:
        rx_gain_db = set_up(context, _SIGNAL.sample_rate_hz, carrier_hz, calibrate=calibrate)
    except KeyboardInterrupt:  # It may have cut a request short, so use another connection.
        Pluto.silence_address(uri)
        raise
    if context.identity.source != source:
        yield Finding(uri, "warning", "is an emulator, whose samples mean nothing; use a radio")
    context.apply("rx_hardwaregain_chan0", sum(rx_gain_db) // 2)
    context.send(np.zeros(2 * _SIGNAL.samples, np.int16))
    context.silence()
    sent = "one calibration burst" if calibrate else "nothing"
    text = f"takes a run's set-up at {carrier_hz / 1e6:g} MHz; it sent {sent}, and is left silent"
    yield Finding(uri, "ok", text)
    yield _pluto_receiver(context)
    context.set_queue(STOCK_QUEUE_BLOCKS)


def _transmitter(context: PlutoContext) -> Finding:
    uri = context.identity.uri
    remedy = f"run airmean silence {uri}"
    if not context.carrier_on:
        return Finding(uri, "ok", "its transmitter is powered down")
    sending = any(float(context.read(tone, "scale")) for tone in context.tones) or any(
        context.has(CHIP_DEBUG, name) and context.read(CHIP_DEBUG, name) == mode
        for name, mode in TEST_MODES_THAT_SEND.items()
    )
    if sending:
        return Finding(uri, "problem", f"was left set to transmit; {remedy}")
    text = f"its idle carrier leaks at {context.sdr.tx_lo / 1e6:g} MHz, as at power-on; {remedy}"
    return Finding(uri, "warning", text)


def _latency(uri: str, what: str, call: Callable[[], object], slow_s: float) -> Finding:
    call_s = statistics.median(timeit.repeat(call, number=1, repeat=_TIMED_CALLS))
    text = f"a {what} takes {call_s * 1e3:.3g} ms"
    if call_s > slow_s:
        text += ", so rounds will be slow; run its node on the host that it is plugged into"
    return Finding(uri, "warning" if call_s > slow_s else "ok", text)


def _pluto_receiver(context: PlutoContext) -> Finding:
    return _receiver(context.identity.uri, levels.from_adc(context.receive(_SIGNAL.samples)))


def _receiver(uri: str, samples: Complexes) -> Finding:
    if (samples == samples[0]).all():
        text = "its samples are all alike; power it off and on, from a port that supplies enough"
        return Finding(uri, "problem", text)
    if peak(samples) >= 1:
        text = "its receiver clips as it is tuned now; look for a strong transmitter nearby"
        return Finding(uri, "warning", text)
    return Finding(uri, "ok", f"captures, with peaks at {peak(samples):.1%} of full scale")
