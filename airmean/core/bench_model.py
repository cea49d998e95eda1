"""The few numbers that describe a bench of radios at symbol level."""

from typing import Annotated

from msgspec import Meta, Struct

_Share = Annotated[float, Meta(ge=0, le=1)]
_Samples = Annotated[float, Meta(ge=1, le=1e15)]


class BenchModel(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What a round on radios does to the energies. A sounding measures these.

    The defaults are those of the default waveform on a small bench.

    The links are static. A listener whose senders arrive on a subcarrier with the powers P_m,
    S in all, measures S + sigma² plus a Gaussian error, new for each round and subcarrier, of
    variance

        overlap (S² - sum P_m²) + (2 S sigma² + sigma⁴) / noise_samples + jitter² S².

    The plan comes from a sounding, so for a whole run each true gain is off by a Gaussian share,
    with the variance below for a link sounded at the signal-to-noise ratio q, and each true noise
    power by one with the variance 1 / sounding_samples.

        gain_error² + (2 / q + 1 / q²) / sounding_samples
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
    sounding_samples: Annotated[
        _Samples, Meta(description="Independent noise samples behind one sounded figure.")
    ] = 39_000.0
    gain_error: Annotated[_Share, Meta(description="Relative error of a strong link's gain.")] = (
        5e-4
    )
    sounding_mw: Annotated[
        float, Meta(gt=0, le=1e6, description="Power on each subcarrier in the sounding, in mW.")
    ] = 1.0
