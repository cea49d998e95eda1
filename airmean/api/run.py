"""Consensus on radios, real or in software, with a record that survives any stop."""

import logging
import platform
import secrets
import shlex
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from importlib import metadata
from pathlib import Path

from airmean.api.report import publish
from airmean.controller.conductor import Conductor
from airmean.controller.journal import Journal
from airmean.controller.lineup import assemble, check_radios, load_lineup
from airmean.controller.planner import Planner
from airmean.errors import AirmeanError, InputError, RunError, name_list
from airmean.files.experiment_file import change, to_builtins
from airmean.files.folder import claim_folder
from airmean.files.record.reader import load_record
from airmean.files.record.results import results_of
from airmean.files.record.tables import RECORD_FILE
from airmean.files.record.writer import RecordError, RecordWriter, create_record
from airmean.files.results.store import save_results
from airmean.model.experiment import RUN_ROUNDS, Experiment
from airmean.model.results import Results
from airmean.model.stage import Header
from airmean.model.status import RoundStatus
from airmean.scenario.plans import load_own_plan
from airmean.system.signals import interruptible

OnStatus = Callable[[RoundStatus], None]

RESUME_KEYS = ("radio", "listen", "keys", "insecure", "wait_s", "on_loss")
"""What may differ when a run is resumed: how the nodes are reached, but not what they do."""

_PACKAGES = ("airmean", "numpy", "scipy", "numba", "cvxpy", "pyzmq", "pyadi-iio", "pylibiio")

logger = logging.getLogger(__name__)


class RunStoppedError(RunError):
    """A run ended early. ``results`` holds the rounds that it did, if it got as far as a plan."""

    def __init__(self, message: str, results: Results | None) -> None:
        super().__init__(message)
        self.results = results


def run(
    experiment: Experiment, *, out: Path | str | None = None, on_status: OnStatus | None = None
) -> Results:
    """Sound the links, plan for them, and run the rounds on one process a node.

    Args:
        experiment: One of its ``loopback``, ``radio`` and ``listen`` says where the nodes are.
        out: The folder for the record and the results. Default: a new one under ``runs/``.
        on_status: Called after each round, and while the run waits.

    Raises:
        RunStoppedError: If it ends early. Then, as on ``KeyboardInterrupt``, the radios are
            silent, the rounds done are saved, and ``resume`` can finish the run.
    """
    experiment = change(experiment)
    if len(experiment.scheme) > 1:
        raise InputError(f"a run takes one scheme, not {name_list(experiment.scheme)}")
    check_radios(experiment)
    lineup = load_lineup(experiment)
    planned = load_own_plan(experiment, lineup.nodes).rounds if experiment.plan else RUN_ROUNDS
    experiment = change(experiment, rounds=experiment.rounds or planned)
    folder = claim_folder(out, "run")
    content = to_builtins(experiment)
    create_record(folder, Header(secrets.token_hex(8), time.time(), content, _versions(), lineup))
    try:
        return _finish(folder, experiment, on_status)
    except InputError:
        if load_record(folder, thin=True).sounding is None:
            (folder / RECORD_FILE).unlink()  # Nothing ran, so the folder stays free.
            with suppress(OSError):
                folder.rmdir()
        raise


def resume(folder: Path | str, *, on_status: OnStatus | None = None, **changes: object) -> Results:
    """Finish a run that was stopped or killed, from its last committed round.

    Args:
        folder: The run's folder.
        on_status: As for ``run``.
        changes: New values for any of ``RESUME_KEYS``, such as a radio's new address.
    """
    folder = Path(folder).expanduser()
    folder = folder.parent if folder.is_file() else folder
    if fixed := [f"--{key.replace('_', '-')}" for key in changes if key not in RESUME_KEYS]:
        raise InputError(
            f"a resumed run keeps its experiment, so leave out {name_list(fixed)}; "
            "to change it, start a new run from the folder's experiment.toml"
        )
    record = load_record(folder, thin=True)
    experiment = change(record.experiment, **changes)
    if experiment.loopback != record.experiment.loopback:
        raise InputError(f"{folder} holds a loopback run, which cannot move to other radios")
    if experiment.radio:
        experiment = change(experiment, radio=record.experiment.radio | experiment.radio)
        if differing := sorted(set(experiment.radio) ^ set(record.header.lineup.nodes)):
            raise InputError(f"--radio and the run in {folder} differ in {name_list(differing)}")
    if not record.finished:
        check_radios(experiment)
    return _finish(folder, experiment, on_status, resumed=True)


