"""The copies of its input files that a folder of results keeps, under ``inputs/``."""

import filecmp
import shutil
from pathlib import Path

from airmean.files.experiment_file import change
from airmean.files.folder import replacing
from airmean.files.plan_file import PLAN_FILE
from airmean.model.experiment import FILE_KEYS, Experiment

INPUTS = "inputs"


def keep_inputs(experiment: Experiment, folder: Path) -> Experiment:
    """Copy the experiment's input files into the folder, once, and point it at the copies."""
    kept = {}
    for key, (source, copy) in _pairs(experiment, folder).items():
        if not copy.exists() and source.is_file():
            copy.parent.mkdir(exist_ok=True)
            with replacing(copy) as scratch:
                shutil.copyfile(source, scratch)
        kept[key] = copy if copy.exists() else source  # A pipe cannot be read twice.
    return change(experiment, **kept)


def changed_inputs(experiment: Experiment, folder: Path, *, since_unix_s: float) -> list[Path]:
    """List the inputs that differ from their copies or, with no copy, are newer than the run."""
    return [
        source
        for source, copy in _pairs(experiment, folder).values()
        if source.is_file()
        and (
            not filecmp.cmp(source, copy, shallow=False)
            if copy.is_file()
            else source.stat().st_mtime > since_unix_s
        )
    ]


def _pairs(experiment: Experiment, folder: Path) -> dict[str, tuple[Path, Path]]:
    given = {key: path for key in FILE_KEYS if (path := getattr(experiment, key))}
    sources = {key: path / PLAN_FILE if path.is_dir() else path for key, path in given.items()}
    return {
        key: (source, folder / INPUTS / (key + "".join(source.suffixes[-2:])))
        for key, source in sources.items()
    }
