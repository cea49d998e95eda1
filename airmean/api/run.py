"""Soundings and runs on radios, real or in software, with a record that survives any stop."""

import logging
import platform
import secrets
import shlex
import shutil
import time
from collections.abc import Callable, Collection
from contextlib import nullcontext, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from airmean.api.report import publish_repeats, report
from airmean.controller.journal import Journal
from airmean.controller.participants import assemble, check_radios, load_participants
from airmean.controller.session import Session, SetSession, save_run
from airmean.controller.watch import Viewers
from airmean.core.rule import Rule
from airmean.core.units import Progress
from airmean.errors import AirmeanError, InputError, RunError, name_list
from airmean.experiment.effects import flag_of, idle_keys
from airmean.experiment.keys import FILE_KEYS, RUN_ROUNDS, Experiment
from airmean.experiment.results import Results, RoundStatus
from airmean.experiment.stage import Header
from airmean.files.experiment_file import change, to_builtins
from airmean.files.folder import claim_folder, require_unicode
from airmean.files.record.reader import load_record
from airmean.files.record.results import results_of
from airmean.files.record.sets import create_set, is_set, load_set
from airmean.files.record.tables import RECORD_FILE, SET_FILE
from airmean.files.record.writer import RecordError, RecordGoneError, create_record
from airmean.files.results import INPUTS, save_sounding
from airmean.rules.identity import identify, load_same_rule
from airmean.rules.loading import range_for, rule_of, with_change_rate
from airmean.scenario.plans import load_own_plan
from airmean.sdr.sounding.result import Sounding
from airmean.system.follow import json_lines
from airmean.system.notices import collected_warnings
from airmean.system.release import RELEASE
from airmean.system.signals import interruptible

OnStatus = Callable[[RoundStatus], None]

RESUME_KEYS = (
    *("radio", "listen", "keys", "insecure", "wait_s", "on_loss"),
    *("rule", "rule_timeout_s", "driver", "follow"),
)
"""What may be given when a run is resumed: how its nodes and its code are reached, and output."""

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

    With ``repeats`` or several schemes it runs a set, and pools its results. With ``forever`` it
    runs until ``KeyboardInterrupt``, which is then a normal end.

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
        _check_keys(experiment)
        check_radios(experiment)
        rule = rule_of(experiment)
        experiment = change(experiment, range=range_for(rule, experiment.range))
        lineup = load_participants(experiment)
        if experiment.plan:  # Its weights decide whether the waveform carries pilots.
            plan = load_own_plan(experiment, lineup.nodes)
            experiment = change(experiment, rounds=plan.rounds, weights=plan.weights)
        experiment = change(experiment, rounds=experiment.rounds or RUN_ROUNDS)
        require_unicode(Path(out or "."), *(getattr(experiment, k) for k in ("keys", *FILE_KEYS)))
        folder = claim_folder(out, "run")
        content = to_builtins(change(experiment, follow=None))  # It concerns this call alone.
        header = Header(
            secrets.token_hex(8), time.time(), content, _versions(), lineup, identify(rule)
        )
        try:
            (create_set if _is_several(experiment) else create_record)(folder, header)
        except RecordError as error:
            raise InputError(str(error)) from error
        had_inputs = (folder / INPUTS).exists()
        try:
            return _finish(folder, experiment, rule, warnings, on_status)
        except InputError:
            _free_if_unused(folder, had_inputs=had_inputs)
            raise


