import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import airmean
from airmean import InputError
from airmean.files.record.reader import each_round
from airmean.files.record.writer import RecordError, RecordGoneError, RecordWriter
from airmean.files.summary import summary

RELEASED = Path(__file__).parent / "released"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASED / "1" / "run", tmp_path / "run")


def tamper(folder, statement):
    with closing(sqlite3.connect(folder / "record.sqlite")) as db, db:
        db.execute(statement)


def test_a_record_holds_the_whole_run(folder):
    record = airmean.load_record(folder)
    assert (record.source, record.nodes, record.finished) == ("loopback", ("0", "1", "2"), True)
    assert {"airmean", "numpy", "python"} <= record.header.versions.keys()
    assert len({radio.serial for radio in record.radios.values()}) == 3
    assert record.energy_mw.shape == (record.experiment.rounds, 3, 2)
    assert (np.diff(record.elapsed_s) > 0).all()
    assert record.values[-1] == pytest.approx([record.start.of(record.nodes).mean()] * 3, abs=2)
    assert [event.kind for event in record.events].count("plan") == 1


def test_replay_names_the_round_that_does_not_follow_from_its_energies(folder, cli):
    assert cli("replay", folder, "--json").json["max_difference"] <= 1e-9
    tamper(folder, "UPDATE rounds SET energy_mw = '[[1,0],[1,0],[1,0]]' WHERE round = 4")
    assert "round 4" in cli("replay", folder, status=1).stderr


@pytest.mark.parametrize(
    ("statement", "complaint"),
    [
        ("DELETE FROM rounds WHERE round = 4", "19 of its 20 rounds"),
        ("PRAGMA user_version = 4", "upgrade airmean"),
        ("PRAGMA application_id = 0", "is not a run record"),
    ],
)
def test_a_record_that_cannot_be_trusted_is_refused(folder, statement, complaint):
    tamper(folder, statement)
    with pytest.raises(InputError, match=complaint):
        airmean.load_record(folder)


def assert_holds(found, stored):
    """Check every stored figure, at any depth. A newer format may have more keys."""
    for key, figure in stored.items():
        if isinstance(figure, dict):
            assert_holds(found[key], figure)
        else:
            numeric = np.asarray(figure).dtype.kind == "f"
            assert found[key] == (pytest.approx(figure, rel=1e-12) if numeric else figure), key


@pytest.mark.parametrize("version", ["1", "2"])
@pytest.mark.parametrize("name", ["run", "unfinished", "simulation"])
def test_released_results_open_whole(version, name):
    stored = json.loads((RELEASED / version / name / "summary.json").read_text())
    found = json.loads(json.dumps(summary(airmean.load_results(RELEASED / version / name))))
    assert found["format_version"] >= stored.pop("format_version")
    assert_holds(found, stored)


@pytest.mark.slow
def test_a_run_that_version_1_left_unfinished_resumes_and_replays(tmp_path):
    folder = shutil.copytree(RELEASED / "1" / "unfinished", tmp_path / "run")
    before = airmean.load_record(folder)
    results, after = airmean.resume(folder), airmean.load_record(folder)
    assert (before.rounds_done, after.rounds_done) == (12, 30)
    assert np.array_equal(after.values[:12], before.values)
    assert airmean.replay(folder).max_difference <= 1e-9
    assert results.best.curves.final_ce < 0.01 * results.initial_ce


def killed_record(folder, copy):
    """Add a round as a controller would, and copy the folder while its log is still open."""
    record = airmean.load_record(folder)
    *_, last = each_round(folder, record, record.stages[0])
    tamper(folder, "DELETE FROM rounds WHERE round > 18")
    with closing(RecordWriter(folder)) as writer:
        writer.add_round(last._replace(round=19))
        return shutil.copytree(folder, copy)


def test_a_record_copied_without_its_log_says_so(folder, tmp_path, caplog):
    whole = killed_record(folder, tmp_path / "whole")
    for _ in range(2):  # Reading must leave the log where it is.
        assert airmean.load_record(whole).rounds_done == 19 and not caplog.text
    (alone := tmp_path / "alone").mkdir()
    shutil.copy(whole / "record.sqlite", alone)
    assert airmean.replay(alone).rounds_done == 18
    assert "record.sqlite-wal is not beside it" in caplog.text
    assert "record.sqlite-wal" in " ".join(airmean.load_results(alone).warnings)


def test_a_writer_whose_folder_is_replaced_saves_its_record_and_spares_the_new_one(folder):
    with closing(RecordWriter(folder)) as first:
        shutil.rmtree(folder)
        shutil.copytree(RELEASED / "1" / "unfinished", folder)
        with closing(RecordWriter(folder)) as second:
            second.put(warnings=["of the second"])
            with pytest.raises(RecordGoneError) as gone:
                first.put(stopped="of the first")
            first.close()
            assert (folder / "record.sqlite-wal").stat().st_size
            assert airmean.load_record(folder).warnings == ("of the second",)
    assert airmean.load_record(gone.value.rescued).rounds_done == 20
    assert airmean.load_record(folder).rounds_done == 12


@pytest.mark.parametrize("vfs", ["unix-dotfile", "busy"])
def test_a_drive_without_locks_or_a_log_works_or_is_named(folder, monkeypatch, vfs):
    """SQLite's own dot-file layer has no shared memory; without locks it reports a busy file."""
    connect = sqlite3.connect
    if vfs == "busy":
        with closing(connect(folder / "record.sqlite")) as other:
            other.execute("BEGIN EXCLUSIVE")
            monkeypatch.setattr(sqlite3, "connect", lambda path, **_: connect(path, timeout=0))
            with pytest.raises(RecordError, match="network drive"):
                RecordWriter(folder)
        return
    with monkeypatch.context() as patch:
        patch.setattr(
            sqlite3, "connect", lambda path, **_: connect(f"file:{path}?vfs={vfs}", uri=True)
        )
        with closing(RecordWriter(folder)) as writer:
            writer.put(warnings=["kept"])
    assert airmean.load_record(folder).warnings == ("kept",)
