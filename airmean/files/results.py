"""A folder of results that stands alone: it can be moved, reported on and repeated.

Each array is an entry named by its path, such as ``schemes/0/curves/ce``. The entry ``index`` is
JSON that holds everything else, with those names where the arrays belong. Nothing is pickled.
"""

import dataclasses
import filecmp
import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from airmean.core.units import to_db
from airmean.errors import InputError
from airmean.experiment.keys import FILE_KEYS, READER_KEYS, Experiment
from airmean.experiment.results import Repeat, Results
from airmean.experiment.stage import shareable_range
from airmean.files.experiment_file import (
    as_written,
    change,
    located_in,
    relative_to,
    save_experiment,
)
from airmean.files.folder import VERSION_KEY, check_version, claim_folder, replacing, write_text
from airmean.files.inputs import write_gains, write_values
from airmean.files.plan_file import PLAN_FILE, save_plan
from airmean.files.pooling import NOT_BEGUN, Member, member, pool
from airmean.files.record.reader import load_record
from airmean.files.record.results import results_of
from airmean.files.record.sets import SetRun, is_set, load_set
from airmean.files.record.tables import RECORD_FILE
from airmean.files.summary import export
from airmean.sdr.sounding.result import Sounding
from airmean.system.loading import StoredName

RESULTS_VERSION = 3
SOUNDING_VERSION = 3

ARCHIVE = "results.npz"
EXPERIMENT = "experiment.toml"
INPUTS = "inputs"

_KILLED = "it was killed, or is still running"


def write_archive(results: Results, path: Path) -> None:
    """Store every field of the results, with paths relative to the archive."""
    results = replace(results, experiment=relative_to(results.experiment, path.parent))
    results = _with_folders(results, lambda folder: os.path.relpath(folder, path.parent))
    arrays: dict[str, Any] = {}
    index = {VERSION_KEY: RESULTS_VERSION} | _set_arrays_aside(results, "", arrays)
    with replacing(path) as scratch:
        np.savez(scratch, index=np.array(json.dumps(index)), **arrays)


def _with_folders(results: Results, move: Callable[[str], str]) -> Results:
    repeats = tuple(replace(each, folder=move(each.folder)) for each in results.repeats)
    return replace(results, repeats=repeats)


def _set_arrays_aside(item: Any, path: str, arrays: dict[str, Any]) -> Any:
    if isinstance(item, np.ndarray):
        arrays[path.lstrip("/")] = item
        return path.lstrip("/")
    if isinstance(item, Experiment):
        return as_written(item)
    if isinstance(item, msgspec.Struct):
        return msgspec.to_builtins(item)
    if dataclasses.is_dataclass(item):
        names = [field.name for field in dataclasses.fields(item)]
        return {
            name: _set_arrays_aside(getattr(item, name), f"{path}/{name}", arrays) for name in names
        }
    # Numbered, because a key may be any text that a user chose.
    if isinstance(item, dict):
        return dict(zip(item, _set_arrays_aside(list(item.values()), path, arrays), strict=True))
    if isinstance(item, list | tuple):
        return [_set_arrays_aside(each, f"{path}/{at}", arrays) for at, each in enumerate(item)]
    return item.item() if isinstance(item, np.generic) else item


def read_archive(path: Path) -> Results:
    """Load what ``write_archive`` stored."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            index = json.loads(str(arrays["index"]))
            check_version(path, index.pop(VERSION_KEY, None), RESULTS_VERSION)
            results = msgspec.convert(
                index,
                Results,
                dec_hook=lambda kind, name: Path(name) if kind is Path else arrays[name],
            )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is damaged ({error!s:.80}); repeat the experiment from its experiment.toml"
        ) from None
    stored = msgspec.structs.replace(results.experiment, rule=StoredName(results.experiment.rule))
    results = _with_folders(results, lambda name: str(path.parent.absolute() / name))
    return replace(results, experiment=located_in(stored, path.parent))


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


def save_results(results: Results, folder: Path | str) -> None:
    """Write the numbers, the inputs, and an experiment file that repeats them.

    Only a run or a set may be saved over itself, as it is when it has been resumed.
    """
    folder = Path(folder)
    if results.run is None:
        claim_folder(folder, results.command)
    folder.mkdir(parents=True, exist_ok=True)
    experiment = _repeatable(results, folder)
    write_archive(replace(results, experiment=experiment), folder / ARCHIVE)
    export(results, folder)
    write_gains(results.network, folder / "gains.csv")
    if not (folder / "values.csv").exists():  # A run writes its own, for its dry run.
        write_values(results.network.nodes, results.values, folder / "values.csv")
    save_experiment(experiment, folder / EXPERIMENT)


def load_results(folder: Path | str) -> Results:
    """Load the results that a simulation, a run or a set of repeats wrote.

    Args:
        folder: Its ``out``.

    Returns:
        What it gave at the time. Of an unfinished run, the rounds so far, and of an unfinished
        set, the repeats so far.

    Example:
        >>> experiment = airmean.load_experiment(nodes=3, scheme="dpgd", rounds=20)
        >>> _ = airmean.simulate(experiment, out="dry")
        >>> airmean.load_results("dry").network.nodes
        ('0', '1', '2')
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder; give the --out folder of a simulation or run")
    saved = read_archive(folder / ARCHIVE) if (folder / ARCHIVE).is_file() else None
    finished = saved and not (saved.run and saved.run.stopped)
    if not finished and (folder / RECORD_FILE).is_file():
        return _from_record(folder)
    if not finished and is_set(folder):
        pooled = pool_set(folder, stopped=(saved and saved.run and saved.run.stopped) or _KILLED)
        if pooled is None:
            raise InputError(f"no repeat in {folder} has finished; give it to run --resume")
        return pooled
    if saved is None:
        sweep = (folder / "sweep.json").is_file()
        raise InputError(
            f"{folder} holds a sweep, whose results are results.csv and sweep.png"
            if sweep
            else f"{folder} holds no {ARCHIVE}; give the --out folder of a simulation or a run"
        )
    return saved


