"""The ``[air]`` table of an experiment. Free of NumPy."""

from typing import Annotated, Self

import msgspec
from msgspec import Meta

_Ppm = Annotated[float, Meta(ge=0, le=200)]
_Spread = Annotated[float, Meta(ge=0, le=30)]
_Level = Annotated[float, Meta(ge=-400, le=30)]
_Seconds = Annotated[float, Meta(gt=0, le=1e9)]
_Count = Annotated[int, Meta(ge=0, le=2**18, multiple_of=2)]


def _key(description: str) -> Meta:
    return Meta(description=description)


class AirSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The impairments of the software air. Each radio and link draws its own from the seed."""

    ideal: Annotated[
        bool, _key("Turn every impairment off. Thermal noise and the 12-bit converters remain.")
    ] = False
    crystal_ppm: Annotated[
        _Ppm, _key("Each crystal's error is uniform within this, either way.")
    ] = 25.0
    drift_ppm: Annotated[_Ppm, _key("Each crystal then moves by up to this as it warms up.")] = 2.0
    warm_up_s: Annotated[
        _Seconds, _key("The time constant of that drift, in the air's own time.")
    ] = 60.0
    gain_spread_db: Annotated[
        _Spread,
        _key(
            "Each transmitter's and each receiver's gain error is uniform within this, either way."
        ),
    ] = 2.0
    tilt_db: Annotated[
        float,
        Meta(ge=0, le=3),
        _key("Standard deviation of the gain difference between a link's two subcarriers."),
    ] = 0.5
    dc_spike: Annotated[
        float, Meta(ge=0, le=1), _key("A receiver's DC offset, as a share of full scale.")
    ] = 0.005
    image_db: Annotated[
        float,
        Meta(ge=-400, le=-10),
        _key("The I/Q image of each transmitter and receiver, relative to the signal."),
    ] = -45.0
    lo_leakage_db: Annotated[
        float,
        Meta(ge=-400, le=0),
        _key("The carrier that a transmitter leaks, relative to its full scale."),
    ] = -50.0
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
        _Seconds, _key("The typical period of that fading, in the air's own time.")
    ] = 60.0

    def in_effect(self) -> Self:
        """Give the settings with ``ideal`` applied."""
        if not self.ideal:
            return self
        # The converter's noise stays: it is the dither that keeps 12 bits linear in weak signals.
        return msgspec.structs.replace(
            self,
            crystal_ppm=0.0,
            drift_ppm=0.0,
            gain_spread_db=0.0,
            tilt_db=0.0,
            dc_spike=0.0,
            image_db=-400.0,
            lo_leakage_db=-400.0,
            own_carrier_dbm=-400.0,
            self_gain_db=-400.0,
            junk_samples=0,
            fading_db=0.0,
        )
