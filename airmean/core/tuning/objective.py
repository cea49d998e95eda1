"""What ``tuned`` minimises: the forecast of the last CE², for values uniform in the range.

The gradient comes from running each recursion backward, so it costs about as much as the forecast
itself. A name ``by_x`` is the derivative of the objective with respect to x.
"""

from typing import NamedTuple

import numpy as np

from airmean.core.forecast.recursion import coupled_scan, scan
from airmean.core.forecast.steps import Steps
from airmean.core.tuning.modes import Modes
from airmean.core.types import Floats

__all__ = ["FinalError", "Modes", "Slopes", "log_final_error"]

_NEGLIGIBLE = 1e-12  # CE² that is not worth a step, so that a noise-free search ends.
_SLOWEST_RATE = 1e-15


class Slopes(NamedTuple):
    """The derivatives of the objective, with zeta_squared taken to be zeta²."""

    modes: Modes
    zeta: Floats
    eta: Floats


def log_final_error(modes: Modes, steps: Steps) -> Floats:
    """Give (...) the log of the expected CE² after the last round, for (...) choices of steps."""
    return FinalError(modes, steps).log


class FinalError:
    """The forecast for some modes and steps, and all that its gradient needs.

    Arrays are (..., stretches, groups), or have one more row if they are taken at the edges.

    Attributes:
        log: (...) the log of the expected CE² after the last round. Infinite if that overflows.
    """

    @np.errstate(over="ignore", invalid="ignore")
    def __init__(self, modes: Modes, steps: Steps) -> None:
        self._modes, self._steps = modes, steps
        zeta, power = steps.zeta[..., None], steps.zeta_squared[..., None]

        # The mean course: the share of each mode's start that is left.
        self._loss = loss = steps.loss(modes.rates)
        self._kept, self._summed = kept, summed = steps.compound(loss)
        self._left = scan(kept, summed * steps.eta[..., None], start=1.0)
        unmixed = modes.start * self._left**2
        self._unmixed_within = steps.mean_in_stretch(unmixed)

        # The variance about that course, which both interferes and is fed by interference.
        own = np.diag(modes.coupling)
        self._others = modes.coupling - np.diag(own)
        self._variance_loss = loss * (2 - loss) - power * own
        self._variance_kept, self._variance_summed = steps.compound(self._variance_loss)
        self._forcing = self._unmixed_within @ modes.coupling.T + modes.lasting
        reach = self._variance_summed * power
        self._transitions = reach[..., None] * self._others
        diagonal = np.arange(len(own))
        self._transitions[..., diagonal, diagonal] = self._variance_kept
        self._variance = coupled_scan(self._transitions, reach * self._forcing)

        # Errors of the sounding, which last the whole run.
        self._rates = np.maximum(modes.rates[1:], _SLOWEST_RATE)
        self._potential = (1 - self._left[..., -1, 1:]) / self._rates
        self._pushed = scan(kept[..., :1], summed[..., :1] * zeta, start=0.0)

        self._error = (
            self._variance[..., -1, :].sum(axis=-1)
            + unmixed[..., -1, 1:].sum(axis=-1)
            + self._potential**2 @ (modes.start * modes.gain_errors)[1:]
            + self._pushed[..., -1, :] ** 2 @ modes.noise_errors
            + _NEGLIGIBLE
        )
        self.log = np.where(self._error < np.inf, np.log(self._error), np.inf)

    def slopes(self) -> Slopes:
        """Differentiate ``log``, for one choice of steps."""
        modes, steps, by_error = self._modes, self._steps, 1 / float(self._error)
        zeta, eta = steps.zeta[:, None], steps.eta[:, None]
        summed, variance, own = self._variance_summed, self._variance[:-1], np.diag(modes.coupling)

        by_last = np.zeros_like(variance)
        by_last[0] = by_error
        by_variance = coupled_scan(_backward(self._transitions.swapaxes(1, 2)), by_last)[:0:-1]
        by_forcing = by_variance * summed * zeta**2
        by_reach = by_variance * (variance @ self._others.T + self._forcing)
        by_variance_loss = steps.through_compound(
            self._variance_loss,
            (self._variance_kept, summed),
            (by_variance * variance, by_reach * zeta**2),
        )
        by_coupling = by_forcing.T @ variance
        np.fill_diagonal(by_coupling, -(by_variance_loss * zeta**2).sum(axis=0))
        by_coupling += by_forcing.T @ self._unmixed_within
        by_zeta = 2 * steps.zeta * (by_reach * summed - by_variance_loss * own).sum(axis=1)

        by_unmixed = steps.through_mean_in_stretch(by_forcing @ modes.coupling)
        by_unmixed[-1, 1:] += by_error
        direct = 2 * modes.start * self._left * by_unmixed
        by_potential = 2 * by_error * (modes.start * modes.gain_errors)[1:] * self._potential
        direct[-1, 1:] -= by_potential / self._rates
        by_left = scan(_backward(self._kept), direct[:0:-1], start=0.0)[:0:-1]
        by_kept, by_summed = by_left * self._left[:-1], by_left * eta

        pushed = self._pushed[:, 0]
        by_pushed = 2 * by_error * modes.noise_errors * pushed[-1]
        by_pushed = by_pushed * np.append(np.cumprod(self._kept[:0:-1, 0])[::-1], 1.0)
        by_kept[:, 0] += by_pushed * pushed[:-1]
        by_summed[:, 0] += by_pushed * steps.zeta
        by_zeta += by_pushed * self._summed[:, 0]

        by_loss = steps.through_compound(
            self._loss, (self._kept, self._summed), (by_kept, by_summed)
        )
        by_loss += 2 * (1 - self._loss) * by_variance_loss
        by_rates = steps.zeta @ by_loss
        by_rates[1:] -= by_potential * self._potential / self._rates
        by_modes = Modes(
            rates=by_rates,
            start=np.zeros_like(modes.start),  # No choice of powers moves it.
            coupling=by_coupling,
            lasting=by_forcing.sum(axis=0),
            gain_errors=by_error * modes.start * np.append(0.0, self._potential**2),
            noise_errors=by_error * pushed[-1:] ** 2,
            largest_gamma=np.zeros(1),
        )
        by_eta = (by_loss + by_left * self._summed).sum(axis=1)
        return Slopes(by_modes, by_zeta + by_loss @ modes.rates, by_eta)


def _backward(factors: Floats) -> Floats:
    """Order a recursion's factors for its derivative, which enters after the last of them."""
    return np.concatenate([factors[:1], factors[:0:-1]])
