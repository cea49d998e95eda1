"""The error that a plan will reach, computed rather than simulated, and advice if it is poor."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airmean.channel.channel import Channel
from airmean.core.mixing import is_symmetric, laplacian
from airmean.core.plan import Plan
from airmean.core.units import Floats, Ints
from airmean.core.values import ValueRange
from airmean.planning.disturbance import Disturbance
from airmean.planning.recursion import Steps, exposure, remaining, variances

_MOST_ERROR = 2.0  # Clipping keeps every state within this of the mean.
# The recursion is trusted while a round's interference puts back at most this share of the variance
# that its mixing removes, and while the variance stays too small for clipping to matter.
_MOST_FEEDBACK = 0.5
_MOST_LINEAR_VARIANCE = 0.04
# Live weights balance each round. If a pair's two weights differ by more than this share of their
# sum, over all pairs, that takes gamma from where it is needed, and the nodes mix more slowly.
_MOST_ONE_WAY = 0.6
_MANY_ENTRIES = 16  # From here on, CE hardly differs from one realization to the next.
_CLIPPED_VARIANCE = 0.1  # About where clipping stops an unstable mode.

CAUSES = {
    "mixing": "unfinished mixing",
    "interference": "interference and fading",
    "noise": "receiver noise",
    "imbalance": "unbalanced weights",
}

_REMEDIES = {
    "mixing": "give more --rounds, or strengthen the weakest links",
    "interference": "give more --rounds",
    "noise": "raise --alpha-max, strengthen the weakest links, or give more --rounds",
    "imbalance": "sound the links again, at more power",
}

_REMEDIES_UNTUNED = {
    "mixing": "use --scheme tuned, which chooses the powers and steps, or give more --rounds",
    "interference": "use --scheme tuned, or smaller steps than the paper's, as --fit-steps finds",
    "noise": "use --scheme tuned, or raise --alpha-max",
    "imbalance": "use --scheme tuned or dpgd-pcss, which balance them",
}

_WIDEST_RANGE = 10  # Times the span of the values.


@dataclass(frozen=True, eq=False)
class Prediction:
    """The CE that a plan is expected to reach, in the user's units.

    Attributes:
        ce: CE after the last round, averaged over realizations.
        initial_ce: CE before the first round.
        limits: ``ce`` split by cause, so that the squares add up to its square: ``mixing`` that
            is unfinished, ``interference`` and fading, ``noise``, and ``imbalance`` of the weights.
        rounds: (points,) the rounds at which ``curve`` is given, from 0.
        curve: (points,) the expected CE on the way.
        diverges: Whether the error grows toward the end.
        warning: The cause and the remedy, if the plan diverges or ends over half ``initial_ce``
            (3 % on narrow shared subcarriers), or if the range is far wider than the values.
        method: Where ``ce`` comes from. Steps too large for the ``recursion``, and live weights on
            links that are mostly one-way, get a trial simulation (``pilot``), or only a ``rough``
            figure if that would take long.

    Example:
        >>> network, channel = airmean.random_network(3), airmean.Channel()
        >>> plan = airmean.make_plan(network, channel, rounds=100)
        >>> prediction = airmean.predict(plan, network, channel, values=[20, 22, 27])
        >>> prediction.method, prediction.limited_by
        ('recursion', 'interference')
    """

    ce: float
    initial_ce: float
    limits: dict[str, float]
    rounds: Ints
    curve: Floats
    diverges: bool
    warning: str | None
    method: Literal["recursion", "pilot", "rough"] = "recursion"

    @property
    def limited_by(self) -> str:
        """The largest of the ``limits``."""
        return max(self.limits, key=self.limits.__getitem__)


@dataclass(frozen=True, eq=False)
class Moments:
    """A forecast, in states.

    Attributes:
        rounds: (points,) from 0 to T.
        ce: (points,) the expected CE.
        causes: What each cause adds to the last CE².
        linear: Whether the steps stay so small that clipping, and the heavy tails of fading,
            play no part.
        held_back: Whether live weights will mix more slowly than the plan's would.
    """

    rounds: Ints
    ce: Floats
    causes: dict[str, float]
    linear: bool
    held_back: bool

    @property
    def holds(self) -> bool:
        """Whether ``ce`` is more than an estimate."""
        return self.linear and not self.held_back


def forecast(plan: Plan, gain: Floats, channel: Channel, starts: Floats) -> Moments:
    """Forecast a plan, averaged over (cases, nodes) or (cases, nodes, entries) starting states."""
    forecaster, starts = _Forecaster(plan, gain, channel), np.atleast_3d(starts)
    cases = [[forecaster.follow(entry) for entry in start.T] for start in starts]
    ce = np.minimum(np.mean([_expected_ce(entries) for entries in cases], axis=0), _MOST_ERROR)
    ce[0] = np.sqrt(starts.var(axis=1).mean(axis=1)).mean()
    every = [course for entries in cases for course in entries]
    causes = {key: float(np.mean([each.causes[key] for each in every])) for key in every[0].causes}
    linear = all(each.linear for each in every)
    return Moments(forecaster.steps.edges, ce, causes, linear, forecaster.held_back)


class _Course(NamedTuple):
    """The run of one number a node: each mode's (points, modes) mean and variance."""

    bias: Floats
    variance: Floats
    causes: dict[str, float]
    linear: bool


