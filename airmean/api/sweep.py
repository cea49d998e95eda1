"""A grid of simulations, spread over processes or machines."""

import logging
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from airmean.channel.own import ChannelModel
from airmean.core.rule import Rule
from airmean.core.units import Progress
from airmean.errors import AirmeanError, InputError, RuleError, RunError
from airmean.experiment.effects import takes_paper_steps
from airmean.experiment.keys import STEP_KEYS, Experiment
from airmean.files.experiment_file import change
from airmean.files.sweep.code import Choices, Identities, identities, load, match_code, take_code
from airmean.files.sweep.folder import SweepFolder
from airmean.files.sweep.grid import BENCH_KEYS, Grid, Setting, describe, make_grid
from airmean.files.sweep.results import SweepResults, SweepRow
from airmean.rules.serialized import SerializedRule, pack
from airmean.scenario.sweep_job import SweepJob, make_job, run_job
from airmean.sim.cluster import check_cluster, run_jobs
from airmean.system.cores import usable_cores
from airmean.system.notices import collected_warnings

log = logging.getLogger(__name__)

_RuleChoice = str | Rule | type[Rule]
_ChannelChoice = str | ChannelModel | type[ChannelModel]

_Points = dict[int, list[SweepRow]]
"""The rows of each point that has ended, by its index in the grid."""


def sweep(
    experiment: Experiment, *, out: Path | str | None = None, progress: Progress | None = None
) -> SweepResults:
    """Simulate every combination of the values in ``experiment.vary``.

    The points run on the dask cluster at ``experiment.scheduler``, or else on this machine. Each
    gives what ``simulate`` would. All are checked before any runs. Input files and rules travel
    with the points, so the workers need no shared disk.

    Args:
        experiment: What to simulate, and which keys to vary. The values of ``rule`` and
            ``channel`` may be names, classes or instances. ``rule.NAME`` is a rule's argument.
        out: A folder for each point as it ends, then ``results.csv`` and a plot. If the same
            sweep stopped there, it goes on. By default nothing is written.
        progress: Told how many points have ended.

    Returns:
        A row for each scheme at each point.

    Example:
        >>> experiment = airmean.load_experiment(nodes=3, scheme="dpgd", vary={"rounds": [5, 500]})
        >>> short, long = airmean.sweep(experiment).rows
        >>> long.final_ce < short.final_ce
        True
    """
    experiment = change(experiment)
    check_cluster(experiment.scheduler)
    with _each_message_once(), collected_warnings() as warnings:
        experiment, choices = take_code(experiment)
        grid = make_grid(experiment)
        code = identities(choices, grid.base)
        work = _Sweep(grid, grid.axes, code, choices, experiment.scheduler, progress, warnings)
        work.check_points()
        if out is None:
            return work.results(dict(work.run(done={})))
        folder = SweepFolder.claim(out, grid, code)
        return _finish(
            replace(work, grid=folder.grid, axes=folder.axes), folder, folder.load_points()
        )


