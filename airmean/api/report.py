"""Results on disk: the numbers first, then the figures and the report.

Loading matplotlib and drawing take longer than a short simulation does. So a child loads it while
the simulation runs, and draws while the numbers are written.
"""

import gc
import os
import pickle
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from airmean.errors import InputError, name_list
from airmean.experiment.keys import Experiment
from airmean.experiment.results import Results
from airmean.files.folder import claim_folder
from airmean.files.pooling import pool_alike
from airmean.files.record.sets import is_set
from airmean.files.results import ARCHIVE, load_results, pool_set, save_results
from airmean.files.summary import export
from airmean.system.children import Child, Lifeline, end_children
from airmean.system.cores import usable_cores

DRY_RUN = "dry-run"
"""The folder in which ``paper`` keeps the simulation of its runs."""


def publish(results: Results, folder: Path | str) -> Path:
    """Save results in a folder, then draw their figures and report.

    Args:
        results: What ``simulate``, ``paper`` or ``run`` gave.
        folder: Where to write. It is made if need be.

    Returns:
        The path of ``report.html``.

    Raises:
        InputError: If the results are a simulation's, and the folder holds others already.

    Example:
        >>> results = airmean.simulate(airmean.load_experiment(nodes=3, scheme="dpgd", rounds=20))
        >>> airmean.publish(results, "kept").as_posix()
        'kept/report.html'
    """
    save_results(results, folder)
    return report(folder)


def publish_repeats(folder: Path, *, stopped: str | None = None) -> Results | None:
    """Pool a set of repeats and save it. Unless it ``stopped`` early, draw it too.

    Returns:
        The pooled results, or None if no repeat has finished.
    """
    results = pool_set(folder, stopped=stopped)
    if results is not None:
        (save_results if stopped else publish)(results, folder)
    return results


def report(
    folder: Path | str,
    *others: Path | str,
    out: Path | str | None = None,
    one_column: bool = False,
    labels: Mapping[str, str] | None = None,
    unit: str | None = None,
) -> Path:
    """Write ``report.html`` and the figures from stored results.

    Args:
        folder: What a simulation, a run or a set of repeats wrote.
        others: More such folders. Those that differ only in seed or scheme are pooled as repeats.
            The rest are overlaid: a dry run and the run itself, say.
        out: A new folder to write in, instead of ``folder``. If all folders pool as one, it also
            gets their ``summary.json`` and tables.
        one_column: Whether to draw errors, values and scores one column of a page wide.
        labels: What to call schemes and folders in those figures, by their present names.
        unit: The unit of the values, for the axes.

    Returns:
        The path of ``report.html``.

    Example:
        >>> experiment = airmean.load_experiment(nodes=3, scheme="dpgd", rounds=20)
        >>> _ = airmean.simulate(experiment, out="dry")
        >>> airmean.report("dry", out="again", one_column=True, labels={"dpgd": "D-PGD"}).as_posix()
        'again/report.html'
    """
    folders = [Path(each) for each in (folder, *others)]
    found = load_folders(*folders)
    return report_on(found, folders, out=out, one_column=one_column, labels=labels, unit=unit)


def report_on(
    found: Mapping[Path, Results],
    folders: Sequence[Path],
    *,
    out: Path | str | None,
    one_column: bool,
    labels: Mapping[str, str] | None,
    unit: str | None,
) -> Path:
    """Do what ``report`` does, with what ``load_folders`` found in its folders."""
    from airmean.views.figures.style import Look
    from airmean.views.report import draw_figures, titles, write_report

    names = [*dict.fromkeys(name for each in found.values() for name in each.schemes)]
    names += titles(found) * (len(found) > 1)
    if unknown := [name for name in labels or () if name not in names]:
        raise InputError(f"--label {name_list(unknown)}: the figures have only {', '.join(names)}")
    target = folders[0] if out is None else claim_folder(out, "report")
    if out is not None and len(folders) > 1 and len(found) == 1:
        export(found[folders[0]], target)
    figures = draw_figures(found, Look(one_column, labels or {}, unit))
    return write_report(found, figures, target, overlay=len(folders) > 1)


def load_folders(*folders: Path) -> dict[Path, Results]:
    """Load what a report shows: the folders, pooled where they can be, or a paper's dry run too."""
    if len(folders) == 1 and is_set(folders[0]) and (folders[0] / DRY_RUN / ARCHIVE).is_file():
        folders += (folders[0] / DRY_RUN,)
    return pool_alike({each: load_results(each) for each in folders})


class Publisher:
    """Enter it before the simulation, and call ``publish`` after.

    Args:
        out: The folder to write in. With None, nothing is drawn or written.
    """

    def __init__(self, out: Path | str | None) -> None:
        self._folder = None if out is None else Path(out)
        self._child: Child | None = None
        self._drawing = False

    def __enter__(self) -> Self:
        if self._folder and usable_cores() > 1 and "airmean.views.report" not in sys.modules:
            folder = os.fsencode(self._folder.absolute())
            with suppress(OSError):
                self._child = Child(_illustrate, folder, label=["airmean", "figures"])
        return self

    def __exit__(self, *_: object) -> None:
        if self._child:
            end_children([self._child], grace_s=0)

    def start_drawing(self, results: Results) -> None:
        """Let the figures be drawn from results whose curves and plans are final."""
        if self._child and not self._drawing:
            # No figure needs the experiment, which may hold a rule that cannot be pickled.
            self._child.send(pickle.dumps(replace(results, experiment=Experiment())))
            self._drawing = True

    def publish(self, results: Results) -> None:
        """Write the numbers, and only then the figures and the report."""
        if self._folder is None:
            return
        self.start_drawing(results)
        save_results(results, self._folder)
        if self._child:
            self._child.send(b"saved")
            if self._child.wait() == 0:
                return
        report(self._folder)


def _illustrate(lifeline: Lifeline) -> None:
    """Be the child. It fails in silence, since the parent then tries, and raises the error."""
    gc.disable()
    folder = Path(os.fsdecode(lifeline.instructions))
    try:
        from airmean.views.figures.style import Look
        from airmean.views.report import draw_figures, warm_up, write_report

        warm_up()
        figures = draw_figures({folder: pickle.loads(lifeline.messages.get())}, Look())
        lifeline.messages.get()  # The numbers are saved.
        write_report({folder: load_results(folder)}, figures, folder)
    except Exception:
        sys.exit(1)
