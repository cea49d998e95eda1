"""Soundings and runs on radios, real or in software, with a record that survives any stop."""

import logging
import platform
import secrets
import shlex
import shutil
import time
from collections.abc import Callable
from contextlib import closing, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from airmean.api.report import publish
from airmean.controller.journal import Journal
from airmean.controller.participants import assemble, check_radios, load_participants
from airmean.controller.session import Session
from airmean.core.units import Progress
from airmean.errors import AirmeanError, InputError, RunError, name_list
from airmean.experiment.keys import FILE_KEYS, RUN_ROUNDS, Experiment
from airmean.experiment.results import Results, RoundStatus
from airmean.experiment.stage import Header
from airmean.files.experiment_file import change, to_builtins
from airmean.files.folder import claim_folder, require_unicode
from airmean.files.inputs import write_trace
from airmean.files.record.reader import RunRecord, load_record
from airmean.files.record.results import TRACE_FILE, results_of, trace_of
from airmean.files.record.tables import RECORD_FILE
from airmean.files.record.writer import RecordError, RecordGoneError, RecordWriter, create_record
from airmean.files.results import INPUTS, save_results, save_sounding
from airmean.rules.identity import identify, load_same_rule
from airmean.rules.loading import load_rule
from airmean.scenario.plans import load_own_plan
from airmean.sdr.sounding.result import Sounding
from airmean.system.notices import collected_warnings
from airmean.system.release import RELEASE
from airmean.system.signals import interruptible

OnStatus = Callable[[RoundStatus], None]

RESUME_KEYS = ("radio", "listen", "keys", "insecure", "wait_s", "on_loss", "rule", "rule_timeout_s")
"""What may be given when a run is resumed: how its nodes and its rule's code are reached."""

