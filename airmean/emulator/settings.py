"""The ``[air]`` table of an experiment, and an entry in the log of emissions. Free of NumPy."""

import math
from typing import Annotated, Literal, Self

import msgspec
from msgspec import Meta

from airmean.channel.settings import RoomModel
from airmean.core.choices import RoomKind

_Ppm = Annotated[float, Meta(ge=0, le=200)]
_Spread = Annotated[float, Meta(ge=0, le=30)]
_Level = Annotated[float, Meta(ge=-400, le=30)]
_Seconds = Annotated[float, Meta(gt=0, le=1e9)]
_Count = Annotated[int, Meta(ge=0, le=2**18, multiple_of=2)]
_Share = Annotated[float, Meta(ge=0, le=0.95)]

Curve = Literal["cubic", "saleh", "rapp"]

_PEOPLE_DB = 2.2  # The median link of the traces basement_walk and csiro20_walk.
_CROWDED_DUTY_CYCLE = 0.03  # The middle one of three buildings in TinyOS's noise traces.
_DATA_SHEET_OIP3 = (800e6, 23.0), (2.4e9, 19.0)  # Carriers in Hz, and intercepts in dBm.
_LINEAR_DBM = 200.0  # An intercept so high that single precision shows no distortion.


def _key(description: str) -> Meta:
    return Meta(description=description)


class AirSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The radios' flaws and the room. Each radio and link draws its own from the seed."""

    ideal: Annotated[
        bool,
        _key("Turn every flaw off. Noise, the 12-bit converters, people and Wi-Fi remain."),
    ] = False
    crystal_ppm: Annotated[
        _Ppm, _key("Each crystal's error is uniform within this, either way.")
    ] = 25.0
    drift_ppm: Annotated[_Ppm, _key("Each crystal then moves by up to this as it warms up.")] = 2.0
    warm_up_s: Annotated[_Seconds, _key("The time constant of warming, in the room's time.")] = 60.0
    wander_ppm: Annotated[_Ppm, _key("How far a warm crystal typically wanders in 15 minutes.")] = (
        0.17
    )
    jump_ppm: Annotated[_Ppm, _key("The size of a crystal's jumps, a few minutes apart.")] = 0.05
    phase_noise_deg: Annotated[
        float, Meta(ge=0, le=30), _key("The RMS phase noise of a link, half from each of its ends.")
    ] = 0.9
    phase_noise_hz: Annotated[
        float, Meta(ge=100, le=1e9), _key("The offset up to which that noise is flat.")
    ] = 60e3
    oip3_dbm: Annotated[
        Annotated[float, Meta(ge=-20, le=_LINEAR_DBM)] | None,
        _key("The amplifiers' third-order intercept. Default: 23 at 800 MHz, 19 at 2.4 GHz."),
    ] = None
    oip3_spread_db: Annotated[
        _Spread, _key("Each amplifier's own intercept is uniform within this, either way.")
    ] = 1.0
    am_pm_deg_per_db: Annotated[
        float,
        Meta(ge=-45, le=45),
        _key("The typical turn of an amplifier's phase for each dB that it compresses."),
    ] = 3.0
    amplifier: Annotated[Curve, _key("The curve on which the amplifiers compress.")] = "cubic"
    gain_spread_db: Annotated[
        _Spread,
        _key(
            "Each transmitter's and each receiver's gain error is uniform within this, either way."
        ),
    ] = 2.0
    gain_drift_db: Annotated[
        _Spread, _key("Each of those gains then moves by up to this as the radio warms up.")
    ] = 0.5
    step_error_db: Annotated[
        float,
        Meta(ge=0, le=3),
        _key("Standard deviation of the error of each TX attenuator step and RX gain step."),
    ] = 0.1
    lna_step_db: Annotated[
        Annotated[float, Meta(ge=0, le=15)] | None,
        _key("The same for the RX steps at which the LNA switches. Default: five times as much."),
    ] = None
    droop_db: Annotated[
        _Spread, _key("What a link loses in the analogue filters at 0.4 of the sample rate.")
    ] = 0.75
    delay_spread_ns: Annotated[
        float, Meta(ge=0, le=1000), _key("The RMS delay spread of each link's multipath.")
    ] = 20.0
    tilt_db: Annotated[
        float,
        Meta(ge=0, le=3),
        _key("Standard deviation of a further gain difference between a link's two subcarriers."),
    ] = 0.5
    dc_spike: Annotated[
        float, Meta(ge=0, le=1), _key("A receiver's DC offset, as a share of full scale.")
    ] = 0.005
    image_db: Annotated[
        float,
        Meta(ge=-400, le=-10),
        _key("The I/Q image of each transmitter and receiver, relative to the signal."),
    ] = -45.0
    start_image_db: Annotated[
        float,
        Meta(ge=-400, le=-10),
        _key("A receiver's further image when it has just been tuned, give or take 3 dB."),
    ] = -36.0
    image_settle_s: Annotated[_Seconds, _key("The time constant in which that image fades.")] = 2.0
    lo_leakage_db: Annotated[
        float,
        Meta(ge=-400, le=0),
        _key("The carrier that a transmitter leaks, relative to its full scale."),
    ] = -50.0
    leak_floor_dbm: Annotated[
        _Level, _key("The further carrier that a transmitter leaks past its attenuator.")
    ] = -71.0
    own_carrier_dbm: Annotated[
        _Level, _key("The carrier that reaches a radio's own receiver, past the attenuator.")
    ] = -80.0
    self_gain_db: Annotated[
        float, Meta(ge=-400, le=0), _key("The gain from a radio's transmitter to its own receiver.")
    ] = -40.0
    adc_noise_counts: Annotated[
        float,
        Meta(ge=0, le=1000),
        _key("Standard deviation of a converter's own noise, on I and on Q."),
    ] = 0.6
    junk_samples: Annotated[_Count, _key("How long a transmission is garbage after it starts.")] = 0
    fading_db: Annotated[_Spread, _key("Standard deviation of each link's slow fading.")] = 0.0
    fading_period_s: Annotated[
        _Seconds, _key("The typical period of that fading, in the room's time.")
    ] = 60.0
    movement_db: Annotated[
        _Spread | None,
        _key("Standard deviation of the median link as people move. Default: 2.2; 0 if still."),
    ] = None
    movement_s: Annotated[
        float,
        Meta(ge=0.01, le=1e9),
        _key("The time in which the autocorrelation of that movement falls to 1/e."),
    ] = 0.3
    reciprocity: Annotated[
        float, Meta(ge=0, le=1), _key("The correlation of the movement of a link's two directions.")
    ] = 0.5
    burst_share: Annotated[
        _Share | None,
        _key("The share of the time with a burst of Wi-Fi. Default: 0.03 if crowded, else 0."),
    ] = None
    burst_dbm: Annotated[
        _Level, _key("The median power of a burst at a listener, in 2 MHz.")
    ] = -76.0

    def room_model(self, kind: RoomKind) -> RoomModel:
        """Describe a room of this kind, as these settings adjust it."""
        settings = self.in_effect()
        chosen = {key: getattr(settings, key) for key in RoomModel._fields}
        if self.movement_db is None:
            chosen["movement_db"] = 0.0 if kind == "still" else _PEOPLE_DB
        if self.burst_share is None:
            chosen["burst_share"] = _CROWDED_DUTY_CYCLE if kind == "crowded" else 0.0
        return RoomModel(**chosen)

    def intercept_dbm(self, carrier_hz: float) -> float:
        """Give a typical amplifier's OIP3 at a carrier, before the attenuator.

        The default is a line over the logarithm of the carrier, through the two figures of the
        AD9361's data sheet. It rises no further below the first.
        """
        if (given_dbm := self.in_effect().oip3_dbm) is not None:
            return given_dbm
        (low_hz, low_dbm), (high_hz, high_dbm) = _DATA_SHEET_OIP3
        along = max(math.log(carrier_hz / low_hz, high_hz / low_hz), 0.0)
        return low_dbm + along * (high_dbm - low_dbm)

    def in_effect(self) -> Self:
        """Give the settings with ``ideal`` applied."""
        if not self.ideal:
            return self
        # The converter's noise stays: it is the dither that keeps 12 bits linear in weak signals.
        return msgspec.structs.replace(
            self,
            crystal_ppm=0.0,
            drift_ppm=0.0,
            wander_ppm=0.0,
            jump_ppm=0.0,
            phase_noise_deg=0.0,
            oip3_dbm=_LINEAR_DBM,
            gain_spread_db=0.0,
            gain_drift_db=0.0,
            step_error_db=0.0,
            lna_step_db=0.0,
            droop_db=0.0,
            delay_spread_ns=0.0,
            tilt_db=0.0,
            dc_spike=0.0,
            image_db=-400.0,
            start_image_db=-400.0,
            lo_leakage_db=-400.0,
            leak_floor_dbm=-400.0,
            own_carrier_dbm=-400.0,
            self_gain_db=-400.0,
            junk_samples=0,
            fading_db=0.0,
        )


Cause = Literal["power-on", "client"]
RadiatedKind = Literal["calibration", "waveform", "carrier", "nothing"]


class Radiated(msgspec.Struct, frozen=True):
    """A calibration burst, or what a connector puts out from now until its next entry.

    Attributes:
        cause: ``power-on`` for what began before any program could reach the radio.
        kind: ``carrier`` is the leak of an oscillator that runs with no waveform.
        low_hz: With ``high_hz``, the span that holds 99.99 % of the power, and its I/Q image.
        power_mw: Nominal. None for a leak, which no source gives.
    """

    node: str
    connector: str
    cause: Cause
    kind: RadiatedKind
    low_hz: int | None
    high_hz: int | None
    power_mw: float | None
