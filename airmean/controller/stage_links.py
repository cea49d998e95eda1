"""What the controller does with each round's measured links. No value is needed for any of it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from airmean.core.bias import BiasBound, Movement
from airmean.core.types import Bools, Floats
from airmean.core.weights import LiveWeights
from airmean.model.orders import Hearing
from airmean.model.round import Round
from airmean.model.sounding import Sounding
from airmean.model.stage import Stage
from airmean.model.waveform import Waveform
from airmean.sdr.follower import Follower


class Weighing(NamedTuple):
    """A round's (nodes,) gamma, with the (listener, sender) gains and the noise behind it."""

    gamma: Floats
    gain: Floats
    gain_variance: Floats
    noise_mw: Floats


class StageLinks:
    """Follows the radios through one stage, gives each round's gamma, and bounds the bias.

    Args:
        sounding: Of the stage's nodes alone.
        bounds_bias: Whether the rule is the one for which the bound holds.
    """

    def __init__(
        self, stage: Stage, sounding: Sounding, waveform: Waveform, *, seed: int, bounds_bias: bool
    ) -> None:
        plan, gain = stage.plan, sounding.network.gain
        self.stage, self._seed = stage, seed
        live = plan.weights == "live"
        self.follower = Follower(sounding, waveform, live=live)
        self._weights = LiveWeights(plan, gain, stage.noise_mw, stage.share) if live else None
        self._bias = BiasBound(plan, gain, stage.share) if bounds_bias else None
        self._movement = Movement(len(plan.nodes))

    def halves(self, number: int) -> Bools:
        """Give (nodes,) True for those that send first in a round of the run."""
        return self.stage.plan.halves_in(self.stage.step(number), seed=self._seed)

    def weigh(self, number: int, hearings: Sequence[Hearing], sent_mw: Sequence[float]) -> Weighing:
        """Turn what the nodes heard and sent into gamma. It leaves no mark until ``commit``."""
        gain, variance = self.follower.observe(hearings, sent_mw, self.halves(number))
        noise_mw = np.array([hearing.noise_mw for hearing in hearings])
        return Weighing(self._gamma(number, gain, variance, noise_mw), gain, variance, noise_mw)

    def commit(self, number: int, weighing: Weighing) -> tuple[float | None, float | None]:
        """Count a round as done, and give the links' movement in dB and the bound on the bias."""
        gamma, gain, variance, _ = weighing
        self._movement.add(gain, variance)
        if self._weights is not None:
            self._weights.commit()
        if self._bias is not None:
            self._bias.add(self.stage.step(number), gamma, gain, variance, self.halves(number))
        return self._movement.rms_db, self._bias.share_of_start if self._bias else None

    def recall(self, rounds: Iterable[Round]) -> Round | None:
        """Go through the stage's recorded rounds again, and give the last, if there is one."""
        done = None
        for done in rounds:
            measured = done.gain, done.gain_variance, done.noise_mw
            self._gamma(done.round, *measured)
            self.commit(done.round, Weighing(done.gamma, *measured))
        return done

    def _gamma(self, number: int, gain: Floats, variance: Floats, noise_mw: Floats) -> Floats:
        if self._weights is None:
            return self.stage.plan.gamma
        step = self.stage.step(number)
        return self._weights.gamma(step, gain, variance, self.halves(number), noise_mw)
