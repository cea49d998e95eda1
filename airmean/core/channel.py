"""What the air does to a round, as far as a plan or a simulation needs to know."""

from dataclasses import dataclass, field
from typing import get_args

import numpy as np

from airmean.core.bench_model import BenchModel
from airmean.core.choices import ChannelKind, Duplex
from airmean.core.schedule import apart_share
from airmean.core.types import Floats
from airmean.core.units import from_db
from airmean.errors import InputError, name_list


@dataclass(frozen=True)
class Channel:
    """A model of fading, duplexing and noise.

    Attributes:
        kind: ``paper`` has Rayleigh fading that is new each round, and the same in both
            directions and on both subcarriers. In ``selective`` the subcarriers fade
            independently. ``bench`` is radios in a room, in half duplex; see ``BenchModel``.
        duplex: Whether nodes listen while they send, for the two fading channels.
        noise_dbm: Noise power on each subcarrier: one figure, or one for each node.
        bench: Used by the ``bench`` kind only.
    """

    kind: ChannelKind = "paper"
    duplex: Duplex = "full"
    noise_dbm: float | tuple[float, ...] = -90.0
    bench: BenchModel = field(default_factory=BenchModel)

    def __post_init__(self) -> None:
        for choice, known in (self.kind, get_args(ChannelKind)), (self.duplex, get_args(Duplex)):
            if choice not in known:
                raise InputError(f"a channel cannot be {choice!r}; choose from {name_list(known)}")
        if not (np.asarray(self.noise_dbm) < np.inf).all():
            raise InputError(f"noise_dbm is {self.noise_dbm}; give a power in dBm, such as -90")

    @property
    def half_duplex(self) -> bool:
        """Whether a node hears only the other half of the network in each round."""
        return self.kind == "bench" or self.duplex == "half"

    def share(self, nodes: int) -> float:
        """Give the share of rounds in which a node hears a given neighbour."""
        return apart_share(nodes) if self.half_duplex else 1.0

    def noise_power(self, nodes: int) -> Floats:
        """Give (nodes,) sigma² in mW."""
        power = from_db(self.noise_dbm)
        if power.shape not in ((), (nodes,)):
            raise InputError(f"noise_dbm has {power.size} entries for {nodes} nodes")
        return np.full(nodes, power)

    def gain_uncertainty(self, gain: Floats) -> Floats:
        """Give (listener, sender) the relative standard error of each gain that a plan assumes."""
        if self.kind != "bench":
            return np.zeros_like(gain)
        sounded_mw = np.where(gain > 0, gain * self.bench.sounding_mw, np.inf)
        inverse_snr = self.noise_power(len(gain))[:, None] / sounded_mw
        from_noise = (2 * inverse_snr + inverse_snr**2) / self.bench.sounding_samples
        # A link lost in the noise is off by no more than its own size.
        return np.sqrt(np.minimum(self.bench.gain_error**2 + from_noise, 1.0))