def _expected_ce(entries: list[_Course]) -> Floats:
    bias = np.hstack([each.bias for each in entries])
    variance = np.hstack([each.variance for each in entries])
    if len(entries) >= _MANY_ENTRIES:
        return np.asarray(np.sqrt((bias**2 + variance).sum(axis=1) / len(entries)))
    return np.asarray(_expected_norm(bias, variance) / np.sqrt(len(entries)))


class _Forecaster:
    """Keeps what does not depend on the starting states."""

    def __init__(self, plan: Plan, gain: Floats, channel: Channel) -> None:
        self.steps = Steps.of(plan)
        live = plan.weights == "live" and channel.model.on_radios
        self._air = air = Disturbance(gain, plan.alpha, plan.gamma, channel, plan.rounds, live=live)
        one_way = np.abs(air.weights - air.weights.T).sum() / 2
        self.held_back = live and bool(one_way > _MOST_ONE_WAY * air.weights.sum())
        # The expected states follow L itself and not its symmetric part: if the weights are not
        # balanced, it is the asymmetry that leads the nodes to a weighted mean.
        self._shapes: NDArray[Any]
        rates, self._shapes = (
            (air.rates, air.modes)
            if is_symmetric(air.weights)
            else np.linalg.eig(laplacian(air.weights))
        )
        self._remaining = remaining(self.steps, rates)

    def follow(self, start: Floats) -> _Course:
        """Forecast the run that begins at these (nodes,) states."""
        air, centre = self._air, float(start.mean())
        amplitudes = np.linalg.solve(self._shapes, start - centre)
        course = ((self._remaining * amplitudes) @ self._shapes.T).real
        course = np.clip(course, -1 - centre, 1 - centre)
        bias = course @ air.modes / len(start)

        from_spread = self.steps.mean_in_stretch(air.interference(course.T).T)
        forcing = np.broadcast_arrays(
            from_spread + air.lasting_interference(centre), air.noise(centre)
        )
        by_cause = variances(
            self.steps,
            air.rates,
            air.coupling,
            np.stack(forcing, axis=-1),
            ceiling=_CLIPPED_VARIANCE,
        )
        interference, noise = by_cause[-1].sum(axis=0)
        misjudged = self._from_sounding(bias, centre)
        variance = by_cause.sum(axis=-1)
        variance[:, 0] += misjudged

        causes = {
            "mixing": (bias[-1, 1:] ** 2).sum(),
            "interference": interference,
            "noise": noise,
            "imbalance": bias[-1, 0] ** 2 + misjudged[-1],
        }
        return _Course(bias, variance, causes, self._is_linear(variance))

    def _from_sounding(self, bias: Floats, centre: float) -> Floats:
        """Give (points,) the variance of the mean that errors in the sounding cause."""
        air = self._air
        # Each mode's amplitude, summed over the rounds with the weights zeta.
        summed = (bias[0, 1:] - bias[:, 1:]) / np.maximum(air.rates[1:], 1e-12 * air.rates[-1])
        pushed = exposure(self.steps, air.rates[:1])[:, 0]
        from_gains = air.from_gain_errors(air.modes[:, 1:] @ summed.T)
        return from_gains + air.steady_push(centre) * pushed**2

    def _is_linear(self, variance: Floats) -> bool:
        loss = self.steps.loss(self._air.rates[1:])
        regained = self.steps.zeta_squared[:, None] * np.diag(self._air.coupling)[1:]
        damped = (regained <= _MOST_FEEDBACK * loss * (2 - loss)).all()
        return bool(damped and variance.sum(axis=1).max() < _MOST_LINEAR_VARIANCE)


