import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import airmean
from airmean import InputError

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
        ("PRAGMA user_version = 2", "upgrade airmean"),
        ("PRAGMA application_id = 0", "is not a run record"),
    ],
)
def test_a_record_that_cannot_be_trusted_is_refused(folder, statement, complaint):
    tamper(folder, statement)
    with pytest.raises(InputError, match=complaint):
        airmean.load_record(folder)
