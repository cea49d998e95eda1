"""What the simulator is measured against: plain NumPy, and tvopt."""

import time

import numpy as np

from airmean.core.consensus import CODEBOOK, RADIUS
from airmean.core.plan import Plan
from airmean.core.units import Floats


def numpy_baseline(
    plans: list[Plan], gain: Floats, start: Floats, noise_power: float, realizations: int
) -> Floats:
    """Run the paper's channel as fast as plain NumPy allows, and give (rounds, 2, plans) CE, RMSE.

    It does no more than the engine: each link is drawn once for both directions and all plans,
    by NumPy's fastest generator, and all plans and realizations go through each call together.
    Real arithmetic with the realizations last was faster than a batched matrix product.
    """
    rng = np.random.Generator(np.random.SFC64(0))
    nodes = len(gain)
    first, second = np.tril_indices(nodes, -1)
    pair = np.zeros((nodes, nodes), dtype=int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    amplitude_gain, sigma = np.sqrt(gain / 2)[..., None], np.sqrt(noise_power / 2)
    half_alpha = np.array([plan.alpha for plan in plans])[..., None] / 2
    slope = half_alpha / CODEBOOK[:, None, None, None]
    gamma = np.array([plan.gamma for plan in plans])[..., None]
    zeta = np.transpose([plan.zeta for plan in plans])[..., None, None]
    eta = np.transpose([plan.eta for plan in plans])[..., None, None]

    mean, x0 = start.mean(), np.tile(start[:, None], (len(plans), 1, realizations))
    x, errors = x0.copy(), np.empty((len(zeta), 2, len(plans)))
    for t in range(len(zeta)):
        # Axes: c real or imaginary, i subcarrier, p plan, n listener, m sender, r realization.
        fading = rng.standard_normal((2, len(first), realizations))[:, pair]
        fading *= amplitude_gain
        y = np.einsum("cnmr,ipmr->cipnr", fading, np.sqrt(half_alpha + slope * x))
        y += sigma * rng.standard_normal((2, 2, 1, nodes, realizations))
        y *= y
        signal = y[0] + y[1] - noise_power
        combined = signal[0] * (RADIUS - x) - signal[1] * (RADIUS + x)
        x += zeta[t] * gamma * combined - eta[t] * (x - x0)
        np.clip(x, -1, 1, out=x)
        centre, variance = x.mean(axis=1), x.var(axis=1)
        errors[t] = np.sqrt([variance + (centre - mean) ** 2, variance]).mean(axis=-1)
    return errors


def tvopt_seconds_a_run(start: Floats, rounds: int) -> float | None:
    """Time one noisy consensus on a complete graph in tvopt, or give None if it is absent.

    tvopt is under the GPL, so it is no dependency: ``pip install tvopt`` to include it.
    """
    try:
        from tvopt import distributed_solvers, networks
    except ImportError:
        return None
    network = networks.NoisyNetwork(networks.complete_graph(len(start)), noise_var=1e-9)
    began = time.perf_counter()
    distributed_solvers.average_consensus(network, start[None], num_iter=rounds)
    return time.perf_counter() - began
