"""Checks of the installation and of each radio, the latter with the driver's own set-up."""

import platform
import statistics
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from airmean.errors import AirmeanError, InputError
from airmean.sdr import levels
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
from airmean.sdr.pluto.driver import require_parts, set_up
from airmean.sdr.settings import SignalSettings
from airmean.sdr.tone_plan import check_tone_plan, require_within
from airmean.sdr.uri import check_pluto_uri
from airmean.system.release import RELEASE

_SLOW_CALL_S = 0.01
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
) -> list[Finding]:
    """Check this installation, and then each of these Plutos.

    A radio that another program is using, or that was left transmitting, is never disturbed.

    Args:
        uris: The radios. With no other argument, they are left as they were.
        carrier_hz: Also set each up for this carrier as a run would, without transmitting. That
            leaves it tuned and silent.
        band_hz: The lowest and highest frequency on which they may transmit. The set-up then
            includes its calibration, which is one short burst beside the carrier.

    Returns:
        The findings, in order. A ``problem`` is one that would stop a run.

    Example:
        >>> airmean.doctor()[0].status
        'ok'
    """
    for uri in uris:
        check_pluto_uri(uri)
    if band_hz is not None:
        _require_room(carrier_hz, band_hz)
    findings = [Finding("airmean", "ok", f"{RELEASE} on Python {platform.python_version()}")]
    try:
        adi, iio = load_libraries()
    except AirmeanError as error:
        text = f"simulation and loopback work, but {error}"
        return [*findings, Finding("libiio", "problem" if uris else "warning", text)]
    about = f"{iio.version[0]}.{iio.version[1]} with pyadi-iio {adi.__version__}"
    findings.append(Finding("libiio", "ok", f"{about}; backends {', '.join(iio.backends)}"))
    if carrier_hz is not None:
        findings += _tone_plan(carrier_hz)
    seen: dict[str, str] = {}
    for uri in uris:
        try:
            with visit(uri, "check it") as context:
                for finding in _examine(context, seen, carrier_hz, calibrate=bool(band_hz)):
                    findings.append(finding)  # One by one, to keep those before a failure.
        except AirmeanError as error:
            findings.append(Finding(uri, "problem", str(error).removeprefix(uri).lstrip(": ")))
    return findings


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


def _examine(
    context: PlutoContext, seen: dict[str, str], carrier_hz: float | None, *, calibrate: bool
) -> Iterator[Finding]:
    radio = context.identity
    about = f"{radio.model}, firmware {radio.firmware}, serial {radio.serial or 'unknown'}"
    yield Finding(radio.uri, "ok", about)
    if radio.serial and radio.serial in seen:
        text = f"is the same radio as {seen[radio.serial]}; give each Pluto its own address"
        yield Finding(radio.uri, "problem", text)
        return
    seen[radio.serial] = radio.uri
    require_parts(context)
    low_hz, high_hz = context.available(TX_LO, "frequency")
    yield Finding(radio.uri, "ok", f"tunes from {low_hz / 1e6:g} to {high_hz / 1e6:g} MHz")
    if carrier_hz is not None:
        require_within("carrier_hz", carrier_hz, low_hz, high_hz, whose="this")
    for device in ADC, DAC:
        context.set_queue(STOCK_QUEUE_BLOCKS, device)  # Refused while another program has it.
    yield _latency(context)
    transmitter = _transmitter(context)
    if carrier_hz is not None and transmitter.status != "problem":
        yield from _rehearse(context, round(carrier_hz), calibrate=calibrate)
        return
    yield transmitter
    if (mode := context.read(CHIP, "ensm_mode")) == "fdd":
        yield _receiver(context)
    else:
        text = f"was left in {mode} mode, which a run undoes; give --carrier-hz to try that"
        yield Finding(radio.uri, "warning", text)


def _rehearse(context: PlutoContext, carrier_hz: int, *, calibrate: bool) -> Iterator[Finding]:
    """Do all that opening a radio and a round do to it, but with the carrier off."""
    uri, source = context.identity.uri, context.identity.source
    lowest_db, highest_db = set_up(context, _SIGNAL.sample_rate_hz, carrier_hz, calibrate=calibrate)
    if context.identity.source != source:
        yield Finding(uri, "warning", "is an emulator, whose samples mean nothing; use a radio")
    context.apply("rx_hardwaregain_chan0", (lowest_db + highest_db) // 2)
    context.send(np.zeros(2 * _SIGNAL.samples, np.int16))
    context.silence()
    sent = "one calibration burst" if calibrate else "nothing"
    text = f"takes a run's set-up at {carrier_hz / 1e6:g} MHz; it sent {sent}, and is left silent"
    yield Finding(uri, "ok", text)
    yield _receiver(context)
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


def _latency(context: PlutoContext) -> Finding:
    def timed() -> float:
        start = time.perf_counter()
        context.read(TX_LO, "powerdown")
        return time.perf_counter() - start

    call_s = statistics.median(timed() for _ in range(9))
    text = f"a call takes {call_s * 1e3:.2g} ms"
    if call_s > _SLOW_CALL_S:
        text += ", so rounds will be slow; run its node on the host that it is plugged into"
    return Finding(context.identity.uri, "warning" if call_s > _SLOW_CALL_S else "ok", text)


def _receiver(context: PlutoContext) -> Finding:
    uri = context.identity.uri
    counts = levels.from_words(context.receive(_SIGNAL.samples))
    peak = levels.peak_share(counts)
    if (counts == counts[0]).all():
        text = "its samples are all alike; power it off and on, from a port that supplies enough"
        return Finding(uri, "problem", text)
    if peak >= 1:
        text = "its receiver clips as it is tuned now; look for a strong transmitter nearby"
        return Finding(uri, "warning", text)
    return Finding(uri, "ok", f"captures, with peaks at {peak:.1%} of full scale")
