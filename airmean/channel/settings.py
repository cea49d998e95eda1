"""The few numbers that describe a room, and a bench of radios at symbol level. Free of NumPy."""

from typing import Annotated, NamedTuple

from msgspec import Meta, Struct


class RoomModel(NamedTuple):
    """How much and how fast a room changes. The ``[air]`` keys of the same names explain each.

    With the defaults nothing changes, and every link is flat over frequency.
    """

    movement_db: float = 0.0
    movement_s: float = 0.3
    reciprocity: float = 0.5
    delay_spread_ns: float = 0.0
    burst_share: float = 0.0
    burst_dbm: float = -76.0
    step_error_db: float = 0.0
    gain_drift_db: float = 0.0
    warm_up_s: float = 60.0
    fading_db: float = 0.0
    fading_period_s: float = 60.0


_Share = Annotated[float, Meta(ge=0, le=1)]
_Spread = Annotated[float, Meta(ge=0, le=30)]
_Seconds = Annotated[float, Meta(gt=0, le=1e9)]
_Samples = Annotated[float, Meta(ge=1, le=1e15)]


class BenchModel(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What a round on radios does to the energies. A sounding measures these.

    The defaults are those of the default waveform on a small bench.

    A listener whose senders arrive on a subcarrier with the powers P_m, S in all, measures
    S + sigma² plus a Gaussian error, new for each round and subcarrier, of variance

        overlap (S² - sum P_m²) + (2 S sigma² + sigma⁴) / noise_samples + jitter² S².

    A vector splits the power over its entries, so there sigma² is ``noise_scale`` times larger, and
    each P_m is off by a share ``ripple`` that is new for each round and entry.

    The amplifiers make the shares p and q of a pair arrive as p (1 + k (p - q)) and
    q (1 - k (p - q)), where k is ``compression``. With ``pilots``, a listener finds the P_m of only
    so many senders in a round, each with the variance

        2 P_m sigma² pilot_noise + (pilot_error P_m)².

    The plan comes from a sounding, so for a whole run each true gain is off by a Gaussian share,
    with the variance below for a link sounded at the signal-to-noise ratio q, and each true noise
    power by one with the variance 1 / sounding_samples.

        gain_error² + (2 / q + 1 / q²) / sounding_samples

    The fields from ``movement_db`` on sum up the room for planning and prediction. Their defaults
    stand for links that hold perfectly still. ``simulate`` plays such a room; ``monte_carlo`` alone
    does not.

    Example:
        >>> channel = airmean.Channel("bench", bench=airmean.BenchModel(overlap=0.5))
        >>> channel.half_duplex
        True
    """

    overlap: Annotated[
        _Share, Meta(description="Mean squared correlation between two senders' tones in a round.")
    ] = 1e-6
    noise_samples: Annotated[
        _Samples, Meta(description="Independent noise samples behind one energy in one round.")
    ] = 600.0
    jitter: Annotated[
        _Share, Meta(description="Relative error of an energy that no averaging removes.")
    ] = 5e-4
    tilt: Annotated[
        _Share,
        Meta(description="Relative error of an energy when a burst spoils one of two slots."),
    ] = 0.005
    sounding_samples: Annotated[
        _Samples, Meta(description="Independent noise samples behind one sounded figure.")
    ] = 39_000.0
    gain_error: Annotated[_Share, Meta(description="Relative error of a strong link's gain.")] = (
        5e-4
    )
    sounding_mw: Annotated[
        float, Meta(gt=0, le=1e6, description="Power on each subcarrier in the sounding, in mW.")
    ] = 1.0
    max_power_mw: Annotated[
        float, Meta(gt=0, le=1e30, description="The most that a radio can send on this waveform.")
    ] = 1e30
    measures_links: Annotated[
        bool, Meta(description="Whether a listener can tell its senders apart in every round.")
    ] = True
    sounded: Annotated[
        bool, Meta(description="Whether a sounding found these figures, and the gains beside them.")
    ] = False
    waveform: Annotated[
        str, Meta(max_length=200, description="The waveform that a sounding's figures hold for.")
    ] = ""
    pilots: Annotated[
        int,
        Meta(
            ge=0, le=10**6, description="Senders of a half measured in a round. 0 is all of them."
        ),
    ] = 0
    pilot_noise: Annotated[
        _Share, Meta(description="The noise in a pilot's bins over its share of the power.")
    ] = 0.0
    pilot_error: Annotated[
        _Share, Meta(description="Relative error of a link's gain as its pilot shows it.")
    ] = 0.0
    round_s: Annotated[_Seconds, Meta(description="The time of one round.")] = 0.11
    noise_scale: Annotated[
        float,
        Meta(gt=0, le=1e9, description="The noise in one entry's energy, over that of noise_dbm."),
    ] = 1.0
    ripple: Annotated[
        _Share,
        Meta(description="Relative spread of the gains that a vector's entries meet on one link."),
    ] = 0.0
    compression: Annotated[
        _Share, Meta(description="What the amplifiers leave of an error in a heard share.")
    ] = 0.0
    movement_db: Annotated[
        _Spread, Meta(description="Standard deviation of a link's gain about its mean over time.")
    ] = 0.0
    movement_s: Annotated[
        _Seconds, Meta(description="The time in which that movement's correlation falls to 1/e.")
    ] = 0.3
    reciprocity: Annotated[
        _Share, Meta(description="The correlation of that movement in a link's two directions.")
    ] = 0.5
    level_error_db: Annotated[
        _Spread,
        Meta(
            description="RMS change of one radio's gain after the sounding: attenuator and drift."
        ),
    ] = 0.0
    burst_share: Annotated[_Share, Meta(description="Share of the time that Wi-Fi is on.")] = 0.0
    burst_dbm: Annotated[
        float, Meta(ge=-400, le=100, description="Its median power on each subcarrier, while on.")
    ] = -90.0


WAVEFORM_FIGURES = (
    *("overlap", "noise_samples", "noise_scale", "jitter", "tilt", "ripple", "compression"),
    *("max_power_mw", "measures_links", "round_s", "waveform"),
    *("pilots", "pilot_noise", "pilot_error"),
)
"""The fields of ``BenchModel`` that change with the waveform."""
