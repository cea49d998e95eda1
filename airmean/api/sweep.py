"""A grid of simulations, spread over processes or machines."""

import logging
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from airmean.core.types import Progress
from airmean.errors import AirmeanError, InputError, RunError
from airmean.files.experiment_file import change
from airmean.files.sweep.folder import SweepFolder
from airmean.files.sweep.grid import Grid, Setting, describe, make_grid
from airmean.files.sweep.results import SweepResults, SweepRow
from airmean.model.experiment import Experiment
from airmean.scenario.sweep_job import make_job, run_job
from airmean.sim.cluster.jobs import check_cluster, run_jobs
from airmean.system.cores import usable_cores

log = logging.getLogger(__name__)


def sweep(
    experiment: Experiment, *, out: Path | str | None = None, progress: Progress | None = None
) -> SweepResults:
    """Simulate every combination of the values in ``experiment.vary``.

    The points run on the dask cluster at ``experiment.scheduler``, or else on this machine. Each
    gives what ``simulate`` would. All are checked before any runs.

    Args:
        experiment: What to simulate, and which keys to vary.
        out: A folder for each point as it ends, then ``results.csv`` and a plot. If the same
            sweep stopped there, it goes on. By default nothing is written.
        progress: Told how many points have ended.
    """
    experiment = change(experiment)
    check_cluster(experiment.scheduler)
    grid = make_grid(experiment)
    with _each_message_once():
        _check_points(grid)
        if out is not None:
            return _finish(SweepFolder.claim(out, grid), experiment.scheduler, progress)
        return _results(
            grid.axes, dict(_run(grid, grid.axes, set(), experiment.scheduler, progress))
        )


def resume_sweep(
    folder: Path | str, *, scheduler: str | None = None, progress: Progress | None = None
) -> SweepResults:
    """Finish a sweep from its folder alone. A finished one is only loaded, and drawn again."""
    check_cluster(scheduler)
    with _each_message_once():
        return _finish(SweepFolder.open(folder), scheduler, progress)


def _check_points(grid: Grid) -> None:
    channels = set()
    for settings in grid.settings():
        try:
            channels.add(make_job(grid.point(settings), settings).experiment.channel)
        except InputError as error:
            raise InputError(f"at {describe(settings)}: {error}") from None
    for key in grid.axes:
        if key.startswith("bench.") and "bench" not in channels:
            raise InputError(f"vary: {key} acts on the bench channel only; add --channel bench")


def _finish(folder: SweepFolder, scheduler: str | None, progress: Progress | None) -> SweepResults:
    from airmean.views.sweep_plot import save_sweep_plot

    points = folder.load_points()
    if points:
        log.info("%s has %d of the %d points already", folder.path, len(points), len(folder.grid))
    try:
        with closing(_run(folder.grid, folder.axes, set(points), scheduler, progress)) as ending:
            for index, rows in ending:
                folder.save_point(index, rows)
                points[index] = rows
                # The whole table is written each time, so a large one is written less often.
                if len(points) % (1 + len(points) // 100) == 0:
                    folder.save_table(_results(folder.axes, points))
    except BaseException:
        if points:
            kept = f"{len(points)} of {len(folder.grid)}"
            log.info("points kept: %s; go on with airmean sweep --resume %s", kept, folder.path)
            with suppress(OSError):  # A full disk must not hide what stopped the sweep.
                folder.save_table(_results(folder.axes, points))
        raise
    results = _results(folder.axes, points)
    folder.finish(results)
    save_sweep_plot(results, folder.path)
    return results


def _run(
    grid: Grid,
    labels: dict[str, list[Setting]],
    done: set[int],
    scheduler: str | None,
    progress: Progress | None,
) -> Generator[tuple[int, list[SweepRow]], None, None]:
    """Give the points that are not yet done, as they end. One that fails stops no other."""
    shown = list(replace(grid, axes=labels).settings())
    left = {index: each for index, each in enumerate(grid.settings()) if index not in done}
    if not left:
        return
    cores = usable_cores()
    workers = min(cores, len(left))
    threads = 1 if scheduler else cores // workers
    jobs = (
        (index, make_job(grid.point(settings), shown[index], threads=threads))
        for index, settings in left.items()
    )
    failures = {}
    with closing(run_jobs(run_job, jobs, scheduler=scheduler, local_workers=workers)) as ending:
        for count, (index, outcome) in enumerate(ending, start=len(grid) - len(left) + 1):
            if isinstance(outcome, Exception):
                failures[index] = outcome
            else:
                yield index, outcome
            if progress:
                progress(count, len(grid))
    if failures:
        error = failures[min(failures)]
        cause = str(error) if isinstance(error, AirmeanError) else repr(error)
        raise RunError(
            f"{len(failures)} of {len(grid)} points failed, the first at "
            f"{describe(shown[min(failures)])}: {cause}"
        ) from error


def _results(axes: dict[str, list[Setting]], points: dict[int, list[SweepRow]]) -> SweepResults:
    return SweepResults(axes, tuple(row for index in sorted(points) for row in points[index]))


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
