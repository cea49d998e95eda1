"""What a rule in NumPy hears: through the compiled channels, a user's own, or a bench that moves.

The last is the ``bench`` channel with all that the compiled one leaves out: a room that moves,
radios that warm, Wi-Fi, live weights, and the multipath that a vector meets.
"""

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from airmean.channel.movement import quick_normals
from airmean.channel.own import Own, OwnFading
from airmean.channel.timing import SLOTS, first_round_s
from airmean.core.agent import scale_energies
from airmean.core.plan import Plan
from airmean.core.units import Bools, Floats
from airmean.planning.live_weights import LiveWeights, Totals, pilot_turns
from airmean.sim.trials import Trials

_BENCH_STREAM, _OWN_STREAM = 107, 108
_NUMBERS_AHEAD = 2_000_000  # A room answers far faster for many rounds at once.


class Propagation(Protocol):
    """A channel, for one plan and one batch of realizations."""

    def hear(self, number: int, shares: Floats, halves: Bools | None) -> Floats:
        """Turn a round's (nodes, realizations, pairs, 2) shares into what the rules hear."""


def make_propagation(plan: Plan, trials: Trials, batch: range, pairs: int) -> Propagation:
    """Give the fastest way to play the channel, for nodes that each send so many pairs."""
    if isinstance(model := trials.channel.model, Own):
        return OwnChannel(model, plan, trials, batch, pairs)
    if not trials.holds_still(plan):
        return MovingBench(
            plan, trials, range(trials.skipped + batch.start, trials.skipped + batch.stop)
        )
    from airmean.sim.engine.driver import CompiledChannel

    return CompiledChannel(plan, trials, batch, pairs)


class OwnChannel:
    """A user's ``ChannelModel``. Every plan meets the same draws."""

    def __init__(self, model: Own, plan: Plan, trials: Trials, batch: range, pairs: int) -> None:
        nodes = trials.network.size
        self._gamma, self._duty = plan.gamma, trials.channel.share(nodes)
        self._fading = OwnFading(
            model.code,
            trials.network,
            alpha=plan.alpha,
            noise_mw=trials.channel.noise_power(nodes),
            realizations=len(batch),
            pairs=pairs,
            rng=np.random.default_rng([trials.seed, _OWN_STREAM, batch.start]),
        )

    def hear(self, number: int, shares: Floats, halves: Bools | None) -> Floats:
        """Turn a round's (nodes, realizations, pairs, 2) shares into what the rules hear."""
        by_subcarrier = shares.reshape(*shares.shape[:2], -1).transpose(1, 2, 0)
        signal_mw = self._fading.energies(number, by_subcarrier, halves)
        heard = scale_energies(signal_mw, noise_mw=0.0, gamma=self._gamma, share=self._duty)
        return heard.transpose(2, 0, 1).reshape(shares.shape)


