"""zeta[t] and eta[t] as a few numbers that a search can move.

A *knot vector* holds log zeta, then the pull theta, at each of the fractions ``PLACES`` of the run.
The pull gives eta = theta / (t + theta): about theta / t, and never as much as 1.
"""

import numpy as np

from airmean.core.types import Floats

# Dense at both ends: the start fixes how much is at stake, the end how much noise is left.
PLACES = np.array([0, 0.004, 0.02, 0.08, 0.2, 0.4, 0.6, 0.75, 0.85, 0.92, 0.96, 0.99, 1])

_LEAST_LOG_ZETA = np.log(1e-40)
# zeta is in units of the fastest mode's rate here, which would grow from 2 on.
BOUNDS = [(_LEAST_LOG_ZETA, np.log(1.8))] * len(PLACES) + [(0.0, 30.0)] * len(PLACES)


def interpolation(t: Floats, rounds: int) -> Floats:
    """Give (places, len(t)) the weight of each knot in each of the rounds t."""
    place = _place(t, rounds)
    return np.asarray(np.maximum(1 - np.abs(place - np.arange(len(PLACES))[:, None]), 0.0))


def steps_at(knots: Floats, t: Floats, rounds: int) -> tuple[Floats, Floats]:
    """Give zeta and eta in the rounds t, for (..., 2 x places) knot vectors."""
    place = _place(t, rounds)
    before = np.minimum(place.astype(int), len(PLACES) - 2)
    late = place - before
    log_zeta, pull = (
        (1 - late) * heights[..., before] + late * heights[..., before + 1]
        for heights in np.split(knots, 2, axis=-1)
    )
    return np.exp(log_zeta), pull / (t + pull)


def first_guesses(slowest_rate: float, rounds: int) -> Floats:
    """Give (guesses, 2 x places) plain shapes: a power of t with a taper, and a pull that ends."""
    fraction = np.maximum(PLACES, 0.02)
    taper = np.minimum(1, 0.1 + 10 * (1 - fraction))
    guesses = []
    # zeta x rate x rounds for the slowest mode. The first few suit links that are lost in noise.
    for mixing in 1e-35, 1e-25, 1e-16, 1e-8, *np.geomspace(1e-3, 30, 10):
        for slope in -0.5, 0.0, 0.5:
            zeta = np.minimum(mixing * fraction**slope / (slowest_rate * rounds), 0.5) * taper
            log_zeta = np.maximum(np.log(zeta), _LEAST_LOG_ZETA)
            guesses += [np.append(log_zeta, pull * (fraction < 0.7)) for pull in (0.05, 0.6)]
    return np.array(guesses)


def _place(t: Floats, rounds: int) -> Floats:
    """Give where each round lies among the knots: 2.5 is midway from the third to the fourth."""
    return np.interp(_warp((t - 0.5) / rounds), _warp(PLACES), np.arange(len(PLACES)))


def _warp(fraction: Floats) -> Floats:
    """Stretch both ends of the run, so that a straight line there is a power law."""
    return np.asarray(np.log(fraction + PLACES[1]) - np.log(1 - fraction + PLACES[1]))
