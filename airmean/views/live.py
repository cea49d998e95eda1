"""A job as it goes: a bar or a dashboard on a terminal, and a plain line anywhere else."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console, ConsoleOptions, RenderResult
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from airmean.core.units import Progress
from airmean.errors import name_list
from airmean.experiment.diagnostics import SPOILED
from airmean.experiment.results import NodeStatus, RoundStatus
from airmean.views.words import count, duration, figure, share, span, value, visible

PLAIN_LINE_EVERY_S = 5.0
REFRESHES_PER_SECOND = 4  # Few enough for a slow SSH link.
SILENT_S = 1.0
WEAK_SNR_DB = 10.0

_LONGEST_PAUSE_S = 60.0  # Between plain lines.
_SETTLED_S = 4.0  # The pace of a job is worth stating once it has been watched for so long.
_SETTLED_ROUNDS = 10  # Likewise for a run, whose first rounds are slow.
_CURVE_BINS = 400
_CURVE_ROWS = 6
_AXIS_WIDTH = 10
_MOST_SCORES = 3
_FIXED_ROWS = 7  # Of a dashboard, beside its curve and its nodes.


def on_terminal() -> bool:
    """Tell whether stderr can be drawn on, and drawn over."""
    return sys.stderr.isatty() and not Console(stderr=True).is_dumb_terminal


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
        pause_s = min(max(PLAIN_LINE_EVERY_S, self.elapsed_s / 10), _LONGEST_PAUSE_S)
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

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[left]}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task, pace = bar.add_task(description, total=None, left=""), _Pace()
        yield lambda done, total: bar.update(
            task, completed=done, total=total, left=pace.left(done, total)
        )


class _Pace:
    """Times work from its first report, since planning and compiling come before that."""

    def __init__(self) -> None:
        self._first: tuple[float, int] | None = None

    def left(self, done: int, total: int) -> str:
        """Say how long the rest will take, or nothing while that would be a guess."""
        self._first = first_s, first_done = self._first or (time.monotonic(), done)
        timed_s = time.monotonic() - first_s
        if timed_s < _SETTLED_S or not first_done < done < total:
            return ""
        return f"{duration(timed_s * (total - done) / (done - first_done))} left"


def _plain_progress(description: str) -> Progress:
    lines, pace = PlainLines(), _Pace()

    def show(done: int, total: int) -> None:
        left = pace.left(done, total)
        if lines.due and left:
            lines.print(f"{description}: {100 * done // total} %, {left}")

    return show


@contextmanager
def live_view() -> Iterator[Callable[[RoundStatus], None]]:
    """Give a callback that shows each status. It only takes note, so it never slows a round."""
    if not on_terminal():
        yield _plain_view()
        return
    dashboard = Dashboard()
    with Live(
        dashboard,
        console=Console(stderr=True, markup=False, highlight=False, emoji=False),
        refresh_per_second=REFRESHES_PER_SECOND,
        transient=True,
        redirect_stdout=False,
    ):
        yield dashboard.update


def _plain_view() -> Callable[[RoundStatus], None]:
    lines = PlainLines()
    first = True

    def show(status: RoundStatus) -> None:
        nonlocal first
        if first or lines.due:
            first = False
            note = f"; {visible(status.note)}" if status.note else ""
            lines.print(f"{_round(status)}: {_standing(status)}{_pace(status)}{note}")

    return show


def _round(status: RoundStatus) -> str:
    text = f"round {status.round:,}" + f" of {status.rounds:,}" * bool(status.rounds)
    if within := status.in_set:
        run = f"run {within.runs_done + 1} of {within.runs}"
        text = f"{run} ({visible(within.scheme)}, repeat {within.repeat}), {text}"
    return text


def _progress(status: RoundStatus) -> tuple[int, int]:
    """Give the rounds done and the rounds planned, in the whole set if the run is in one."""
    runs_done, runs = (status.in_set.runs_done, status.in_set.runs) if status.in_set else (0, 1)
    return runs_done * status.rounds + status.round, runs * status.rounds


def _standing(status: RoundStatus) -> str:
    """Give the error, and the range of each of the rule's own figures over the nodes."""
    parts = [f"{'CE' if status.finds_mean or status.has_target else 'RMSE'} {figure(status.ce)}"]
    if status.spread is not None and status.size == 1:
        parts[0] = _headline(status)
    if quiet := [visible(node.name) for node in status.nodes if node.quiet]:
        parts.append(f"the sensor of {name_list(quiet)} is quiet")
    for name in _score_names(status):
        scores = [node.scores[name] for node in status.nodes if name in node.scores]
        parts.append(f"{visible(name)} {span(scores)}")
    return ", ".join(parts)


def _score_names(status: RoundStatus) -> list[str]:
    return list(dict.fromkeys(name for node in status.nodes for name in node.scores))


def _headline(status: RoundStatus) -> str:
    if not (status.finds_mean or status.has_target):
        return f"RMSE {figure(status.ce)} between the nodes"
    if status.size > 1:
        return f"CE {figure(status.ce)} over {count(status.size, 'value')} a node"
    answer = "target" if status.has_target else "mean"
    answer += " of" if status.spread is None else " of the moment,"
    return f"CE {figure(status.ce)} from the {answer} {value(status.target_mean, status.ce)}"


def _movement(status: RoundStatus) -> Text:
    text = f"The links moved by {status.link_movement_db:.2f} dB (RMS)"
    if status.bias is not None:
        text += f", which can explain a bias of {share(status.bias, 1)}"
    return _line(text, "yellow" * ((status.bias or 0) > SPOILED))