class MovingBench:
    """Turns the shares that the nodes send into what they hear, for one batch of realizations."""

    def __init__(self, plan: Plan, trials: Trials, batch: range) -> None:
        channel, gain = trials.channel, trials.network.gain
        self._plan, self._model, self._share = plan, channel.bench, channel.share(len(gain))
        self._error = channel.model.energy_error
        self._noise_mw = channel.noise_power(len(gain))
        self._quiet_mw = np.tile(self._noise_mw, (len(batch), 1))
        self._rng = np.random.default_rng([trials.seed, _BENCH_STREAM, batch.start])
        missed = channel.gain_uncertainty(gain) * self._normal(len(batch), *gain.shape)
        self._gain = gain * np.maximum(1 + missed, 0)
        self._room = _course_of_the_room(plan, trials, batch)
        live = plan.weights == "live"
        self._weights = LiveWeights(plan, gain, self._noise_mw, self._share) if live else None

    def hear(self, number: int, shares: Floats, halves: Bools | None) -> Floats:
        """Turn a round's (nodes, realizations, size, 2) shares into what the rules hear."""
        assert halves is not None
        change, burst_mw = next(self._room)
        arriving_mw = self._gain * change * (self._plan.alpha * (halves[:, None] != halves))
        sent = shares.swapaxes(0, 1)
        noise_mw = self._quiet_mw
        if burst_mw is not None:  # Those that send first listen in the last two slots.
            captures_mw = self._noise_mw + np.where(halves, burst_mw[:, 2:], burst_mw[:, :2])
            noise_mw = self._merged_noise_mw(captures_mw, arriving_mw, sent.shape[2])
        signal_mw = self._energies_mw(arriving_mw, sent, noise_mw)
        gamma = self._plan.gamma
        if self._weights is not None:
            gain, variance = self._measured_gains(number, halves, arriving_mw, sent, noise_mw)
            totals = self._totals(arriving_mw, signal_mw, sent, noise_mw)
            gamma = self._weights.gamma(number, gain, variance, halves, noise_mw, totals)
            self._weights.commit()
        # A listener takes off the noise of the moment, so none is left on average.
        heard = scale_energies(
            signal_mw, noise_mw=0.0, gamma=gamma[..., None, None], share=self._share
        )
        return heard.swapaxes(0, 1)

    def _energies_mw(self, arriving_mw: Floats, sent: Floats, noise_mw: Floats) -> Floats:
        """Give (realizations, listener, size, 2) the energies, less the noise."""
        model, squared = self._model, arriving_mw**2
        if model.compression:
            sent = sent * (1 + model.compression * (sent - sent[..., ::-1]))
        total, squares = _sum_senders(arriving_mw, sent), _sum_senders(squared, sent**2)
        variance = self._error.variance(total, squares, noise_mw[..., None, None])
        signal_mw = total + np.sqrt(variance) * self._normal(*total.shape)
        if model.ripple:
            # A pair shares its gain, so its two errors are correlated: a 2 x 2 Cholesky factor.
            first = np.sqrt(squares[..., 0])
            both = _sum_senders(squared, sent[..., 0] * sent[..., 1]) / np.where(first, first, 1)
            second = np.sqrt(np.maximum(squares[..., 1] - both**2, 0))
            one, other = model.ripple * self._normal(2, *first.shape)
            signal_mw[..., 0] += first * one
            signal_mw[..., 1] += both * one + second * other
        return np.asarray(signal_mw)

    def _measured_gains(
        self, number: int, halves: Bools, arriving_mw: Floats, sent: Floats, noise_mw: Floats
    ) -> tuple[Floats, Floats]:
        """Give the gains as the listeners find them, and their variances. The others are NaN."""
        model, nodes = self._model, len(halves)
        shown = np.full(nodes, not model.pilots)
        for half in map(np.flatnonzero, (halves, ~halves)) if model.pilots else ():
            shown[half[pilot_turns(number, half, nodes, model.pilots)]] = True
        listener, sender = np.nonzero((halves[:, None] != halves) & shown)
        true_mw, noise_mw = arriving_mw[:, listener, sender], noise_mw[:, listener]
        if model.pilots:
            error = 2 * model.pilot_noise * true_mw * noise_mw + (model.pilot_error * true_mw) ** 2
        else:  # The values' own tones show a link, unless its sender is silent.
            error = self._error.from_noise(true_mw, noise_mw) + (model.jitter * true_mw) ** 2
            error /= sent.shape[2]
            if not sent.all():
                true_mw[sent.max(axis=(2, 3))[:, sender] == 0] = np.nan
        found_mw = true_mw + np.sqrt(error) * quick_normals(self._rng.bit_generator, *error.shape)
        alpha = self._plan.alpha
        gain, variance = np.full_like(arriving_mw, np.nan), np.zeros_like(arriving_mw)
        gain[:, listener, sender] = found_mw / alpha[sender]
        variance[:, listener, sender] = error / alpha[sender] ** 2
        return gain, variance

    def _totals(
        self, arriving_mw: Floats, signal_mw: Floats, sent: Floats, noise_mw: Floats
    ) -> Totals | None:
        """Give the power that each listener heard in all, where pilots take turns."""
        if not self._model.pilots:
            return None
        each_mw = arriving_mw / 2  # On one subcarrier of a pair.
        variance = self._error.variance(each_mw.sum(axis=-1), (each_mw**2).sum(axis=-1), noise_mw)
        return Totals(signal_mw.sum(axis=-1).mean(axis=-1), 2 * variance / sent.shape[2])

    def _merged_noise_mw(self, captures_mw: Floats, arriving_mw: Floats, size: int) -> Floats:
        """Give the steady noise that is as harmful as that of two (..., 2, listener) captures.

        Both captures hold a single number, so a listener can do without one that a burst has hit.
        """
        mean_mw, quiet_mw = captures_mw.mean(axis=1), captures_mw.min(axis=1)
        if size > 1 or (mean_mw == quiet_mw).all():
            return np.asarray(mean_mw)
        signal_mw = arriving_mw.sum(axis=-1) / 2
        alone = (
            2 * self._error.from_noise(signal_mw, quiet_mw) + (self._model.tilt * signal_mw) ** 2
        )
        root = np.sqrt(signal_mw**2 + self._model.noise_samples * alone)
        return np.asarray(np.minimum(mean_mw, (root - signal_mw) / self._model.noise_scale))

    def _normal(self, *shape: int) -> Floats:
        return self._rng.standard_normal(shape)


def _sum_senders(weights: Floats, sent: Floats) -> Floats:
    """Apply (realizations, listener, sender) weights to (realizations, sender, ...) figures."""
    return np.asarray(weights @ sent.reshape(*sent.shape[:2], -1)).reshape(sent.shape)


def _course_of_the_room(
    plan: Plan, trials: Trials, batch: range
) -> Iterator[tuple[Floats, Floats | None]]:
    """Give each round's gains over the sounded ones, and (..., slots, listener) any bursts."""
    nodes, round_s = trials.network.size, trials.channel.bench.round_s
    while trials.varying is None:
        yield np.ones((1, 1, 1)), None
    rooms = [trials.varying.realization(index) for index in batch]
    lasting = np.array([each.lasting_change(plan.alpha) for each in rooms])
    ahead = max(_NUMBERS_AHEAD // (len(batch) * nodes**2), 1)
    changes = np.empty((min(ahead, plan.rounds), *lasting.shape))
    for first in range(0, plan.rounds, ahead):
        begin_s = first_round_s(nodes) + round_s * np.arange(first, min(first + ahead, plan.rounds))
        slots_s = begin_s[:, None] + round_s * np.arange(SLOTS) / SLOTS
        for index, each in enumerate(rooms):
            change = each.room.change(begin_s + round_s / 2)
            np.multiply(change, lasting[index], out=changes[: len(change), index])
        bursts_mw: Iterable[Floats | None] = [None] * len(begin_s)
        if trials.varying.room.model.burst_share:
            bursts_mw = np.stack([each.burst_mw(slots_s) for each in rooms], 1)
        yield from zip(changes, bursts_mw, strict=False)
