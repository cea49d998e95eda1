"""What the engine and the NumPy backend are both asked to do, and how both give their answer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from airmean.channel.bench import TimeVaryingChannel
from airmean.channel.channel import Channel
from airmean.channel.own import Own
from airmean.core.metrics import Curves, curve_rounds, errors_of
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.units import Floats
from airmean.core.values import ValueRange


@dataclass(frozen=True, eq=False)
class Trials:
    """All of a Monte Carlo simulation but its rule and its plans.

    Attributes:
        start: (nodes,) or (nodes, size) the values, mapped onto [-1, 1].
        seed: Of the channel's draws and of the rule's.
        schedule_seed: Of the half-duplex schedule, which all realizations share.
        varying: What changes on a bench after the sounding, if anything does.
        readings: Gives the states that the nodes read in a round, from 1, if those change.
        skipped: The realizations that come before these, if they are one part of a bench's.
    """

    network: Network
    channel: Channel
    start: Floats
    value_range: ValueRange
    realizations: int
    seed: int
    schedule_seed: int
    varying: TimeVaryingChannel | None = None
    readings: Callable[[int], Floats] | None = None
    skipped: int = 0

    def holds_still(self, plan: Plan) -> bool:
        """Tell whether the mean gains and gamma stay the same, as the compiled channels need."""
        model, bench = self.channel.model, self.channel.bench
        if not model.on_radios:
            return not isinstance(model, Own)
        plain = not (bench.ripple or bench.compression) and bench.noise_scale == 1
        return plain and plan.weights == "sounded" and self.varying is None

    def entry_scales(self, size: int) -> Floats:
        """Give () or (size,) each entry's part in an error: its range over their RMS."""
        units = self.value_range.for_size(size)
        return units.half_widths / units.half_width

    def curves(
        self,
        plan: Plan,
        first: Floats,
        sums: Floats,
        trajectory: Floats,
        final: Floats,
        final_ces: Floats,
    ) -> Curves:
        """Average the realizations, and turn states into the user's units.

        Args:
            plan: What ran.
            first: (nodes, size) the estimates before the first round.
            sums: (kept rounds after round 0, 4) the sums of CE, CE², RMSE and RMSE².
            trajectory: (the same rounds, some nodes) the first realization's first entry.
            final: (nodes, size) where that realization ended.
            final_ces: (realizations,) the last CE of each.
        """
        size = first.shape[1]
        units, scales = self.value_range.for_size(size), self.entry_scales(size)
        values = self.start.reshape(len(first), -1)
        alike = values if values.shape == first.shape else first
        first_ce, first_rmse = errors_of(first * scales, alike.mean(axis=0) * scales)
        ce, ce_square, rmse, rmse_square = sums.T / self.realizations
        first_entry = ValueRange(np.ravel(units.low)[0], np.ravel(units.high)[0])
        plain = size == 1 and self.start.ndim == 1
        return Curves(
            rounds=curve_rounds(plan.rounds),
            ce=np.append(first_ce, ce) * units.half_width,
            ce_sem=self._standard_error(ce, ce_square) * units.half_width,
            rmse=np.append(first_rmse, rmse) * units.half_width,
            rmse_sem=self._standard_error(rmse, rmse_square) * units.half_width,
            trajectory=first_entry.to_values(
                np.vstack([first[: trajectory.shape[1], 0], trajectory])
            ),
            final_values=units.to_values(final[:, 0] if plain else final),
            final_ces=final_ces * units.half_width,
        )

    def _standard_error(self, mean: Floats, mean_square: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):  # A rule may diverge.
            variance = np.maximum(mean_square - mean**2, 0)
        return np.append(0.0, np.sqrt(variance / max(self.realizations - 1, 1)))
