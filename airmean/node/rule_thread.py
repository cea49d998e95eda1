"""Calling a user's rule with a deadline, so that one that hangs cannot hold the radio."""

import threading
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any

from airmean.core.agent import Agent, Step
from airmean.core.blame import running_at


class RuleThread:
    """The thread on which a node runs its rule. One that hangs is left behind, to die at exit."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        self._thread: threading.Thread | None = None

    def call(self, agent: Agent, method: str, step: Step, *arguments: Any, timeout_s: float) -> Any:
        """Call one of the agent's methods, or raise ``RuleError`` with the line where it stands."""
        if self._thread is None:
            self._calls, self._outcomes = SimpleQueue(), SimpleQueue()
            queues = self._calls, self._outcomes
            self._thread = threading.Thread(target=_serve, args=queues, daemon=True)
            self._thread.start()
        self._calls.put(lambda: getattr(agent, method)(*arguments))
        try:
            result, error = self._outcomes.get(timeout=timeout_s)
        except Empty:
            line = running_at(self._thread.ident or 0, getattr(agent.rule, method))
            self.close()
            problem = f"hung, or needs a --rule-timeout-s of more than its {timeout_s:g} s"
            raise agent.failure(method, step, problem, line) from None
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        """Let the thread end. The next call starts another."""
        self._calls.put(None)
        self._thread = None


def _serve(
    calls: SimpleQueue[Callable[[], Any] | None],
    outcomes: SimpleQueue[tuple[Any, BaseException | None]],
) -> None:
    while (call := calls.get()) is not None:
        try:
            outcomes.put((call(), None))
        except BaseException as error:
            outcomes.put((None, error))
