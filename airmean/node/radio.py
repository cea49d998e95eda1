"""From a URI to a radio."""

from airmean.emulator.loopback.radio import AirRadio
from airmean.model.signal import SignalSettings
from airmean.sdr.pluto.driver import PlutoRadio
from airmean.sdr.radio import Radio
from airmean.sdr.tone_plan import check_tone_plan
from airmean.sdr.uri import AIR_PREFIX, check_uri


def open_radio(uri: str, signal: SignalSettings, carrier_hz: float) -> Radio:
    """Open a Pluto, or a radio of the software air, tuned and silent. Close it when done."""
    check_uri(uri)
    check_tone_plan(signal, carrier_hz)
    if uri.startswith(AIR_PREFIX):
        return AirRadio(uri, signal, carrier_hz)
    return PlutoRadio(uri, signal, carrier_hz)