def resume(folder: Path | str, *, on_status: OnStatus | None = None, **changes: Any) -> Results:
    """Finish a run or a set that was stopped or killed, from its last committed round.

    Args:
        folder: The folder of the run, or of the set of repeats.
        on_status: As for ``run``.
        changes: New values for any of ``RESUME_KEYS``, such as a radio's new address. A ``rule``
            or ``driver`` of your own must be named again, since a record never loads code.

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
    if fixed := [flag_of(key) for key in changes if key not in RESUME_KEYS]:
        raise InputError(
            f"a resumed run keeps its experiment, so leave out {name_list(fixed)}; "
            "to change it, start a new run from the folder's experiment.toml"
        )
    with collected_warnings() as warnings:
        record = load_set(folder) if is_set(folder) else load_record(folder, thin=True)
        if changes.get("listen"):
            changes.setdefault("driver", None)  # The nodes then bring their own.
        experiment = change(record.experiment, **changes)
        if experiment.loopback != record.experiment.loopback:
            raise InputError(f"{folder} holds a loopback run, which cannot move to other radios")
        if experiment.radio:
            experiment = change(experiment, radio=record.experiment.radio | experiment.radio)
            if differing := sorted(set(experiment.radio) ^ set(record.header.lineup.nodes)):
                raise InputError(
                    f"--radio and the run in {folder} differ in {name_list(differing)}"
                )
        if record.finished and not experiment.forever:
            return _publish(folder, warnings)
        check_radios(experiment)
        rule = load_same_rule(experiment.rule, record.header.rule, experiment.set)
        rule = with_change_rate(rule, experiment.change_rate)
        return _finish(folder, experiment, rule, warnings, on_status, resumed=True)


def _check_keys(experiment: Experiment) -> None:
    """Refuse keys of a run that contradict each other, and warn of those that cannot act."""
    if experiment.keep_rounds and not experiment.forever:
        raise InputError("--keep-rounds bounds the record of a run with no end; add --forever")
    if experiment.keep_rounds and experiment.record_iq:
        raise InputError("--keep-rounds cannot bound the files of --record-iq; give one of them")
    if experiment.forever and _is_several(experiment):
        raise InputError("a run with --forever has no next; give one --scheme, and no --repeats")
    if experiment.forever and experiment.rule in ("zoom", "tdma"):
        raise InputError(
            f"the rule {experiment.rule} plans for its last round, and --forever has none; "
            "use --rule track"
        )
    for warning in idle_keys(experiment):
        logger.warning("%s", warning)


def _is_several(experiment: Experiment) -> bool:
    return experiment.repeats > 1 or len(experiment.scheme) > 1


def _free_if_unused(folder: Path, *, had_inputs: bool) -> None:
    """Take back a folder in which nothing was sounded, so that the mended command can use it."""
    first = load_set(folder).runs[0].folder if is_set(folder) else folder
    if (first / RECORD_FILE).exists() and load_record(first, thin=True).sounding is not None:
        return
    if first != folder:
        shutil.rmtree(first.parent, ignore_errors=True)
    for name in RECORD_FILE, SET_FILE:
        (folder / name).unlink(missing_ok=True)
    if not had_inputs:
        shutil.rmtree(folder / INPUTS, ignore_errors=True)
    with suppress(OSError):
        folder.rmdir()


def _finish(
    folder: Path,
    experiment: Experiment,
    rule: Rule,
    warnings: list[str],
    on_status: OnStatus | None,
    *,
    resumed: bool = False,
) -> Results:
    with interruptible():
        try:
            with json_lines() if experiment.follow else nullcontext() as follow:
                viewers = Viewers(on_status, follow)
                session = Session(folder, experiment, rule, warnings, _versions(), viewers, resumed)
                (SetSession(session, load_set(folder)) if is_set(folder) else session).conduct()
        except KeyboardInterrupt:
            logger.info("interrupted. %s", _save_stopped(folder, "interrupted")[1])
            raise
        except (RunError, OSError) as error:
            folder = error.rescued if isinstance(error, RecordGoneError) else folder
            results, advice = _save_stopped(folder, str(error))
            raise RunStoppedError(f"{error}\n{advice}", results) from error
        return _publish(folder, warnings)


def _publish(folder: Path, given: Collection[str]) -> Results:
    """Save and draw the results, and give those warnings that have not been given yet."""
    if is_set(folder):
        results = publish_repeats(folder)
        assert results is not None
    else:
        record = load_record(folder, thin=True)
        results, given = save_run(record, folder, stopped=None), record.warnings
        report(folder)
    for warning in results.warnings:
        if warning not in given:
            logger.warning("%s", warning)
    return results


def _save_stopped(folder: Path, reason: str) -> tuple[Results | None, str]:
    """Save the numbers, which is quick, and leave the figures for later. Say what to do next."""
    to_resume = _resume_command(folder, Experiment())
    try:
        if is_set(folder):
            to_resume = _resume_command(folder, load_set(folder).experiment)
            pooled = publish_repeats(folder, stopped=reason)
            return pooled, f"Every finished round is saved; {to_resume} finishes the set."
        record = load_record(folder, thin=True)
        to_resume = _resume_command(folder, record.experiment)
    except (OSError, AirmeanError):
        return None, f"The record keeps every finished round; {to_resume} goes on from there."
    if not record.stages:
        return None, f"No round was run; {to_resume} tries again."
    try:
        results = save_run(record, folder, stopped=reason)
    except (OSError, AirmeanError):
        results = results_of(record, stopped=None if record.finished else reason)
        return results, f"The record keeps every finished round; {to_resume} finishes the run."
    last = record.stages[-1]
    of_all, does = ("", "continues") if last.endless else (f" of {last.last_round:,}", "finishes")
    return results, (
        f"{record.rounds_done:,}{of_all} rounds are saved: {to_resume} {does} the run, and "
        "`airmean report` on that folder draws them."
    )


def _resume_command(folder: Path, experiment: Experiment) -> str:
    """Word the command that resumes. It names the user's code again, which no record can load."""
    names = {"rule": str(experiment.rule), "driver": str(experiment.driver)}
    code = {key: name for key, name in names.items() if ":" in name}
    if any(name.startswith("__main__:") for name in code.values()):  # From a script or a notebook.
        return f"`airmean.resume({str(folder)!r}{''.join(f', {key}=...' for key in code)})`"
    flags = [word for key, name in code.items() for word in (f"--{key}", name)]
    return f"`{shlex.join(['airmean', 'run', '--resume', str(folder), *flags])}`"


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
        The links, the noise and the frequency offsets, in the radios' nominal units.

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
        pool.fit(experiment, lineup.size)
        sounding = pool.sound(
            alpha_max=experiment.alpha_max, seed=experiment.seed, progress=progress
        )
    if folder is not None:
        save_sounding(sounding, experiment, folder)
    return sounding
