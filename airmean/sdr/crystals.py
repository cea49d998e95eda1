"""Finding each radio's frequency offset, and following it as the crystals drift."""

from collections.abc import Sequence

import numpy as np

from airmean.core.types import Floats
from airmean.model import orders
from airmean.sdr.barriers import Barriers

_OVER_BACKGROUND = 4.0
_LEAST_PROBES = 2
_RIDGE = 0.02  # Holds still a node that a round says little about.
# A second-order loop: the shares of an error that go to the offset and to its rate of change.
_PULL, _LEARN = 0.6, 0.15
_FORGET = 0.99


def find_offsets(barriers: Barriers, power_mw: float, guess_hz: Floats) -> Floats:
    """Measure (nodes,) offsets. Only differences show, so their mean stays that of the guess.

    One node's probe ties all that hear it together, so a few probes serve a whole bench.
    """
    rows = barriers.rows
    # A receiver's own spur, or a stranger's carrier, would pass for every probe that is absent.
    background = barriers.query(dict.fromkeys(rows, orders.FindProbe()), orders.Probe)
    group, waiting = np.arange(len(rows)), list(rows)
    links: list[tuple[int, int, float]] = []
    while waiting and (np.ptp(group) or len(rows) - len(waiting) < _LEAST_PROBES):
        sender = min(waiting, key=lambda row: int((group == group[row]).sum()))
        waiting.remove(sender)
        barriers.switch({sender: orders.SendProbe(power_mw)})
        listeners = {row: orders.FindProbe() for row in rows if row != sender}
        for row, probe in barriers.query(listeners, orders.Probe).items():
            if probe.power_mw > _OVER_BACKGROUND * background[row].power_mw:
                links.append((row, sender, probe.offset_hz))
                group[group == group[row]] = group[sender]
    barriers.switch({})
    differences = np.zeros((len(links), len(rows)))
    for equation, (listener, sender, _) in zip(differences, links, strict=True):
        equation[[listener, sender]] = -1, 1
    errors_hz = np.array([hz for _, _, hz in links]) - differences @ guess_hz
    return np.asarray(guess_hz + np.linalg.lstsq(differences, errors_hz)[0])


class Crystals:
    """Follows the offsets from where listeners heard the tones.

    Attributes:
        offsets_hz: (nodes,) as expected for the next round.
    """

    def __init__(self, offsets_hz: Sequence[float] | Floats, bin_hz: float) -> None:
        self.offsets_hz = np.array(offsets_hz, dtype=float)
        self._bin_hz = bin_hz
        self._rate_hz = np.zeros(len(offsets_hz))
        self._normal = np.zeros((len(offsets_hz),) * 2)
        self._right_hz = np.zeros(len(offsets_hz))

    def note(self, listener: int, mixes: Floats, report: orders.Hearing, width_hz: float) -> None:
        """Take in what one listener heard.

        Args:
            mixes: (the report's figures, nodes) each sender's share in each figure. Where tones
                are shared, a listener hears their mean frequency, weighted by their powers.
            width_hz: The band over which each figure was taken.
        """
        power_mw, error_mw = np.array(report.power_mw), np.array(report.error_mw)
        clear = power_mw > 5 * error_mw
        blur = error_mw[clear] / power_mw[clear] * (width_hz / self._bin_hz)
        weights = 1 / (1 + blur**2)
        equations = mixes[clear].copy()
        equations[:, listener] -= 1
        self._normal += equations.T @ (weights[:, None] * equations)
        self._right_hz += equations.T @ (weights * np.array(report.offset_hz)[clear])

    def advance(self) -> None:
        """Correct the offsets by all that was noted, and move on by one round."""
        ridge = _RIDGE * np.eye(len(self._right_hz))
        errors_hz = np.linalg.solve(self._normal + ridge, self._right_hz)
        self._rate_hz = _FORGET * self._rate_hz + _LEARN * errors_hz
        self.offsets_hz = self.offsets_hz + _PULL * errors_hz + self._rate_hz
        self._normal[:], self._right_hz[:] = 0, 0
