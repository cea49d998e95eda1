"""A sweep's folder. It gains a file as each point ends, so a sweep that stops loses none."""

import hashlib
import json
import logging
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import msgspec

from airmean.errors import InputError
from airmean.experiment.keys import FILE_KEYS, Experiment
from airmean.files.experiment_file import change, load_experiment, save_experiment, to_builtins
from airmean.files.folder import VERSION_KEY, check_version, claim_folder, replacing, write_text
from airmean.files.plan_file import PLAN_FILE
from airmean.files.sweep.code import Identities, same_code
from airmean.files.sweep.grid import SIMULATION_KEYS, Grid, Setting, make_grid
from airmean.files.sweep.results import SweepResults, SweepRow, results_csv
from airmean.rules.identity import RuleIdentity
from airmean.system.release import RELEASE

log = logging.getLogger(__name__)

FORMAT_VERSION = 3
SUMMARY_VERSION = 2
MANIFEST = "sweep.json"

# What the fingerprint of version 1 left out, and the entries that it knew of [bench].
_NOT_IN_VERSION_1 = ("air", "signal")
_BENCH_OF_VERSION_1 = (
    *("overlap", "noise_samples", "jitter"),
    *("sounding_samples", "gain_error", "sounding_mw"),
)


class _Manifest(msgspec.Struct, frozen=True):
    """Which sweep a folder holds.

    Attributes:
        fingerprint: A digest of all that decides the results, the files' contents included.
        axes: The varied values as they were first given, before any file was copied.
        rules: Which rule each label stands for.
        channels: The same for the user's own channel models.
    """

    format_version: int
    airmean_version: str
    fingerprint: str
    axes: dict[str, list[Setting]]
    rules: dict[str, RuleIdentity] = msgspec.field(default_factory=lambda: {"mean": RuleIdentity()})
    channels: dict[str, RuleIdentity] = msgspec.field(default_factory=dict)

    @property
    def code(self) -> Identities:
        """The rules and the channel models together."""
        return {"rule": self.rules, "channel": self.channels}

    def fits(self, grid: Grid) -> bool:
        """Tell whether this is that grid's."""
        return self.fingerprint == _fingerprint(grid, self.format_version)


@dataclass(frozen=True)
class SweepFolder:
    """A sweep on disk.

    Attributes:
        path: The folder.
        grid: Its points, which read the folder's own copies of the input files.
        axes: The varied values as the user gave them.
        code: Which rule or channel model each label stands for. The folder holds none of them.
    """

    path: Path
    grid: Grid
    axes: dict[str, list[Setting]]
    code: Identities

    @classmethod
    def claim(cls, out: Path | str, grid: Grid, code: Identities) -> Self:
        """Start a sweep in a new folder, or open the one in which the same sweep stopped."""
        path = Path(out).expanduser()
        if not (path / MANIFEST).exists():
            claim_folder(path, "sweep")
            save_experiment(_copy_files(grid, path).experiment, path / "experiment.toml")
            manifest = _Manifest(
                FORMAT_VERSION,
                RELEASE,
                _fingerprint(grid),
                grid.axes,
                code["rule"],
                code["channel"],
            )
            write_text(path / MANIFEST, _to_json(manifest))
        elif (path / "summary.json").exists():
            raise InputError(
                f"{path} already holds a finished sweep, which is never overwritten; "
                "choose another folder with --out"
            )
        elif not ((stopped := _read_manifest(path)).fits(grid) and same_code(stopped.code, code)):
            raise InputError(
                f"{path} holds an unfinished sweep with other settings, rules or input files; "
                f"finish it with --resume {path}, or choose another folder with --out"
            )
        return cls.open(path)

    @classmethod
    def open(cls, folder: Path | str) -> Self:
        """Open a sweep that has been started."""
        path = Path(folder).expanduser()
        manifest = _read_manifest(path)
        grid = make_grid(load_experiment(path / "experiment.toml"))
        if not manifest.fits(grid):
            raise InputError(
                f"{path}: experiment.toml or a file in inputs/ has changed since the sweep began; "
                "undo that, or start a new sweep from it with another --out"
            )
        if (manifest.airmean_version, manifest.format_version) != (RELEASE, FORMAT_VERSION):
            log.warning(
                "%s was started by another airmean (%s, format %d), whose plans and bench channel "
                "may differ from this one's; its points are kept as they are",
                *(path, manifest.airmean_version, manifest.format_version),
            )
        return cls(path, grid, manifest.axes, manifest.code)

    def save_point(self, index: int, rows: list[SweepRow]) -> None:
        """Keep the rows of the point with this index in the grid."""
        (self.path / "points").mkdir(exist_ok=True)
        write_text(self.path / "points" / f"{index:06d}.json", _to_json(rows))

    def load_points(self) -> dict[int, list[SweepRow]]:
        """Give the rows of each point that has ended."""
        points = {}
        for path in self.path.glob(f"points/{'[0-9]' * 6}.json"):
            try:
                points[int(path.stem)] = msgspec.json.decode(path.read_bytes(), type=list[SweepRow])
            except (msgspec.DecodeError, UnicodeDecodeError):
                log.warning("%s is damaged, so that point runs again", path)
        return points

    def save_table(self, results: SweepResults) -> None:
        """Write ``results.csv`` with the rows so far."""
        write_text(self.path / "results.csv", results_csv(results))

    def finish(self, results: SweepResults) -> None:
        """Write the whole table, and the summary that marks a sweep as finished."""
        self.save_table(results)
        write_text(self.path / "summary.json", _to_json(sweep_summary(results)))


