"""Failures that a served radio can be made to show."""

import errno as errnos
from dataclasses import dataclass
from typing import Literal

Call = Literal["send", "capture", "setting"]


@dataclass
class Fault:
    """A failure of some of a radio's coming calls.

    Attributes:
        action: ``refuse`` answers with an error number, ``drop`` closes the connection, ``hang``
            never answers, ``late`` answers after a while, and ``ignore`` acknowledges a setting
            or a waveform without taking it.
        on: The kind of call that fails.
        after: How many such calls pass first.
        times: How many then fail.
    """

    action: Literal["refuse", "drop", "hang", "late", "ignore"]
    on: Call | Literal["any"] = "any"
    after: int = 0
    times: int = 1
    errno: int = errnos.EIO
    late_s: float = 1.0

    def strikes(self, call: Call) -> bool:
        """Count one call, and tell whether it fails."""
        if self.on not in (call, "any") or self.times <= 0:
            return False
        if self.after > 0:
            self.after -= 1
            return False
        self.times -= 1
        return True