def resume_sweep(
    folder: Path | str,
    *,
    rule: _RuleChoice | Sequence[_RuleChoice] = (),
    channel: _ChannelChoice | Sequence[_ChannelChoice] = (),
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> SweepResults:
    """Finish a sweep from its folder. A finished one is only loaded, and drawn again.

    Args:
        folder: The sweep's ``out``.
        rule: Its rule or rules, unless they are built in or it has finished. A folder never makes
            code run, so name them again; they must have the digests that it recorded.
        channel: Likewise, any channel models of your own.
        scheduler: The address of a dask cluster. By default the points run on this machine.
        progress: Told how many points have ended.

    Returns:
        What ``sweep`` would have.

    Example:
        >>> experiment = airmean.load_experiment(nodes=3, scheme="dpgd", vary={"rounds": [5]})
        >>> airmean.sweep(experiment, out="grid") == airmean.resume_sweep("grid")
        True
    """
    with _each_message_once(), collected_warnings() as warnings:
        stopped = SweepFolder.open(folder)
        grid, code, points = stopped.grid, stopped.code, stopped.load_points()
        choices: Choices = {}
        if not points.keys() >= set(range(len(grid))):
            check_cluster(scheduler)
            for key, given in ("rule", rule), ("channel", channel):
                several = isinstance(given, Sequence) and not isinstance(given, str)
                offered: Any = given if several else [given]
                choices[key] = match_code(key, code[key], offered, grid.base)
        work = _Sweep(grid, stopped.axes, code, choices, scheduler, progress, warnings)
        return _finish(work, stopped, points)


@dataclass(frozen=True)
class _Sweep:
    """A grid, and the means to run it.

    Attributes:
        axes: The varied values as the user gave them; the grid's may be copies of files.
        warnings: Grows as they are given.
    """

    grid: Grid
    axes: dict[str, list[Setting]]
    code: Identities
    choices: Choices
    scheduler: str | None
    progress: Progress | None
    warnings: list[str]
    packed: dict[str, SerializedRule] = field(default_factory=dict)

    def check_points(self) -> None:
        """Read every point's inputs, and refuse a key whose values would all give the same."""
        on_bench = with_paper_steps = False
        for settings in self.grid.settings():
            try:
                job = self._job(settings, settings)
            except InputError as error:
                raise InputError(f"at {describe(settings)}: {error}") from None
            on_bench |= job.scenario.channel.model.on_radios
            with_paper_steps |= takes_paper_steps(job.experiment)
        for key in self.axes:
            if key.partition(".")[0] in BENCH_KEYS and not on_bench:
                raise InputError(f"vary: {key} acts on the bench channel only; add --channel bench")
            if key in (*STEP_KEYS, "fit_steps") and not with_paper_steps:
                raise InputError(
                    f"vary: {key} acts on the paper's schemes only; add one, as --scheme dpgd-pcss"
                )

    def run(self, *, done: _Points) -> Generator[tuple[int, list[SweepRow]], None, None]:
        """Give the points that are not yet done, as they end. One that fails stops no other."""
        grid, scheduler = self.grid, self.scheduler
        shown = list(replace(grid, axes=self.axes).settings())
        left = {index: each for index, each in enumerate(grid.settings()) if index not in done}
        if not left:
            return
        cores = usable_cores()
        workers = min(cores, len(left))
        threads = 1 if scheduler else cores // workers
        jobs = ((at, self._job(settings, shown[at], threads)) for at, settings in left.items())
        failures = {}
        with closing(run_jobs(run_job, jobs, scheduler=scheduler, local_workers=workers)) as ending:
            for count, (index, outcome) in enumerate(ending, start=len(grid) - len(left) + 1):
                if isinstance(outcome, Exception):
                    failures[index] = outcome
                else:
                    yield index, outcome
                if self.progress:
                    self.progress(count, len(grid))
        if failures:
            error = failures[min(failures)]
            cause = str(error) if isinstance(error, AirmeanError) else repr(error)
            raise (RuleError if isinstance(error, RuleError) else RunError)(
                f"{len(failures)} of {len(grid)} points failed, the first at "
                f"{describe(shown[min(failures)])}: {cause}"
            ) from error

    def so_far(self, points: _Points) -> SweepResults:
        """Put the rows in the grid's order."""
        rows = tuple(row for index in sorted(points) for row in points[index])
        return SweepResults(self.axes, rows, self.code["rule"])

    def results(self, points: _Points) -> SweepResults:
        """Do the same at the end, and pass on each warning that the workers gave, once."""
        results, points_of = self.so_far(points), dict[str, dict[str, None]]()
        for row in results.rows:
            for text in row.warnings:
                points_of.setdefault(text, {})[describe(row.settings)] = None
        for text, (first, *others) in points_of.items():
            log.warning("at %s%s: %s", first, f" and {len(others)} more" if others else "", text)
        return replace(results, warnings=tuple(self.warnings))

    def _job(
        self, settings: dict[str, Setting], shown: dict[str, Setting], threads: int = 1
    ) -> SweepJob:
        point = self.grid.point(settings)
        rule = self._serialized("rule", point)
        own = point.channel in self.choices["channel"]
        channel = self._serialized("channel", point) if own else None
        return make_job(point, shown, rule=rule, channel=channel, threads=threads)

    def _serialized(self, key: str, point: Experiment) -> SerializedRule:
        """Pack a point's code, once for all the points that share it and its arguments."""
        label = str(getattr(point, key))
        known_as = repr((key, label, point.set, point.change_rate))
        if known_as not in self.packed:
            self.packed[known_as] = pack(load(key, self.choices[key][label], point))
        return self.packed[known_as]


def _finish(work: _Sweep, folder: SweepFolder, points: _Points) -> SweepResults:
    from airmean.views.figures.sweep import save_sweep_plot

    if points:
        log.info("%s has %d of the %d points already", folder.path, len(points), len(folder.grid))
    try:
        with closing(work.run(done=points)) as ending:
            for index, rows in ending:
                folder.save_point(index, rows)
                points[index] = rows
                # The whole table is written each time, so a large one is written less often.
                if len(points) % (1 + len(points) // 100) == 0:
                    folder.save_table(work.so_far(points))
    except BaseException:
        if points:
            kept = f"{len(points)} of {len(folder.grid)}"
            log.info("points kept: %s; go on with airmean sweep --resume %s", kept, folder.path)
            with suppress(OSError):  # A full disk must not hide what stopped the sweep.
                folder.save_table(work.so_far(points))
        raise
    results = work.results(points)
    folder.finish(results)
    save_sweep_plot(results, folder.path)
    return results


@contextmanager
def _each_message_once() -> Iterator[None]:
    """Keep the readers from repeating at every point what they said of a file at the first."""
    said = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.getMessage() not in said
        said.add(record.getMessage())
        return new

    readers = ("airmean.files", "airmean.scenario")
    with ExitStack() as stack:
        for name in [name for name in logging.root.manager.loggerDict if name.startswith(readers)]:
            logging.getLogger(name).addFilter(is_new)
            stack.callback(logging.getLogger(name).removeFilter, is_new)
        yield
