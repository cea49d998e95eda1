"""The errors that users see. A message gives the place, the value and the remedy."""

from collections.abc import Iterable


class AirmeanError(Exception):
    """Any failure that airmean can explain in a line or two."""


class InputError(AirmeanError, ValueError):
    """Bad input, found before anything runs. The command exits with status 2."""


class RunError(AirmeanError):
    """A failure while running. The command exits with status 1."""


class RuleError(RunError):
    """A rule raised, hung or broke its contract. The text gives the line, node and round."""


def name_list(names: Iterable[str], *, most: int = 12) -> str:
    """Join names for a message, and count those past the first ``most``."""
    listed = list(names)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest
