"""A channel as a user chooses it: its kind, the duplex mode and the noise."""

from dataclasses import dataclass, field
from typing import get_args

import numpy as np

from airmean.channel.bench import Bench
from airmean.channel.kinds import Fluctuations, Ideal, Kind, Paper, Selective, Switching
from airmean.channel.own import ChannelModel, Own
from airmean.channel.settings import BenchModel
from airmean.core.choices import Duplex
from airmean.core.schedule import duty_cycle
from airmean.core.units import Floats, from_db
from airmean.errors import InputError, name_list
from airmean.system.loading import find_code, instantiate

BUILT_IN_CHANNELS = (Paper.name, Selective.name, Ideal.name, Bench.name)


@dataclass(frozen=True)
class Channel:
    """A model of fading, duplexing and noise.

    Attributes:
        kind: ``paper`` has Rayleigh fading that is new each round, and the same in both
            directions and on both subcarriers. In ``selective`` the subcarriers fade
            independently. In ``ideal`` each energy is its mean plus the noise. ``bench`` is radios
            in a room, in half duplex; see ``BenchModel``. Or give a ``ChannelModel`` of your own.
        duplex: Whether nodes listen while they send, on any kind but ``bench``.
        noise_dbm: Noise power on each subcarrier: one figure, or one for each node.
        bench: Used by the ``bench`` kind only.
        model: The class of this kind, which says what is heard and with what variance.
    """

    kind: str | ChannelModel | type[ChannelModel] = "paper"
    duplex: Duplex = "full"
    noise_dbm: float | tuple[float, ...] = -90.0
    bench: BenchModel = field(default_factory=BenchModel)
    model: Kind = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.duplex not in (known := get_args(Duplex)):
            raise InputError(f"a channel cannot be {self.duplex!r}; choose from {name_list(known)}")
        if not (np.asarray(self.noise_dbm) < np.inf).all():
            raise InputError(f"noise_dbm is {self.noise_dbm}; give a power in dBm, such as -90")
        model = _model(self.kind, self.bench)
        object.__setattr__(self, "model", model)
        if isinstance(model, Own):  # A copy of this channel then shares the instance.
            object.__setattr__(self, "kind", model.code)

    @property
    def half_duplex(self) -> bool:
        """Whether a node hears only the other half of the network in each round."""
        return self.model.on_radios or self.duplex == "half"

    def share(self, nodes: int) -> float:
        """Give the share of rounds in which a node hears a given neighbour."""
        return duty_cycle(nodes) if self.half_duplex else 1.0

    def noise_power(self, nodes: int) -> Floats:
        """Give (nodes,) sigma² in mW."""
        power = from_db(self.noise_dbm)
        if power.shape not in ((), (nodes,)):
            raise InputError(f"noise_dbm has {power.size} entries for {nodes} nodes")
        return np.full(nodes, power)

    def gain_uncertainty(self, gain: Floats) -> Floats:
        """Give (listener, sender) the relative standard error of each gain that a plan assumes."""
        return np.sqrt(self.model.gain_variance(gain, self.noise_power(len(gain))))

    def fluctuations(self, nodes: int, rounds: int, *, live: bool = False) -> Fluctuations:
        """Give the terms of a round's variance. With ``live``, gamma follows the links."""
        half = self.half_duplex
        switching = Switching.in_half_duplex(nodes, rounds) if half else Switching(nodes)
        return self.model.fluctuations(switching, rounds, live=live)


def _model(choice: object, bench: BenchModel) -> Kind:
    built_in = {each.name: each for each in (Paper(), Selective(), Ideal(), Bench(bench))}
    if isinstance(choice, str) and choice in built_in:
        return built_in[choice]
    found = find_code(choice, ChannelModel, key="channel", built_in=built_in)
    code: ChannelModel = instantiate(found, key="channel")
    if not (isinstance(code.plans_as, str) and code.plans_as in built_in):
        raise InputError(
            f"{type(code).__name__}.plans_as is {code.plans_as!r:.60}; "
            f"choose from {name_list(built_in)}"
        )
    return Own(code, built_in[code.plans_as])
