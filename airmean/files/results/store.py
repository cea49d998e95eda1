"""A folder of results that stands alone: it can be moved, reported on and repeated."""

import json
from dataclasses import replace
from pathlib import Path

from airmean.errors import InputError
from airmean.files.experiment_file import change, save_experiment
from airmean.files.folder import claim_folder, write_text
from airmean.files.inputs import write_gains, write_values
from airmean.files.names import to_cell
from airmean.files.plan_file import PLAN_FILE, save_plan
from airmean.files.record.reader import load_record
from airmean.files.record.results import results_of
from airmean.files.record.tables import RECORD_FILE
from airmean.files.results.archive import read_archive, write_archive
from airmean.files.results.kept_inputs import keep_inputs
from airmean.files.results.summary import summary
from airmean.model.experiment import READER_KEYS, Experiment
from airmean.model.results import Results
from airmean.model.stage import shareable_range

ARCHIVE = "results.npz"
EXPERIMENT = "experiment.toml"


def save_results(results: Results, folder: Path | str) -> None:
    """Write the numbers, the inputs, and an experiment file that repeats them.

    Only a run may be saved over itself, as it is when it has been resumed.
    """
    folder = Path(folder)
    if results.run is None:
        claim_folder(folder, results.command)
    folder.mkdir(parents=True, exist_ok=True)
    experiment = _repeatable(results, folder)
    write_archive(replace(results, experiment=experiment), folder / ARCHIVE)
    text = json.dumps(summary(results), indent=2, allow_nan=False)
    write_text(folder / "summary.json", text + "\n")
    write_text(folder / "curves.csv", _curves_csv(results))
    write_gains(results.network, folder / "gains.csv")
    if not (folder / "values.csv").exists():  # A run writes its own, for its dry run.
        write_values(results.network.nodes, results.values, folder / "values.csv")
    save_experiment(experiment, folder / EXPERIMENT)


def load_results(folder: Path | str) -> Results:
    """Load the results that a simulation or a run wrote.

    Args:
        folder: Its ``out``.

    Returns:
        What it gave at the time. Of an unfinished run, the rounds so far.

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
        raise InputError(f"the run in {folder} has not got as far as a plan, so it has no results")
    stopped = record.stopped or "it was killed, or is still running"
    return results_of(record, stopped=None if record.finished else stopped)


def _repeatable(results: Results, folder: Path) -> Experiment:
    """Point the experiment at files in the folder. What came from the seed stays with the seed."""
    experiment, plan = results.experiment, results.best.plan
    changes: dict[str, object] = {"rounds": results.rounds_planned}
    # Otherwise values.csv is not the whole input: a node never came, or the rule has its own size.
    if results.rule.finds_mean and not (results.run and results.run.absent):
        changes["range"] = shareable_range(results.value_range, results.values)
        if experiment.values:
            changes |= {"values": folder / "values.csv", "vector": results.size > 1}
    if results.run is None:
        if experiment.plan:
            save_plan(plan, folder / PLAN_FILE)
            changes["plan"] = folder / PLAN_FILE
        if experiment.gains and ("values" in changes or not experiment.values):
            offsets = experiment.noise_offset_db
            kept = {name: offsets[name] for name in results.network.nodes if name in offsets}
            changes |= dict.fromkeys(READER_KEYS) | {"noise_offset_db": kept}
            changes |= {"gains": folder / "gains.csv", "gain_unit": "db", "one_way": "keep"}
    # A run's gains.csv is what it sounded, so the air that it ran on needs its own input.
    as_given = change(experiment, **dict.fromkeys(changes))
    return change(keep_inputs(as_given, folder), **changes)


def _curves_csv(results: Results) -> str:
    lines = ["round,scheme,ce,rmse"]
    for name, outcome in results.schemes.items():
        cell, curves = to_cell(name), outcome.curves
        points = zip(curves.rounds.tolist(), curves.ce.tolist(), curves.rmse.tolist(), strict=True)
        lines += [f"{t},{cell},{ce!r},{rmse!r}" for t, ce, rmse in points]
    return "\n".join(lines) + "\n"