def _expected_norm(mean: Floats, variance: Floats) -> Floats:
    """Give E|a| over the last axis, for independent Gaussian a.

    CE averages a root over realizations, which is up to 20 % below the root of the average. For
    Q = |a|², E sqrt(Q) is the integral of (1 - E exp(-s Q)) s^(-3/2) / (2 sqrt(pi)) over s > 0.
    """
    power = np.maximum((mean**2 + variance).sum(axis=-1, keepdims=True), 1e-300)
    integral = np.zeros(power.shape[:-1])
    for s in np.exp(np.arange(-16.0, 17.0)):
        widened = 2 * s * variance / power
        exponent = (np.log1p(widened) / 2 + s * mean**2 / power / (1 + widened)).sum(axis=-1)
        integral -= np.expm1(-exponent) / np.sqrt(s)
    return np.asarray(np.sqrt(power[..., 0]) * integral / (2 * np.sqrt(np.pi)))


def diverges(rounds: Ints, curve: Floats) -> bool:
    """Tell whether the error ends above its start, or far above its best and still rising."""
    earlier = curve[rounds <= rounds[-1] // 4][-1]
    rising = curve[-1] > 1.1 * earlier and curve[-1] > 1.5 * curve.min()
    return bool(rising or curve[-1] > 1.05 * curve[0])


def advice(plan: Plan, channel: Channel, cause: str) -> str:
    """Name what limits a plan, and the remedy."""
    tuned = plan.name == "tuned"
    remedy = channel.model.remedy(cause, live=plan.weights == "live", tuned=tuned)
    remedy = remedy or (_REMEDIES if tuned else _REMEDIES_UNTUNED)[cause]
    return f"the main cause is {CAUSES[cause]}: {remedy}"


def failure(plan: Plan, channel: Channel, rounds: Ints, curve: Floats, cause: str) -> str | None:
    """Warn of a plan that diverges or ends poorly."""
    if curve[0] == 0:  # The nodes agree already, and no error is a share of that.
        return None
    ending = f"end at {curve[-1] / curve[0]:.0%} of its starting error"
    rising = diverges(rounds, curve)
    if rising and curve[-1] > curve[0] / 2:
        ending = f"diverge, and to {ending}"
    elif rising:
        ending += f", up from {curve.min() / curve[0]:.1%} as it starts to diverge"
    elif curve[-1] <= curve[0] * channel.model.poor_share:
        return None
    return f"{plan.name} is predicted to {ending}; {advice(plan, channel, cause)}"


def wide_range(value_range: ValueRange, start: Floats) -> str | None:
    """Warn of a range that is far wider than the (nodes,) or (nodes, size) states that it holds."""
    spans = np.ptp(start, axis=0)
    widths = np.where(spans > 0, value_range.half_widths, 0)  # A constant entry wastes no range.
    filled = float(np.linalg.norm(spans * widths) / (np.linalg.norm(widths) or 1)) / 2
    if not 0 < filled < 1 / _WIDEST_RANGE:
        return None
    low, high = value_range.low, value_range.high
    bounds = f" {low:.10g} to {high:.10g}" if np.ndim(low) == 0 else ""
    return (
        f"the range{bounds} is {1 / filled:,.0f} times as wide as the values lie apart, and the "
        "error from noise grows with its width; give the narrowest --range LOW HIGH that is sure "
        "to hold them"
    )
