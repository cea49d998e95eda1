"""What a self-test of two radios found."""

from typing import Literal

import msgspec

from airmean.model.identity import Identity

CheckStatus = Literal["ok", "warning", "problem", "skipped"]
Figures = dict[str, float | list[float]]


class Check(msgspec.Struct, frozen=True):
    """One assumption, tried from one radio to the other.

    Attributes:
        status: A ``problem`` would spoil or stop a run, and a ``warning`` would cost it accuracy.
        text: What was measured. After a warning or a problem, it ends with a remedy.
        figures: The numbers behind the text, with their units in their names.
    """

    name: str
    sender: str
    listener: str
    status: CheckStatus
    text: str
    figures: Figures = {}


class SelfTest(msgspec.Struct, frozen=True, kw_only=True):
    """All that a self-test's file holds.

    Attributes:
        path: Where that file is.
        began: The time in UTC, as in ISO 8601.
        software: The versions of airmean, of its libraries and of the system.
        radios: Those that could be opened.
        finished: False if the test was interrupted.
    """

    path: str
    began: str
    seconds: float
    software: dict[str, str]
    carrier_hz: float
    max_power_mw: float
    radios: list[Identity]
    checks: list[Check]
    finished: bool

    @property
    def ok(self) -> bool:
        """Whether it ran to its end and found no problem."""
        return self.finished and all(check.status != "problem" for check in self.checks)

    @property
    def verdict(self) -> str:
        """The outcome in a sentence, which says so if the radios were stand-ins."""
        found = [
            f"{status}s with {', '.join(names)}"
            for status in ("problem", "warning")
            if (names := dict.fromkeys(c.name for c in self.checks if c.status == status))
        ]
        outcome = f"it found {'; and '.join(found)}" if found else "every assumption held"
        where = " on virtual Plutos" if any(r.source != "hardware" for r in self.radios) else ""
        return f"After {self.seconds:.0f} s{where}, {outcome}."
