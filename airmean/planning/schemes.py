"""The five schemes, each as a recipe for a plan."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, get_args

import numpy as np
from threadpoolctl import threadpool_limits

from airmean.channel.channel import Channel
from airmean.core.choices import MAX_ROUNDS, PcssMethod, Scheme, Weights
from airmean.core.mixing import PowerControl
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.units import Floats
from airmean.errors import InputError, name_list
from airmean.planning.power import direct_search
from airmean.planning.tuned import tune


class PaperSteps(NamedTuple):
    """zeta[t] = zeta_scale t^-zeta_power, and eta[t] likewise. The defaults are the paper's."""

    zeta_scale: float = 1.0
    zeta_power: float = 0.1
    eta_scale: float = 1.0
    eta_power: float = 1.0


_PAPERS_OWN = PaperSteps()


def make_plan(
    network: Network,
    channel: Channel,
    *,
    scheme: Scheme = "tuned",
    rounds: int,
    alpha_max: float = 5.0,
    gamma_max: float | None = None,
    pcss: PcssMethod = "direct",
    weights: Weights | None = None,
    zeta_scale: float = 1.0,
    zeta_power: float = 0.1,
    eta_scale: float = 1.0,
    eta_power: float = 1.0,
) -> Plan:
    """Plan one experiment. The same arguments always give the same plan.

    Args:
        network: The gains.
        channel: Fading, duplexing and noise, which only ``tuned`` takes into account.
        scheme: ``tuned``, or one of the paper's: ``ac``, ``ac-pcss``, ``dpgd``, ``dpgd-pcss``.
        rounds: T, the length of the experiment.
        alpha_max: Cap on transmit power, in mW.
        gamma_max: Cap on receive scaling in the paper's schemes.
        pcss: How the paper's schemes find their powers.
        weights: On the ``bench`` channel, whether gamma follows the links (``live``) or stays the
            plan's (``sounded``). Default: ``live`` for ``tuned``, if the links can be measured.
            The other channels have no links to follow, so their plans are always ``sounded``.
        zeta_scale: The paper's schemes step toward the neighbours by zeta_scale t^-zeta_power.
        zeta_power: See ``zeta_scale``.
        eta_scale: Its D-PGD schemes pull toward a node's own value by eta_scale t^-eta_power.
        eta_power: See ``eta_scale``.

    Returns:
        The powers and steps, in the order of the network's nodes.

    Example:
        >>> network = airmean.random_network(3)
        >>> plan = airmean.make_plan(network, airmean.Channel("bench"), rounds=50)
        >>> plan.name, plan.rounds, plan.weights
        ('tuned', 50, 'live')
    """
    return make_plans(
        network,
        channel,
        schemes=[scheme],
        rounds=rounds,
        alpha_max=alpha_max,
        gamma_max=gamma_max,
        pcss=pcss,
        weights=weights,
        steps=PaperSteps(zeta_scale, zeta_power, eta_scale, eta_power),
    )[0]


def make_plans(
    network: Network,
    channel: Channel,
    *,
    schemes: Sequence[Scheme],
    rounds: int,
    alpha_max: float = 5.0,
    gamma_max: float | None = None,
    pcss: PcssMethod = "direct",
    weights: Weights | None = None,
    steps: PaperSteps = _PAPERS_OWN,
) -> list[Plan]:
    """Plan several schemes as ``make_plan`` does, and solve for the paper's powers only once."""
    _check(schemes, rounds, alpha_max, gamma_max, pcss)
    network.require_connected()
    # A threaded BLAS adds in an order that depends on the machine, and a search magnifies that.
    with threadpool_limits(1):
        powers = None
        plans = []
        for scheme in schemes:
            mode = weights_for(scheme, channel, weights)
            if scheme == "tuned":
                plan = tune(network, channel, rounds=rounds, alpha_max=alpha_max, weights=mode)
            else:
                powers = powers or _pcss(network.gain, pcss, alpha_max, gamma_max)
                plan = paper_plan(scheme, network, powers, rounds, gamma_max, steps)
            plans.append(replace(plan, weights=mode))
    return plans


def weights_for(scheme: str, channel: Channel, asked: Weights | None) -> Weights:
    """Give the weights that a scheme uses on a channel, if the user asked for these or for none."""
    if asked not in (None, *get_args(Weights)):
        raise InputError(f"weights is {asked!r}; choose from {name_list(get_args(Weights))}")
    if not channel.model.on_radios:
        return "sounded"
    return asked or ("live" if scheme == "tuned" and channel.model.measures_links else "sounded")


def _check(
    schemes: Sequence[str], rounds: int, alpha_max: float, gamma_max: float | None, pcss: str
) -> None:
    choices = [("pcss", pcss, PcssMethod), *(("scheme", name, Scheme) for name in schemes)]
    for key, choice, known in choices:
        if choice not in get_args(known):
            raise InputError(f"{key} is {choice!r}; choose from {name_list(get_args(known))}")
    if not 1 <= rounds <= MAX_ROUNDS:
        raise InputError(f"rounds is {rounds:,}; give 1 to {MAX_ROUNDS:,}")
    for key, cap in ("alpha_max", alpha_max), ("gamma_max", gamma_max):
        if cap is not None and not 0 < cap < np.inf:
            raise InputError(f"{key} is {cap:g}; give a number above 0")


def _pcss(gain: Floats, pcss: str, alpha_max: float, gamma_max: float | None) -> PowerControl:
    if pcss == "direct":
        return direct_search(gain, alpha_max=alpha_max, gamma_max=gamma_max)
    from airmean.planning.sdp import alternating_minimization

    return alternating_minimization(gain, alpha_max=alpha_max, gamma_max=gamma_max)


def _uniform(gain: Floats, pcss: PowerControl, gamma_max: float | None) -> PowerControl:
    """Spend the same total power as ``pcss``, with the largest gamma that keeps diag(W) >= 0."""
    alpha = np.full(len(gain), min(pcss.alpha.mean(), pcss.alpha.max()))
    gamma = min(gamma_max or np.inf, 1 / (gain @ alpha).max())
    return PowerControl(alpha, np.full(len(gain), gamma), f"uniform, after {pcss.method}")


def paper_plan(
    scheme: Scheme,
    network: Network,
    pcss: PowerControl,
    rounds: int,
    gamma_max: float | None,
    steps: PaperSteps = _PAPERS_OWN,
) -> Plan:
    """Give one of the paper's schemes, from the result of its power control."""
    powers = pcss if scheme.endswith("-pcss") else _uniform(network.gain, pcss, gamma_max)
    t = np.arange(1.0, rounds + 1)
    zeta = steps.zeta_scale * t**-steps.zeta_power
    eta = steps.eta_scale / t**steps.eta_power if scheme.startswith("dpgd") else np.zeros(rounds)
    return Plan(scheme, network.nodes, powers.alpha, powers.gamma, zeta, eta, powers.method)
