"""What each check gives back."""

from typing import NamedTuple

from airmean.model.selftest import CheckStatus, Figures

REPORT_IT = "please send this test's file with a bug report"
"""The remedy where the radio is within its rights, and airmean's assumption is what is wrong."""


class Judgement(NamedTuple):
    """A ``Check`` that does not yet say which it is, or between which radios."""

    status: CheckStatus
    text: str
    figures: Figures