def _pace(status: RoundStatus) -> str:
    if status.rounds_per_second <= 0:
        return ""
    (done, total), pace = _progress(status), status.rounds_per_second
    settled = total and status.round >= _SETTLED_ROUNDS
    return f", {pace:.1f} rounds/s" + (
        f", {duration((total - done) / pace)} left" if settled else ""
    )


class Dashboard:
    """The latest status and the error curve so far, drawn to fit the terminal."""

    def __init__(self) -> None:
        self._latest: tuple[RoundStatus, float] | None = None
        # A fixed number of bins across the run keeps memory flat.
        self._ce = [math.nan] * _CURVE_BINS

    def update(self, status: RoundStatus) -> None:
        """Take note of a status."""
        last = self._latest[0] if self._latest else None
        if last and last.in_set != status.in_set:
            self._ce = [math.nan] * _CURVE_BINS
        if last and not status.rounds and status.round > max(last.round, _CURVE_BINS - 1):
            self._ce = [*self._ce[1:], math.nan]  # A run with no end shows its latest rounds.
        self._ce[_bin(status)] = status.ce
        self._latest = status, time.monotonic()

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        if self._latest is None:
            yield Text("Getting the nodes ready ...", style="dim")
            return
        status, received = self._latest
        width = min(options.max_width, 100)
        yield _line(_round(status) + _pace(status), "bold")
        done, total = _progress(status)
        yield ProgressBar(total=total or None, completed=done, width=width)
        yield Text()
        yield _line(_headline(status))
        spare = console.height - _FIXED_ROWS
        if status.link_movement_db is not None:
            spare -= 1
            yield _movement(status)
        if spare >= _CURVE_ROWS + 5:
            spare -= _CURVE_ROWS + 1
            yield from self._curve(status, width - _AXIS_WIDTH - 2, ascii_only=options.ascii_only)
            yield Text()
        yield from _nodes(status, time.monotonic() - received, most=max(spare, 2))
        if status.note:
            yield _line(visible(status.note), "yellow")

    def _curve(self, status: RoundStatus, width: int, *, ascii_only: bool) -> Iterator[Text]:
        """Draw CE on a log scale, with the whole run as the width."""
        levels, last = [], math.nan
        for ce in self._ce[: _bin(status) + 1]:
            last = math.log10(ce) if 0 < ce < math.inf else last
            levels.append(last)
        known = [level for level in levels if not math.isnan(level)] or [0.0]
        top = max(known)
        bottom = min(*known, top - 1)
        columns = levels[:1] + [
            levels[at]
            for column in range(1, width)
            if (at := column * _CURVE_BINS // width) < len(levels)
        ]
        blocks = " ...:::##" if ascii_only else " ▁▂▃▄▅▆▇█"
        steps = 8 * _CURVE_ROWS - 1
        heights = [
            0 if math.isnan(level) else 1 + round(steps * (level - bottom) / (top - bottom))
            for level in columns
        ]
        labels = {_CURVE_ROWS - 1: figure(10**top), 0: figure(10**bottom)}
        for row in reversed(range(_CURVE_ROWS)):
            line = _line(f"{labels.get(row, ''):>{_AXIS_WIDTH}} {'|' if ascii_only else '│'}")
            line.append("".join(blocks[min(max(h - 8 * row, 0), 8)] for h in heights), "cyan")
            yield line


def _bin(status: RoundStatus) -> int:
    return min(status.round * _CURVE_BINS // (status.rounds or _CURVE_BINS), _CURVE_BINS - 1)


def _line(text: str, style: str = "") -> Text:
    return Text(text, style=style, no_wrap=True, overflow="crop")


def _nodes(status: RoundStatus, age_s: float, *, most: int) -> RenderResult:
    """List the nodes; if they do not all fit, those that most need a look."""
    shown = status.nodes
    if len(shown) > most:
        urgent = sorted(shown, key=lambda node: _concern(node, status), reverse=True)[: most - 1]
        shown = tuple(node for node in shown if node in urgent)
    table = Table(box=None, pad_edge=False, header_style="dim")
    table.add_column("node", no_wrap=True, max_width=24, overflow="crop")
    scores = _score_names(status)[:_MOST_SCORES]
    first = "value" if status.size == 1 else "first entry"
    readings = ["reading"] * (status.spread is not None)
    for heading in first, *readings, *map(visible, scores), "SNR", "clipped", "last contact":
        table.add_column(heading, justify="right", no_wrap=True, min_width=8, overflow="crop")
    for node in shown:
        silent_s = node.last_contact_s + age_s
        snr_db = node.snr_db if node.snr_db is not None else math.nan
        table.add_row(
            Text(visible(node.name)),
            Text(value(node.value, status.ce)),
            *(_reading(node, status) for _ in readings),
            *(Text(figure(node.scores.get(name, math.nan))) for name in scores),
            _flagged("-" if math.isnan(snr_db) else f"{snr_db:.0f} dB", snr_db < WEAK_SNR_DB),
            _flagged(str(node.clipped or "no"), node.clipped > 0),
            _flagged(
                "lost" if node.lost else f"{silent_s:.1f} s", node.lost or silent_s > SILENT_S
            ),
        )
    yield table
    if hidden := len(status.nodes) - len(shown):
        yield _line(f"and {count(hidden, 'more node')}", "dim")


def _reading(node: NodeStatus, status: RoundStatus) -> Text:
    shown = "-" if node.reading is None else value(node.reading, status.ce)
    return _flagged("quiet at " * node.quiet + shown, node.quiet)


def _concern(node: NodeStatus, status: RoundStatus) -> tuple[bool, bool, float]:
    away = node.lost or node.quiet or node.last_contact_s > SILENT_S
    return away, node.clipped > 0, abs(node.value - status.target_mean)


def _flagged(text: str, alarming: bool) -> Text:
    return Text(text, style="bold yellow" if alarming else "")
