"""A set of repeats on disk: one file that says what is to be run, and a folder for each run."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from airmean.errors import InputError
from airmean.experiment.keys import Experiment
from airmean.experiment.stage import Header
from airmean.files.experiment_file import from_builtins
from airmean.files.folder import VERSION_KEY, check_version, write_text
from airmean.files.record.reader import RunRecord, load_record
from airmean.files.record.tables import RECORD_FILE, SET_FILE, from_json, to_json

FORMAT_VERSION = 1


class SetRun(NamedTuple):
    """One run of a set. Its folder exists once it has begun.

    Attributes:
        scheme: Its scheme, or ``plan`` if the set runs a plan file.
        number: Its repeat, from 1.
    """

    scheme: str
    number: int
    folder: Path

    def record(self) -> RunRecord | None:
        """Load its record thinly; None if it has not begun."""
        return load_record(self.folder, thin=True) if (self.folder / RECORD_FILE).exists() else None


@dataclass(frozen=True)
class RunSet:
    """Every scheme of an experiment, run ``repeats`` times. The runs' records hold its progress."""

    folder: Path
    header: Header

    @cached_property
    def experiment(self) -> Experiment:
        """The experiment of the whole set."""
        return from_builtins(self.header.experiment)

    @property
    def schemes(self) -> tuple[str, ...]:
        """In the order that the user gave."""
        return self.experiment.scheme or ("plan" if self.experiment.plan else "tuned",)

    @property
    def runs(self) -> list[SetRun]:
        """In the order of running. It rotates, so that a room that drifts favours no scheme."""
        schemes, repeats = self.schemes, self.experiment.repeats
        digits = max(len(str(repeats)), 2)
        return [
            SetRun(scheme, index + 1, self.folder / f"repeat-{index + 1:0{digits}}" / scheme)
            for index in range(repeats)
            for scheme in schemes[index % len(schemes) :] + schemes[: index % len(schemes)]
        ]

    @property
    def finished(self) -> bool:
        """Whether every run has done all its rounds."""
        records = (run.record() for run in self.runs)
        return all(record is not None and record.finished for record in records)


def is_set(folder: Path | str) -> bool:
    """Tell whether a folder holds a set of repeats."""
    return (Path(folder) / SET_FILE).is_file()


def create_set(folder: Path, header: Header) -> RunSet:
    """Start a set in a folder."""
    write_text(folder / SET_FILE, to_json({VERSION_KEY: FORMAT_VERSION, "header": header}) + "\n")
    return RunSet(folder, header)


def load_set(folder: Path | str) -> RunSet:
    """Load what ``create_set`` wrote."""
    path = Path(folder) / SET_FILE
    try:
        content = msgspec.json.decode(path.read_bytes(), type=dict[str, Any])
        check_version(path, content.get(VERSION_KEY), FORMAT_VERSION)
        return RunSet(Path(folder), from_json(to_json(content.get("header")), Header))
    except msgspec.MsgspecError as error:
        raise InputError(
            f"{path} is damaged ({error!s:.80}); each repeat's own folder still opens"
        ) from None
