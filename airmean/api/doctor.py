"""Checks of the installation and of each radio. None of them transmits or retunes."""

import platform
import statistics
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Literal

from airmean.errors import AirmeanError
from airmean.sdr import levels
from airmean.sdr.pluto.context import STOCK_QUEUE_BLOCKS, PlutoContext, visit
from airmean.sdr.pluto.library import load_libraries
from airmean.sdr.tone_plan import require_within
from airmean.sdr.uri import check_pluto_uri

_SLOW_CALL_S = 0.01
_TEST_SAMPLES = 4096


@dataclass(frozen=True)
class Finding:
    """The result of one check. Unless it is ``ok``, the text ends with a remedy."""

    subject: str
    status: Literal["ok", "warning", "problem"]
    text: str


def doctor(uris: Sequence[str] = (), *, carrier_hz: float | None = None) -> list[Finding]:
    """Check this installation, then each of these Plutos, and whether it reaches a carrier."""
    for uri in uris:
        check_pluto_uri(uri)
    python = f"Python {platform.python_version()}"
    findings = [Finding("airmean", "ok", f"{version('airmean')} on {python}")]
    try:
        _, iio = load_libraries()
    except AirmeanError as error:
        text = f"simulation and loopback work, but {error}"
        return [*findings, Finding("libiio", "problem" if uris else "warning", text)]
    about = f"{iio.version[0]}.{iio.version[1]} with pyadi-iio {version('pyadi-iio')}"
    findings.append(Finding("libiio", "ok", f"{about}; backends {', '.join(iio.backends)}"))
    seen: dict[str, str] = {}
    for uri in uris:
        try:
            with visit(uri, "check it") as context:
                for finding in _examine(context, seen, carrier_hz):
                    findings.append(finding)  # One by one, to keep those before a failure.
        except AirmeanError as error:
            findings.append(Finding(uri, "problem", str(error).removeprefix(uri).lstrip(": ")))
    return findings


def _examine(
    context: PlutoContext, seen: dict[str, str], carrier_hz: float | None
) -> Iterator[Finding]:
    radio = context.identity
    about = f"{radio.model}, firmware {radio.firmware}, serial {radio.serial or 'unknown'}"
    yield Finding(radio.uri, "ok", about)
    if radio.serial and radio.serial in seen:
        text = f"is the same radio as {seen[radio.serial]}; give each Pluto its own address"
        yield Finding(radio.uri, "problem", text)
        return
    seen[radio.serial] = radio.uri
    low_hz, high_hz = context.available("altvoltage1", "frequency", output=True)
    yield Finding(radio.uri, "ok", f"tunes from {low_hz / 1e6:g} to {high_hz / 1e6:g} MHz")
    if carrier_hz is not None:
        require_within("carrier_hz", carrier_hz, low_hz, high_hz, whose="this")
    yield _transmitter(context)
    yield _latency(context)
    yield _receiver(context)


def _transmitter(context: PlutoContext) -> Finding:
    uri, sdr = context.identity.uri, context.sdr
    remedy = f"run airmean silence {uri}"
    if not context.carrier_on:
        return Finding(uri, "ok", "its transmitter is powered down")
    if any(map(float, sdr.dds_scales)) or sdr.loopback == 2:
        return Finding(uri, "problem", f"was left set to transmit; {remedy}")
    return Finding(
        uri,
        "warning",
        f"its idle carrier leaks at {sdr.tx_lo / 1e6:g} MHz, as at power-on; {remedy}",
    )


def _latency(context: PlutoContext) -> Finding:
    def timed() -> float:
        start = time.perf_counter()
        context.read("altvoltage1", "powerdown", output=True)
        return time.perf_counter() - start

    call_s = statistics.median(timed() for _ in range(9))
    text = f"a call takes {call_s * 1e3:.2g} ms"
    if call_s > _SLOW_CALL_S:
        text += ", so rounds will be slow; run its node on the host that it is plugged into"
    return Finding(context.identity.uri, "warning" if call_s > _SLOW_CALL_S else "ok", text)


def _receiver(context: PlutoContext) -> Finding:
    uri = context.identity.uri
    context.set_queue(STOCK_QUEUE_BLOCKS)  # Refused while another program captures.
    counts = levels.from_words(context.receive(_TEST_SAMPLES))
    peak = levels.peak_share(counts)
    if (counts == counts[0]).all():
        text = "its samples are all alike; power it off and on, from a port that supplies enough"
        return Finding(uri, "problem", text)
    if peak >= 1:
        text = "its receiver clips as it is tuned now; look for a strong transmitter nearby"
        return Finding(uri, "warning", text)
    return Finding(uri, "ok", f"captures, with peaks at {peak:.1%} of full scale")
