"""What a sounding found."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from airmean.channel.channel import Channel
from airmean.channel.settings import BenchModel
from airmean.core.choices import Tones
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.units import Floats, to_db
from airmean.errors import RunError, name_list
from airmean.sdr.commands import Calibration
from airmean.sdr.settings import SignalSettings

logger = logging.getLogger(__name__)

_DB_PER_RELATIVE_ERROR = 10 / np.log(10)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One capture as a node heard it, with the two bands in which it measures energy."""

    node: str
    frequency_hz: Floats
    power_dbfs: Floats
    bands_hz: tuple[tuple[float, float], tuple[float, float]]


class Sounding(msgspec.Struct, frozen=True, kw_only=True):
    """Links, noise and crystals as measured, in the radios' nominal mW. Lists follow ``nodes``.

    Attributes:
        gain: [listener][sender] linear; 0 for a link that was lost in the noise.
        uncertainty: [listener][sender] each gain's relative standard error.
        noise_mw: In ``signal.band_hz``, between bursts, the converter's own noise included.
        power_mw: What each node sent. It is also the most that a plan may ask of one.
        headroom_db: What each receiver had left while most of the others sent this much.
        calibrations: The RX gain and the frequency offset under which all this holds.
        bench: What the simulator needs to know of these radios.
        spectrum_dbfs: What ``spectrum_node`` heard while all others sent, less its own offset.
        size: The entries that the waveform was for. A vector's gains are means over its band.
        tones: How the senders lie in the spectrum, and in the rounds that ``bench`` describes.
        bins: The width of a shared subcarrier.
        bands_hz: The two stretches that tones lie in; None for those of ``signal``.
    """

    nodes: tuple[str, ...]
    gain: list[list[float]]
    uncertainty: list[list[float]]
    noise_mw: list[float]
    power_mw: float
    headroom_db: list[float]
    calibrations: list[Calibration]
    bench: BenchModel
    signal: SignalSettings
    spectrum_node: str
    spectrum_dbfs: tuple[float, ...]
    size: int = 1
    tones: Tones = "spread"
    bins: int = 1
    bands_hz: tuple[tuple[float, float], tuple[float, float]] | None = None

    @property
    def network(self) -> Network:
        """The links to plan for."""
        return Network(self.nodes, np.array(self.gain))

    @property
    def uncertainty_db(self) -> Floats:
        """(listener, sender) each gain's standard error in dB."""
        return np.asarray(np.array(self.uncertainty) * _DB_PER_RELATIVE_ERROR)

    @property
    def channel(self) -> Channel:
        """The channel to plan for."""
        return Channel("bench", noise_dbm=tuple(to_db(self.noise_mw).tolist()), bench=self.bench)

    @property
    def spectrum(self) -> Spectrum:
        """One capture, with the two bands."""
        points = len(self.spectrum_dbfs)
        frequency_hz = ((np.arange(points) + 0.5) / points - 0.5) * self.signal.sample_rate_hz
        power_dbfs = np.array(self.spectrum_dbfs)
        bands_hz = self.bands_hz or self.signal.bands_hz
        return Spectrum(self.spectrum_node, frequency_hz, power_dbfs, bands_hz)

    def calibration(self, name: str) -> Calibration:
        """Give the command that readies a node for rounds."""
        return self.calibrations[self.nodes.index(name)]

    def select(self, nodes: Sequence[str]) -> "Sounding":
        """Keep these nodes, in this order. Their calibrations stay valid."""
        rows = [self.nodes.index(name) for name in nodes]
        return msgspec.structs.replace(
            self,
            nodes=tuple(nodes),
            gain=np.array(self.gain)[np.ix_(rows, rows)].tolist(),
            uncertainty=np.array(self.uncertainty)[np.ix_(rows, rows)].tolist(),
            noise_mw=[self.noise_mw[row] for row in rows],
            headroom_db=[self.headroom_db[row] for row in rows],
            calibrations=[self.calibrations[row] for row in rows],
        )

    def fit(self, plan: Plan) -> Plan:
        """Trade alpha for gamma if a plan asks for too much power. Its mixing stays the same."""
        excess = float(plan.alpha.max()) / self.power_mw
        if excess <= 1:
            return plan
        if excess > 1.001:
            logger.warning(
                "plan %s sends up to %.3g mW, and this bench carries %.3g; every alpha is "
                "divided by %.3g, and every gamma multiplied by it",
                *(plan.name, plan.alpha.max(), self.power_mw, excess),
            )
        alpha = np.minimum(plan.alpha / excess, self.power_mw)
        return dataclasses.replace(plan, alpha=alpha, gamma=plan.gamma * excess)

    def require_connected(self) -> None:
        """Stop if some node cannot reach another, and name the groups."""
        groups = self.network.groups()
        if len(groups) > 1:
            listed = name_list(f"{{{name_list(group)}}}" for group in groups)
            raise RunError(
                f"the sounding found {len(groups)} groups that cannot all hear each other above "
                f"the noise: {listed}. Check the antennas, or move the radios closer"
            )
