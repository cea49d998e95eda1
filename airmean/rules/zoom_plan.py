"""The plan of ``zoom``: its steps zeta[t] and its scale k[t], searched together.

The search minimises a forecast of the last CE², mode by mode. A large k is quiet, but the pull
between two nodes goes as sin(k d) / k, so a node that is still d = pi / k away stays behind for
good. The forecast therefore follows several sizes of the starting disagreement, up to a rare one,
and weighs each by its chance.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from threadpoolctl import threadpool_limits

from airmean.channel.channel import Channel
from airmean.core.consensus import RADIUS
from airmean.core.mixing import laplacian, link_weights
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.units import Floats
from airmean.planning.descent import by_differences, descend
from airmean.planning.disturbance import lasting_scale
from airmean.planning.objective import VALUE_VARIANCE
from airmean.planning.schemes import make_plan

_FIRST_SCALE = 2.5  # Under this, x itself is sent: it is the quieter code, and cannot lock.
_LAST_SCALE = 1e6
# Each mode's starting amplitude in standard deviations, and the chance of about that much.
_SIZES = np.array([0.5, 1.1, 1.7, 2.3, 2.9])
_CHANCES = np.array([0.58, 0.26, 0.11, 0.04, 0.01])
_OFF_CENTRE = 0.05  # What a range that is not centred on the values adds to the mean's square.
_GROUPS = 12  # Of modes with like rates, which the forecast follows as one.
_KNOTS = 10  # The points that fix each of the two curves.
_STRETCHES = 80  # Of rounds in which the forecast holds the steps constant.
_NUDGE = 1e-6  # For the gradient, by finite differences.
_BLEND = 5.0  # The forecast passes from x to the sine within ±10 % of the first scale.

# A node's distance from the others adds noise. These factors are rough means over the range and
# the circle: of fading while x is sent, and of fading and of the sine's own bend afterwards.
_FADING_BY_SIZE, _FADING_BY_DIFFERENCE, _BEND_BY_DIFFERENCE = 0.7, 1.2, 0.3
# The signed code needs narrow subcarriers to gain anything, and links that stay within some 5 %.
_LEAST_OVERLAP, _MOST_LINK_VARIANCE = 0.05, 0.05**2


class _Code(NamedTuple):
    """The variance of a step at consensus, in units of those that ``_node_noise`` gives.

    The sine's figures are for k = 1, and are means over a circle of the phase.
    """

    fading: float
    thermal: float
    sine_fading: float
    sine_thermal: float


_SPLIT = _Code(
    lasting_scale(np.sqrt(_OFF_CENTRE)), 2 * RADIUS**2, sine_fading=0.45, sine_thermal=2.5
)


def _signed_code(nodes: int) -> _Code:
    """Its fading goes with the square of the state, which at consensus is the values' mean."""
    return _Code(VALUE_VARIANCE / nodes + _OFF_CENTRE, 1.0, sine_fading=0.3, sine_thermal=3.0)


def plan_zoom(network: Network, channel: Channel, *, rounds: int, alpha_max: float) -> Plan:
    """Take the powers of ``tuned``, and find the steps and the scale for them."""
    powers = make_plan(network, channel, rounds=rounds, alpha_max=alpha_max)
    gamma = powers.gamma / (powers.gamma * (network.gain @ powers.alpha)).max()
    weights = link_weights(network.gain, powers.alpha, gamma)
    signed = _suits_signed_code(channel, network.size, rounds)
    code = _signed_code(network.size) if signed else _SPLIT
    with threadpool_limits(1):  # So that every machine finds the same plan.
        noise = gamma * channel.noise_power(network.size)
        forecast = _ZoomForecast.of(weights, noise, channel, code)
        knots = _search(forecast, rounds)
    zeta, scale = _curves(knots, np.arange(rounds, dtype=float) + 0.5, rounds)
    tables = {"scale": np.where(scale < _FIRST_SCALE, 0.0, scale)}
    return Plan(
        "tuned",
        network.nodes,
        powers.alpha,
        gamma,
        zeta,
        np.zeros(rounds),
        "least forecast error of zoom",
        "live" if channel.model.measures_links else "sounded",
        tables={**tables, "weights": weights} if signed else tables,
    )


def _suits_signed_code(channel: Channel, nodes: int, rounds: int) -> bool:
    """Tell whether a listener's weights will sum to what the plan says, and that is worth using."""
    model = channel.model
    if not model.on_radios:
        return model.fades
    terms = channel.fluctuations(nodes, rounds)
    holds_still = terms.links.one_way + terms.levels <= _MOST_LINK_VARIANCE
    return holds_still and model.energy_error.overlap >= _LEAST_OVERLAP and not model.measures_links


