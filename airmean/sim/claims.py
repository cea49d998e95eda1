"""The paper's claims, judged from a simulation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Claim:
    """One claim, whether this run bears it out, and the figures that say so."""

    statement: str
    holds: bool
    evidence: str
