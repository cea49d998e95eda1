"""The few numbers that describe a bench of radios at symbol level."""

from typing import Annotated

import msgspec

_Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
_Samples = Annotated[float, msgspec.Meta(ge=1, le=1e15)]


class BenchModel(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What a round on radios does to the energies. A sounding measures these.

    The links are static. A listener whose senders arrive on a subcarrier with the powers P_m,
    S in all, measures S + sigma² plus a Gaussian error, new for each round and subcarrier, of
    variance

        overlap (S² - sum P_m²) + (2 S sigma² + sigma⁴) / noise_samples + jitter² S².

    The plan comes from a sounding, so for a whole run each true gain is off by a Gaussian share,
    with the variance below for a link sounded at the signal-to-noise ratio q, and each true noise
    power by one with the variance 1 / sounding_samples.

        gain_error² + (2 / q + 1 / q²) / sounding_samples

    Attributes:
        overlap: Mean squared correlation between two senders' tones, over a round's captures.
        noise_samples: Independent noise samples behind one subcarrier's energy in one round.
        jitter: Relative error of an energy that no averaging removes.
        sounding_samples: Independent noise samples behind one sounded gain or noise power.
        gain_error: Relative error of a strong link's gain.
        sounding_mw: The power on each subcarrier at which the links were sounded.
    """

    overlap: _Share = 1e-4
    noise_samples: _Samples = 500.0
    jitter: _Share = 1e-3
    sounding_samples: _Samples = 10_000.0
    gain_error: _Share = 2e-3
    sounding_mw: Annotated[float, msgspec.Meta(gt=0, le=1e6)] = 2.5
