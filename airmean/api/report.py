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

from airmean.experiment.keys import Experiment
from airmean.experiment.results import Results
from airmean.files.folder import claim_folder
from airmean.files.pooling import pool_set
from airmean.files.results import load_results, save_results
from airmean.system.children import Child, Lifeline, end_children
from airmean.system.cores import usable_cores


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


def publish_set(
    experiment: Experiment,
    runs: Mapping[str, Sequence[Path]],
    folder: Path,
    *,
    stopped: str | None = None,
) -> Results | None:
    """Pool a set of repeats and save it. Unless it stopped early, draw it too.

    Args:
        experiment: That of the whole set.
        runs: For each scheme, the folder of every repeat in order, begun or not.
        folder: The set's own folder. Its earlier results are replaced.
        stopped: Why the set ended early, if it did.

    Returns:
        The pooled results, or None if no repeat has finished.
    """
    results = pool_set(experiment, runs, stopped=stopped)
    if results is not None:
        (save_results if stopped else publish)(results, folder)
    return results


def report(folder: Path | str, *others: Path | str, out: Path | str | None = None) -> Path:
    """Write ``report.html`` and the figures from stored results.

    Args:
        folder: What a simulation or a run wrote.
        others: More such folders, to overlay on it: a dry run and the run itself, say.
        out: A new folder to write in, instead of ``folder``.

    Returns:
        The path of ``report.html``.

    Example:
        >>> experiment = airmean.load_experiment(nodes=3, scheme="dpgd", rounds=20)
        >>> _ = airmean.simulate(experiment, out="dry")
        >>> airmean.report("dry", out="again").as_posix()
        'again/report.html'
    """
    found = {Path(each): load_results(each) for each in (folder, *others)}
    target = Path(folder) if out is None else claim_folder(out, "report")
    from airmean.views.report import draw_figures, write_report

    return write_report(found, draw_figures(found), target)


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
        from airmean.views.report import draw_figures, warm_up, write_report

        warm_up()
        figures = draw_figures({folder: pickle.loads(lifeline.messages.get())})
        lifeline.messages.get()  # The numbers are saved.
        write_report({folder: load_results(folder)}, figures, folder)
    except Exception:
        sys.exit(1)