def _from_record(folder: Path) -> Results:
    """Go by the record, which is ahead of any saved results if the run goes on or was killed."""
    record = load_record(folder, thin=True)
    if not record.stages:
        why = f": {record.stopped}" if record.stopped else ""
        raise InputError(
            f"the run in {folder} has not got as far as a plan, so it has no results{why}"
        )
    stopped = record.stopped or _KILLED
    return results_of(record, stopped=None if record.finished else stopped)


def pool_set(folder: Path, *, stopped: str | None) -> Results | None:
    """Pool a set's repeats as far as they have come; None if none has finished."""
    run_set = load_set(folder)
    runs = sorted(run_set.runs, key=lambda run: run_set.schemes.index(run.scheme))
    members = [_member(run) for run in runs]
    # A rule names its own plan, and a repeat that failed early has none.
    names = {run.scheme: m.repeat.scheme for run, m in zip(runs, members, strict=True) if m.results}
    members = [
        Member(replace(repeat, scheme=names.get(run.scheme, run.scheme)), results)
        for run, (repeat, results) in zip(runs, members, strict=True)
    ]
    complete = all(each.results for each in members)
    return pool(run_set.experiment, members, stopped=None if complete else stopped)


def _member(run: SetRun) -> Member:
    failure = NOT_BEGUN
    if (run.folder / RECORD_FILE).is_file() or (run.folder / ARCHIVE).is_file():
        try:
            results = load_results(run.folder)
            return member(results.best.plan.name, run.number, run.folder, results)
        except InputError as error:
            failure = str(error)
    return Member(Repeat(run.scheme, run.number, str(run.folder.absolute()), None, failure), None)


def _repeatable(results: Results, folder: Path) -> Experiment:
    """Point the experiment at files in the folder. What came from the seed stays with the seed."""
    experiment, plan = results.experiment, results.best.plan
    changes: dict[str, object] = {} if experiment.forever else {"rounds": results.rounds_planned}
    # Otherwise values.csv is not the whole input: a node never came, the readings change, or the
    # rule may have a size of its own.
    if results.rule.built_in and not (experiment.series or (results.run and results.run.absent)):
        changes["range"] = shareable_range(results.value_range, results.values)
        if experiment.values:
            changes |= {"values": folder / "values.csv", "vector": results.size > 1}
    if results.run is None:
        if experiment.plan:
            save_plan(plan, folder / PLAN_FILE)
            changes["plan"] = folder / PLAN_FILE
        if experiment.gains and (
            "values" in changes or not (experiment.values or experiment.series)
        ):
            offsets = experiment.noise_offset_db
            kept = {name: offsets[name] for name in results.network.nodes if name in offsets}
            changes |= dict.fromkeys(READER_KEYS) | {"noise_offset_db": kept}
            changes |= {"gains": folder / "gains.csv", "gain_unit": "db", "one_way": "keep"}
    # A run's gains.csv is what it sounded, so the air that it ran on needs its own input.
    as_given = change(experiment, **dict.fromkeys(changes))
    return change(keep_inputs(as_given, folder), **changes)


def save_sounding(
    sounding: Sounding, experiment: Experiment, folder: Path, *, name: str = "experiment.toml"
) -> None:
    """Write sounding.json, gains.csv, and an experiment file that simulates this bench."""
    content = {VERSION_KEY: SOUNDING_VERSION} | msgspec.to_builtins(sounding)
    write_text(folder / "sounding.json", msgspec.json.encode(content).decode() + "\n")
    write_gains(sounding.network, folder / "gains.csv", sounding.uncertainty_db)
    noise_dbm = to_db(sounding.noise_mw)
    typical_dbm = round(float(np.median(noise_dbm)), 2)
    offsets_db = (noise_dbm - typical_dbm).round(3).tolist()
    # The user's own values or series may still need the keys that settle how it is read.
    reading = {} if experiment.values or experiment.series else dict.fromkeys(READER_KEYS)
    dry_run = change(
        experiment,
        **reading | {"gain_unit": "db", "one_way": "keep"},
        gains=folder / "gains.csv",
        trace_start_s=None,
        channel="bench",
        bench=sounding.bench,
        alpha_max=sounding.power_mw,
        noise_dbm=typical_dbm,
        noise_offset_db=dict(zip(sounding.nodes, offsets_db, strict=True)),
        loopback=None,
        radio=None,
        listen=None,
    )
    save_experiment(dry_run, folder / name)
