"""From whatever state a Pluto was left in to tuned and silent, with one burst on the way.

The kernel calibrates the transmitter after each change of rate, filter or bandwidth, and after a
long retune. Each calibration sends a tone at full power, wherever the radio is tuned just then.
So those are held off, and one is run at the end, when its tone lies inside the node's band.
"""

import sys

from airmean.sdr import levels
from airmean.sdr.pluto.context import ADC, CHIP, DAC, PHY, RX, RX_LO, TX, TX_LO, Place, PlutoContext
from airmean.sdr.pluto.failures import timed_out
from airmean.sdr.radio import RadioError
from airmean.sdr.tone_plan import require_within

_MAX_BANDWIDTH_HZ = 20_000_000  # A stock chip clamps anything wider, without a word.
_HALVING_FIR_UP_TO_HZ = 20_000_000
_ROUNDING_HZ = 5  # The synthesisers and the clock chain round to a few Hz.
_TRACKING = "quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en"
_RATE_CHANGERS = {
    "rx_dec8_filter_en": Place(ADC, "voltage0"),
    "tx_int8_filter_en": Place(DAC, "voltage0", output=True),
}
_OSCILLATOR = "frequency", "frequency_available", "powerdown"
_NEEDED = {
    CHIP: ("calib_mode", "calib_mode_available", "ensm_mode", "filter_fir_config", "tx_path_rates"),
    RX_LO: _OSCILLATOR,
    TX_LO: _OSCILLATOR,
    RX: (
        *("gain_control_mode", "hardwaregain", "hardwaregain_available", "rf_bandwidth"),
        *("sampling_frequency", "sampling_frequency_available", *_TRACKING),
    ),
    TX: ("hardwaregain", "rf_bandwidth"),
    Place(PHY, "out"): ("voltage_filter_fir_en",),
    Place(DAC, "altvoltage0", output=True): ("raw", "scale"),
}


def require_parts(context: PlutoContext) -> None:
    """Refuse a board or firmware that lacks something which ``set_up`` uses. Change nothing."""
    for place, names in _NEEDED.items():
        for name in names:
            context.require(place, name)
    if "manual_tx_quad" not in context.read(CHIP, "calib_mode_available").split():
        raise RadioError(
            f"{context.identity.uri} cannot hold off its calibration bursts in firmware "
            f"{context.identity.firmware}, so they would go out of band; update the firmware"
        )


def set_up(
    context: PlutoContext, sample_rate_hz: int, carrier_hz: int, *, calibrate: bool = True
) -> tuple[int, int]:
    """Leave the radio tuned and silent, with a manual RX gain and a queue of one block.

    Args:
        calibrate: Whether to send the one burst. Without it nothing at all is sent, but the
            transmitter's carrier leak and I/Q image stay untrimmed for this tuning.

    Returns:
        The lowest and the highest RX gain at this carrier.
    """
    context.silence()
    require_parts(context)
    context.set_queue(1)  # With a single block, a capture starts when it is asked for.
    uri = context.identity.uri
    for oscillator in RX_LO, TX_LO:
        offered = context.available(oscillator, "frequency")
        require_within(f"{uri}: carrier_hz", carrier_hz, *offered, whose="this")
    _, fastest_hz = context.available(RX, "sampling_frequency")  # Halved in 2r2t mode.
    require_within(f"{uri}: signal.sample_rate_hz", sample_rate_hz, 0, fastest_hz, whose="this")

    context.write(CHIP, "calib_mode", "manual_tx_quad")
    context.write(CHIP, "ensm_mode", "fdd")
    context.write(RX_LO, "powerdown", "0")
    _tune(context, sample_rate_hz, carrier_hz)
    if calibrate:
        _calibrate(context)
    context.write(CHIP, "calib_mode", "auto")  # As other programs expect. A run never retunes.

    # After the tuning: a change of band resets the gain, and AGC would ignore it.
    context.apply("gain_control_mode_chan0", "manual")
    lowest, highest = context.available(RX, "hardwaregain")
    return int(lowest), int(highest)


def attenuator_db(gain_db: float, sample_rate_hz: int) -> float:
    """Give the setting for a nominal TX gain. Faster rates get a FIR filter that loses nothing."""
    if sample_rate_hz > _HALVING_FIR_UP_TO_HZ:
        gain_db += levels.TX_FIR_GAIN_DB
    return max(float(gain_db), levels.TX_GAIN_MIN_DB)


def _tune(context: PlutoContext, rate_hz: int, carrier_hz: int) -> None:
    for name in "rx_lo", "tx_lo":
        context.apply(name, carrier_hz, tolerance=_ROUNDING_HZ)
    context.apply("sample_rate", rate_hz, tolerance=_ROUNDING_HZ)
    for name, place in _RATE_CHANGERS.items():
        if context.has(place, "sampling_frequency_available"):  # Some boards' FPGAs have none.
            context.apply(name, False)
    for name in "rx_rf_bandwidth", "tx_rf_bandwidth":
        context.apply(name, min(rate_hz, _MAX_BANDWIDTH_HZ))
    for name in _TRACKING:
        context.write(RX, name, "1")


def _calibrate(context: PlutoContext) -> None:
    """Trim the transmitter, with a tone at most an eighth of the sample rate from the carrier."""
    try:
        context.power_carrier(True)  # Some kernels refuse to calibrate without it.
        context.trigger(CHIP, "calib_mode", "tx_quad")
    finally:
        if not timed_out(sys.exception()):
            context.power_carrier(False)
