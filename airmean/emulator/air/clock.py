"""The room's time, worked out from what the radios do and never from the wall clock.

So a seed gives the same samples on any machine, under any load, and through any protocol.
"""

from airmean.core import timing


class RoomClock:
    """Counts the time that a bench of real Plutos would have taken.

    A slot begins when a capture follows a change in what any radio sends. It lasts
    ``timing.slot_s``, and longer by whatever its busiest listener takes after its first capture.
    A bench that switches all its carriers off is taken to be planning.

    Attributes:
        slot: The number of slots begun.
        slot_start_s: When the latest began.
    """

    def __init__(self, nodes: int, start_s: float) -> None:
        self.slot, self.slot_start_s = 0, start_s
        self._planning_s = timing.planning_s(nodes)
        self._slot_s = 0.0
        self._listened_s: dict[int, float] = {}
        self._changed, self._planned = True, False
        self._samples = 0
        self._senders: set[int] = set()  # Those that have sent, and whose carriers are still on.

    def note_waveform(self, sender: int, samples: int) -> None:
        """Take note that a radio begins a waveform this long, or ends one, for 0."""
        self._changed = True
        self._samples = max(self._samples, samples)
        if samples:
            self._senders.add(sender)

    def note_carrier_off(self, sender: int) -> None:
        """Take note that a radio has powered its transmitter down."""
        if sender in self._senders:
            self._senders.remove(sender)
            if not self._senders:
                self._changed = self._planned = True

    def capture_s(self, listener: int, waited_s: float) -> float:
        """Give the time of a capture that begins ``waited_s`` after the listener's last began."""
        if self._changed:
            self.slot += 1
            self.slot_start_s += self._slot_s + max(self._listened_s.values(), default=0.0)
            self.slot_start_s += self._planning_s * self._planned
            self._slot_s = timing.slot_s(self._samples)
            self._listened_s, self._samples = {}, 0
            self._changed = self._planned = False
        if listener in self._listened_s:
            self._listened_s[listener] += waited_s
        return self.slot_start_s + self._listened_s.setdefault(listener, 0.0)
