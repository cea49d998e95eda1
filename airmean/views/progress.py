"""Progress on stderr: a bar on a terminal, and an occasional plain line anywhere else."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from airmean.core.types import Progress
from airmean.views.words import duration, visible

PLAIN_LINE_EVERY_S = 5.0


def on_terminal() -> bool:
    """Tell whether stderr can be drawn on, and drawn over."""
    if not sys.stderr.isatty():
        return False
    from rich.console import Console

    return not Console(stderr=True).is_dumb_terminal


class PlainLines:
    """Lets a line through now and then, and ever less often, so that a long log stays short."""

    def __init__(self) -> None:
        self._started = self._last = time.monotonic()

    @property
    def elapsed_s(self) -> float:
        """The time since the work began."""
        return time.monotonic() - self._started

    @property
    def due(self) -> bool:
        """Whether it is time for another line."""
        pause_s = min(max(PLAIN_LINE_EVERY_S, self.elapsed_s / 10), 60.0)
        return time.monotonic() - self._last >= pause_s

    def print(self, line: str) -> None:
        """Print a line now."""
        self._last = time.monotonic()
        print(line, file=sys.stderr, flush=True)


@contextmanager
def progress_bar(description: str) -> Iterator[Progress]:
    """Give a callback that shows the work done. The bar leaves no trace when it ends."""
    description = visible(description)
    if not on_terminal():
        yield _plain_progress(description)
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _plain_progress(description: str) -> Progress:
    lines = PlainLines()

    def show(done: int, total: int) -> None:
        if lines.due and 0 < done < total:
            left = duration(lines.elapsed_s * (total - done) / done)
            lines.print(f"{description}: {100 * done // total} %, {left} left")

    return show
