"""Giving orders to nodes by their rows, one barrier at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from airmean.errors import RunError
from airmean.model import orders

Ask = Callable[[Mapping[str, orders.Order]], Mapping[str, orders.Report]]
"""One barrier: gives some nodes an order each, and returns when all of them have reported."""

_Report = TypeVar("_Report", bound=orders.Report)


class Barriers:
    """Asks nodes by their rows, and checks the kind of each answer."""

    def __init__(self, ask: Ask, nodes: Sequence[str]) -> None:
        self._ask, self.nodes = ask, tuple(nodes)
        self.rows = range(len(nodes))
        self._sending: set[int] = set()

    def query(self, given: Mapping[int, orders.Order], kind: type[_Report]) -> dict[int, _Report]:
        """Give each of these rows its order, and gather the reports."""
        answers = (
            self._ask({self.nodes[row]: order for row, order in given.items()}) if given else {}
        )
        reports: dict[int, _Report] = {}
        for row in given:
            report = answers[self.nodes[row]]
            if not isinstance(report, kind):
                raise RunError(
                    f"node {self.nodes[row]} answered with {type(report).__name__} in place of "
                    f"{kind.__name__}; install the same airmean on every host"
                )
            reports[row] = report
        return reports

    def tell(self, given: Mapping[int, orders.Order]) -> None:
        """Give orders that need no report."""
        self.query(given, orders.Obeyed)

    def switch(self, senders: Mapping[int, orders.Order], *, resend: bool = True) -> None:
        """Let these rows send, and all others stop. Unless ``resend``, those that send go on."""
        stops = dict.fromkeys(self._sending.difference(senders), orders.StopSending())
        starts = {row: o for row, o in senders.items() if resend or row not in self._sending}
        self.tell({**stops, **starts})
        self._sending = set(senders)