@dataclass(frozen=True, eq=False)
class _ZoomForecast:
    """The modes of the mean weights, in groups of like rate. Group 0 is the mean alone.

    Amplitudes are scaled so that their squares add up to CE². A noise is the variance that a round
    with zeta = 1 adds to a group. A matrix takes the groups' squared amplitudes, on the left.

    Attributes:
        rates: (groups,) how fast each decays.
        start: (groups,) its expected squared amplitude at the start.
        strain: The squared difference across the links that mix each group.
        fading: (groups,) the noise from fading, if all nodes send at full power.
        thermal: (groups,) the noise from the receivers.
        by_size: The fading noise that the nodes' distance from their mean adds while x is sent.
        by_difference: The noise that the differences across links add once the sine is sent.
    """

    code: _Code
    nodes: int
    rates: Floats
    start: Floats
    strain: Floats
    fading: Floats
    thermal: Floats
    by_size: Floats
    by_difference: Floats

    @classmethod
    def of(cls, weights: Floats, noise: Floats, channel: Channel, code: _Code) -> Self:
        """Find the modes of (listener, sender) weights, with (nodes,) gamma sigma² as the noise."""
        nodes, sums = len(weights), weights.sum(axis=1)
        symmetric = (weights + weights.T) / 2
        # Shifting the mean down keeps it first, however slow the next mode is.
        rates, modes = np.linalg.eigh(laplacian(symmetric) - symmetric.max() / nodes)
        cuts = np.unique(np.geomspace(1, nodes, _GROUPS).round().astype(int))[:-1]
        cuts = np.arange(1, nodes) if nodes <= _GROUPS else cuts
        groups = np.split(modes * np.sqrt(nodes), cuts, axis=1)
        counts = np.array([group.shape[1] for group in groups])
        at_nodes = np.array([np.mean(group**2, axis=1) for group in groups])
        across = np.array([_squared_differences(group) for group in groups], dtype=np.float32)
        flat = across.reshape(len(groups), -1)
        carried = flat * symmetric.ravel().astype(np.float32)
        to_groups = (at_nodes * counts[:, None]).T / nodes**2
        fading, thermal = _node_noise(weights, noise, channel)
        differences = np.einsum("gnm,nm->gn", across, weights) / sums
        per_difference = _FADING_BY_DIFFERENCE * fading + _BEND_BY_DIFFERENCE * sums**2
        return cls(
            code=code,
            nodes=nodes,
            rates=np.array([max(part.mean(), 0) for part in np.split(rates, cuts)]),
            start=np.append(0, counts[1:]) * VALUE_VARIANCE / nodes,
            strain=(flat @ carried.T / np.maximum(carried.sum(axis=1), 1e-30)).astype(float),
            fading=fading @ to_groups,
            thermal=thermal @ to_groups,
            by_size=_FADING_BY_SIZE * (at_nodes @ weights.T / sums * fading) @ to_groups,
            by_difference=(differences * per_difference) @ to_groups,
        )

    def log_error(self, lengths: Floats, zeta: Floats, scale: Floats) -> Floats:
        """Give (plans,) the log of the expected last CE², from (plans, stretches) steps."""
        left = np.tile(_SIZES[:, None] ** 2 * self.start, (len(zeta), 1, 1))
        random, slipped = np.zeros_like(left), np.zeros_like(left)
        code = self.code
        lasting = code.fading * self.fading + code.thermal * self.thermal
        sine_lasting = code.sine_fading * self.fading + code.sine_thermal * self.thermal
        # x and the sine blend around the change, so that the search can move it.
        zoomed = np.clip(0.5 + _BLEND * np.log(scale / _FIRST_SCALE), 0, 1)
        columns = (each.T[:, :, None, None] for each in (zeta, scale**2, zoomed))
        for length, step, k2, sine in zip(lengths, *columns, strict=True):
            spread = left + random
            flat = lasting + spread @ self.by_size
            zoomed_noise = sine_lasting / k2 + spread @ self.by_difference
            angle2, jitter2 = k2 * (left @ self.strain), k2 * (random @ self.strain)
            slope = np.exp(-angle2 / 6 - angle2**2 / 60 - jitter2 / 2)  # About sin(a) / a.
            taken = step * self.rates * (1 - sine + sine * slope)
            loss = np.maximum(taken * (2 - taken), 1e-15)
            lost = -np.expm1(length * np.log1p(-np.minimum(loss, 1 - 1e-9)))
            left = left * (1 - lost)
            random = (
                random * (1 - lost) + step**2 * (flat + sine * (zoomed_noise - flat)) * lost / loss
            )
            # Noise alone carries a node over the top of the sine at Kramers' rate.
            slips = sine * length * step * self.rates * np.exp(-1 / (jitter2 + 1e-3))
            slipped += slips * 2 * np.pi / (k2 * self.nodes)
        return np.asarray(np.log((left + random + slipped).sum(axis=-1) @ _CHANCES + 1e-14))


def _squared_differences(modes: Floats) -> Floats:
    """Give (nodes, nodes) the squared difference of two nodes, averaged over (nodes, modes)."""
    squares = (modes**2).sum(axis=1)
    return np.asarray((squares[:, None] + squares - 2 * modes @ modes.T) / modes.shape[1])


def _node_noise(weights: Floats, noise: Floats, channel: Channel) -> tuple[Floats, Floats]:
    """Give (nodes,) the variance of E_1 - E_2 from fading at full power, and from the receiver."""
    share, sums = channel.share(len(weights)), weights.sum(axis=1)
    own = (weights**2).sum(axis=1)
    cross = (sums**2 - own) / (2 * share if channel.half_duplex else 1)
    error = channel.model.energy_error
    noise = error.noise_scale * noise / share
    thermal = noise * (sums + 2 * noise)
    return error.from_senders(own / share, cross), thermal / error.noise_samples


def _progress(done: Floats, rounds: int) -> Floats:
    """Map the rounds done onto [0, 1], with room for the end, where the nodes close in fastest."""
    reach = 3 + rounds / 300
    logarithmic = np.log((rounds + reach) / (rounds - done + reach)) / np.log1p(rounds / reach)
    return np.asarray((logarithmic + done / rounds) / 2)


def _curves(knots: Floats, done: Floats, rounds: int) -> tuple[Floats, Floats]:
    """Give zeta and k from (..., 2 x knots): log zeta at each knot, then the rises of log k."""
    progress = _progress(done, rounds) * (_KNOTS - 1)
    before = np.minimum(progress.astype(int), _KNOTS - 2)
    late = progress - before
    log_zeta, log_scale = (
        (1 - late) * heights[..., before] + late * heights[..., before + 1]
        for heights in (knots[..., :_KNOTS], knots[..., _KNOTS:].cumsum(axis=-1))
    )
    return np.exp(log_zeta), np.minimum(np.exp(log_scale), _LAST_SCALE)


def _search(forecast: _ZoomForecast, rounds: int) -> Floats:
    fine = np.linspace(0, rounds, 4001)
    progress = _progress(fine, rounds)
    edges = np.unique(np.interp(np.linspace(0, 1, _STRETCHES + 1), progress, fine).round())

    def losses(knots: Floats) -> Floats:
        steps = _curves(knots, (edges[:-1] + edges[1:]) / 2, rounds)
        return forecast.log_error(np.diff(edges), *steps)

    with_gradient = by_differences(losses, _NUDGE)
    done = np.interp(np.linspace(0, 1, _KNOTS), progress, fine)
    guesses = _first_guesses(done, rounds, max(forecast.rates[1], 1e-15))
    bounds = [(np.log(1e-30), np.log(0.9 / forecast.rates[-1]))] * _KNOTS + [(0.0, 3.0)] * _KNOTS
    guesses = guesses.clip(*np.transpose(bounds))
    ranked = guesses[losses(guesses).argsort()]
    # A search that starts without the sine sees no slope toward it.
    with_sine = int(np.argmax(ranked[:, _KNOTS:].sum(axis=1) > np.log(3 * _FIRST_SCALE)))
    ends = [descend(with_gradient, ranked[row], bounds, evaluations=50) for row in {0, with_sine}]
    return min(ends, key=lambda end: end[0])[1]


def _first_guesses(done: Floats, rounds: int, slowest_rate: float) -> Floats:
    """Let the slowest mode fall in a straight line or faster, and the scale lag behind it."""
    left = rounds - done + 3 + rounds / 50
    guesses = []
    for pace in 1e-20, 1e-8, 1e-4, 0.01, 0.1, 0.3, 1.0, 1.5, 2.5:
        for lag in 0.0, 0.4, 0.7:
            log_scale = lag * pace * np.log(left[0] / left)
            log_zeta = np.log(pace / (slowest_rate * left))
            guesses.append(np.append(log_zeta, np.diff(log_scale, prepend=0)))
    return np.array(guesses)
