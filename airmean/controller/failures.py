"""Failures of several nodes at once, reported together."""

from collections.abc import Mapping

from airmean.errors import RuleError, RunError, name_list
from airmean.protocol import wire

UNFIT = wire.Failed("fault", "an answer that does not fit the question")


class BarrierError(Exception):
    """Some nodes did not pass a barrier. ``failures`` says why, for each."""

    def __init__(self, failures: dict[str, wire.Failed]) -> None:
        super().__init__(describe(failures))
        self.failures = failures


def raise_for_rule(failures: Mapping[str, wire.Failed]) -> None:
    """End the run if a rule failed. It is pure, so another attempt would fail alike."""
    if failed := [name for name, failure in failures.items() if failure.kind == "rule"]:
        others = f"; it failed at node {name_list(failed[1:])} too" if failed[1:] else ""
        raise RuleError(failures[failed[0]].text + others)


def describe(failures: Mapping[str, wire.Failed]) -> str:
    """Name the failed nodes, those with one cause together."""
    by_cause: dict[str, list[str]] = {}
    for name, failure in failures.items():
        by_cause.setdefault(failure.text, []).append(name)
    return name_list(
        (
            f"node{'s' * (len(names) > 1)} {name_list(names)} ({cause})"
            for cause, names in by_cause.items()
        ),
        most=4,
    )


class NodesLostError(RunError):
    """Some nodes cannot go on. ``failures`` says why, for each."""

    def __init__(self, failures: dict[str, wire.Failed], circumstance: str) -> None:
        super().__init__(f"gave up {circumstance} on {describe(failures)}")
        self.failures = failures