def sweep_summary(results: SweepResults) -> dict[str, object]:
    """Give what ``summary.json`` holds, and ``--json`` prints."""
    return {
        VERSION_KEY: SUMMARY_VERSION,
        "vary": results.axes,
        "rules": msgspec.to_builtins(results.rules),
        "results": results.records(),
        "warnings": results.warnings,
    }


def _read_manifest(folder: Path) -> _Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} holds no {MANIFEST}; give the --out folder of a sweep")
    try:
        content = msgspec.json.decode(path.read_bytes(), type=dict)
        check_version(path, content.get(VERSION_KEY), FORMAT_VERSION)
        return msgspec.convert(content, _Manifest)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is damaged ({error}); start the sweep again") from None


def _map_files(grid: Grid, convert: Callable[[Path, str], str]) -> Grid:
    """Replace each input file by what ``convert`` makes of it and of a name that is its own."""

    def converted(given: object, name: str) -> str:
        path = Path(str(given))
        return convert(path / PLAN_FILE if path.is_dir() else path, name)

    axes = dict(grid.axes)
    changes: dict[str, str | None] = {}
    for key in FILE_KEYS:
        if key in axes:
            axes[key] = [converted(each, f"{key}{index}") for index, each in enumerate(axes[key])]
            changes[key] = None
        elif given := getattr(grid.base, key):
            changes[key] = converted(given, key)
    return replace(grid, base=change(grid.base, **changes), axes=axes)


def _copy_files(grid: Grid, folder: Path) -> Grid:
    def copy(source: Path, name: str) -> str:
        target = folder / "inputs" / name / source.name
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as scratch:
            shutil.copyfile(source, scratch)
        return str(target.absolute())

    return _map_files(grid, copy)


def _fingerprint(grid: Grid, version: int = FORMAT_VERSION) -> str:
    def digest(source: Path, _: str) -> str:
        if not source.is_file():
            raise InputError(f"{source}: no such file; a sweep needs it until it has finished")
        return "/" + hashlib.sha256(source.read_bytes()).hexdigest()

    by_content = _map_files(grid, digest)
    keys, defaults = to_builtins(by_content.base), to_builtins(Experiment())
    given = _changes({key: keys[key] for key in SIMULATION_KEYS}, defaults)
    if version == 1:
        given = {key: value for key, value in given.items() if key not in _NOT_IN_VERSION_1}
        if "bench" in given:
            given["bench"] = {key: keys["bench"][key] for key in _BENCH_OF_VERSION_1}
    text = json.dumps([given, list(by_content.axes.items())], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _changes(keys: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """Leave out the defaults, in tables too, so that a later release may add keys."""
    return {
        key: _changes(value, defaults[key]) if isinstance(value, dict) else value
        for key, value in keys.items()
        if key not in defaults or value != defaults[key]
    }


def _to_json(content: object) -> str:
    return json.dumps(msgspec.to_builtins(content), indent=2, allow_nan=False) + "\n"
