"""Saving a simulation, with its figures drawn by a second process.

Loading matplotlib and drawing take longer than a short simulation does. So a child loads it while
the simulation runs, and draws while the numbers are written.
"""

import gc
import os
import pickle
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from airmean.api.report import report
from airmean.files.results.store import load_results, save_results
from airmean.model.experiment import Experiment
from airmean.model.results import Results
from airmean.system.children import Child, Lifeline, end_children
from airmean.system.cores import usable_cores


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