def _finish(
    folder: Path, experiment: Experiment, on_status: OnStatus | None, *, resumed: bool = False
) -> Results:
    with interruptible():
        try:
            with closing(RecordWriter(folder)) as writer:
                _conduct(folder, experiment, writer, on_status, resumed=resumed)
        except KeyboardInterrupt:
            logger.info("interrupted. %s", _save_stopped(folder, "interrupted")[1])
            raise
        except (RunError, OSError) as error:
            results, advice = _save_stopped(folder, str(error))
            raise RunStoppedError(f"{error}\n{advice}", results) from error
        results = results_of(load_record(folder, thin=True), stopped=None)
        publish(results, folder)
    return results


def _conduct(
    folder: Path,
    experiment: Experiment,
    writer: RecordWriter,
    on_status: OnStatus | None,
    *,
    resumed: bool,
) -> None:
    so_far = load_record(folder, thin=True)
    if so_far.finished:
        return
    header = so_far.header
    journal = Journal(writer.add_events, elapsed_s=time.time() - header.began_unix_s)
    journal.round = so_far.rounds_done
    if resumed:
        newer = {k: v for k, v in _versions().items() if v != header.versions.get(k)}
        now = "".join(f", now with {package} {version}" for package, version in newer.items())
        journal.note("resumed", f"resuming after round {so_far.rounds_done:,}{now}")
        writer.put(stopped=None)
    nodes = so_far.stages[-1].plan.nodes if so_far.stages else header.lineup.nodes
    planner = Planner(experiment, header.lineup.nodes, folder)
    dropped, stopped = Counter(so_far.dropped), None
    try:
        with assemble(
            experiment, header.lineup, nodes, run=header.run, journal=journal, folder=folder
        ) as team:
            try:
                Conductor(
                    team,
                    experiment,
                    so_far,
                    writer=writer,
                    journal=journal,
                    planner=planner,
                    on_status=on_status,
                ).conduct()
            finally:
                dropped.update(team.hub.dropped.copy())
    except BaseException as error:
        stopped = str(error) or "interrupted"
        journal.note("stopped", stopped, logging.DEBUG)
        raise
    finally:
        if dropped:
            counts = ", ".join(f"{count:,} {kind}" for kind, count in sorted(dropped.items()))
            journal.note("dropped", f"messages and connections dropped: {counts}")
        with suppress(RecordError):  # No round is at stake, and a full disk has been reported.
            writer.put(stopped=stopped, dropped=dropped)
            journal.flush()


def _save_stopped(folder: Path, reason: str) -> tuple[Results | None, str]:
    """Save the numbers, which is quick, and leave the figures for later. Say what to do next."""
    to_resume = f"`airmean run --resume {shlex.quote(str(folder))}`"
    results = None
    try:
        record = load_record(folder, thin=True)
        if not record.stages:
            return None, f"No round was run; {to_resume} tries again."
        results = results_of(record, stopped=None if record.finished else reason)
        save_results(results, folder)
    except (OSError, AirmeanError):
        return results, f"The record keeps every finished round; {to_resume} finishes the run."
    return results, (
        f"{record.rounds_done:,} of {record.stages[-1].last_round:,} rounds are saved: {to_resume} "
        "finishes the run, and `airmean report` on that folder draws them."
    )


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