_PACKAGES = ("numpy", "scipy", "numba", "cvxpy", "pyzmq", "pyadi-iio", "pylibiio")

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

    Returns:
        The results, which are also saved in the folder, with the figures and a report.

    Raises:
        RunStoppedError: If it ends early. Then, as on ``KeyboardInterrupt``, the radios are
            silent, the rounds done are saved, and ``resume`` can finish the run.

    Example:
        >>> experiment = airmean.load_experiment(loopback=True, nodes=3, rounds=30, noise_dbm=-110)
        >>> results = airmean.run(experiment, out="three")
        >>> results.best.curves.final_ce < 0.05 * results.initial_ce
        True
    """
    with collected_warnings() as warnings:
        experiment = change(experiment)
        if len(experiment.scheme) > 1:
            raise InputError(f"a run takes one scheme, not {name_list(experiment.scheme)}")
        check_radios(experiment)
        rule, lineup = load_rule(experiment.rule), load_participants(experiment)
        planned = load_own_plan(experiment, lineup.nodes).rounds if experiment.plan else RUN_ROUNDS
        experiment = change(experiment, rounds=experiment.rounds or planned)
        require_unicode(Path(out or "."), *(getattr(experiment, k) for k in ("keys", *FILE_KEYS)))
        folder = claim_folder(out, "run")
        content = to_builtins(experiment)
        header = Header(
            secrets.token_hex(8), time.time(), content, _versions(), lineup, identify(rule)
        )
        try:
            create_record(folder, header)
        except RecordError as error:
            raise InputError(str(error)) from error
        had_inputs = (folder / INPUTS).exists()
        try:
            return _finish(Session(folder, experiment, rule, warnings, on_status))
        except InputError:
            if load_record(folder, thin=True).sounding is None:  # Nothing ran, so it stays free.
                (folder / RECORD_FILE).unlink()
                if not had_inputs:
                    shutil.rmtree(folder / INPUTS, ignore_errors=True)
                with suppress(OSError):
                    folder.rmdir()
            raise


def resume(folder: Path | str, *, on_status: OnStatus | None = None, **changes: Any) -> Results:
    """Finish a run that was stopped or killed, from its last committed round.

    Args:
        folder: The run's folder.
        on_status: As for ``run``.
        changes: New values for any of ``RESUME_KEYS``, such as a radio's new address. A rule of
            your own must be named again as ``rule``, since a record never loads code.

    Returns:
        The results of the whole run.

    Example:
        >>> def interrupt(status):
        ...     if status.round == 2:
        ...         raise airmean.RunError("enough for now")
        >>> experiment = airmean.load_experiment(loopback=True, nodes=2, rounds=5)
        >>> try:
        ...     airmean.run(experiment, out="halted", on_status=interrupt)
        ... except airmean.RunStoppedError:
        ...     airmean.resume("halted").run.rounds_done
        5
    """
    folder = Path(folder).expanduser()
    folder = folder.parent if folder.is_file() else folder
    if fixed := [f"--{key.replace('_', '-')}" for key in changes if key not in RESUME_KEYS]:
        raise InputError(
            f"a resumed run keeps its experiment, so leave out {name_list(fixed)}; "
            "to change it, start a new run from the folder's experiment.toml"
        )
    with collected_warnings() as warnings:
        record = load_record(folder, thin=True)
        experiment = change(record.experiment, **changes)
        if experiment.loopback != record.experiment.loopback:
            raise InputError(f"{folder} holds a loopback run, which cannot move to other radios")
        if experiment.radio:
            experiment = change(experiment, radio=record.experiment.radio | experiment.radio)
            if differing := sorted(set(experiment.radio) ^ set(record.header.lineup.nodes)):
                raise InputError(
                    f"--radio and the run in {folder} differ in {name_list(differing)}"
                )
        if record.finished:
            return _publish(folder)
        check_radios(experiment)
        rule = load_same_rule(experiment.rule, record.header.rule)
        return _finish(Session(folder, experiment, rule, warnings, on_status, resumed=True))


def _finish(session: Session) -> Results:
    folder = session.folder
    with interruptible():
        try:
            with closing(RecordWriter(folder)) as writer:
                try:
                    session.conduct(writer, _versions())
                finally:
                    writer.require_in_place()
        except KeyboardInterrupt:
            logger.info("interrupted. %s", _save_stopped(folder, "interrupted")[1])
            raise
        except (RunError, OSError) as error:
            folder = error.rescued if isinstance(error, RecordGoneError) else folder
            results, advice = _save_stopped(folder, str(error))
            raise RunStoppedError(f"{error}\n{advice}", results) from error
        return _publish(folder)


def _publish(folder: Path) -> Results:
    record = load_record(folder, thin=True)
    results = results_of(record, stopped=None)
    for warning in results.warnings:
        if warning not in record.warnings:
            logger.warning("%s", warning)
    _save_trace(record, folder)
    publish(results, folder)
    return results


def _save_trace(record: RunRecord, folder: Path) -> None:
    if trace := trace_of(record):
        write_trace(trace, folder / TRACE_FILE)


def _save_stopped(folder: Path, reason: str) -> tuple[Results | None, str]:
    """Save the numbers, which is quick, and leave the figures for later. Say what to do next."""
    command = ["airmean", "run", "--resume", str(folder)]
    to_resume, results = f"`{shlex.join(command)}`", None
    try:
        record = load_record(folder, thin=True)
        if str(record.experiment.rule).startswith("__main__:"):  # From a script or a notebook.
            to_resume = f"`airmean.resume({str(folder)!r}, rule=...)`"
        elif not record.header.rule.built_in:
            to_resume = f"`{shlex.join([*command, '--rule', str(record.experiment.rule)])}`"
        if not record.stages:
            return None, f"No round was run; {to_resume} tries again."
        results = results_of(record, stopped=None if record.finished else reason)
        save_results(results, folder)
        _save_trace(record, folder)
    except (OSError, AirmeanError):
        return results, f"The record keeps every finished round; {to_resume} finishes the run."
    return results, (
        f"{record.rounds_done:,} of {record.stages[-1].last_round:,} rounds are saved: {to_resume} "
        "finishes the run, and `airmean report` on that folder draws them."
    )


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "airmean": RELEASE}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def sound(
    experiment: Experiment, *, out: Path | str | None = None, progress: Progress | None = None
) -> Sounding:
    """Sound every link between the experiment's nodes, as a run does before it plans.

    Args:
        experiment: One of its ``loopback``, ``radio`` and ``listen`` says where the nodes are.
        out: A folder for ``gains.csv`` and an experiment file that ``simulate`` takes as it is.
            By default nothing is written.
        progress: Told how far the sounding is.

    Returns:
        The links, the noise and the crystals, in the radios' nominal units.

    Example:
        >>> links = {("a", "b"): -60, ("b", "a"): -60}
        >>> experiment = airmean.load_experiment(gains=links, loopback=True, air={"ideal": True})
        >>> airmean.sound(experiment).network.gain_db[0, 1].round()
        np.float64(-60.0)
    """
    experiment = change(experiment)
    check_radios(experiment)
    lineup = load_participants(experiment)
    require_unicode(Path(out or "."))
    folder = None if out is None else claim_folder(out, "sound")
    run = secrets.token_hex(8)
    with (
        interruptible(),
        assemble(
            experiment, lineup, lineup.nodes, run=run, journal=Journal(), folder=folder
        ) as pool,
    ):
        pool.gather()
        pool.fit(lineup.size, experiment.tones)
        sounding = pool.sound(
            alpha_max=experiment.alpha_max, seed=experiment.seed, progress=progress
        )
    if folder is not None:
        save_sounding(sounding, experiment, folder)
    return sounding
