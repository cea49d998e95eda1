import shutil
from pathlib import Path

import msgspec
import numpy as np
import pytest

from airmean.core.plan import Plan
from airmean.files.experiment_file import load_experiment
from airmean.files.record.reader import load_record
from airmean.files.results import save_sounding
from airmean.scenario.simulation import load_scenario
from airmean.sdr.sounding.result import Sounding
from airmean.views.text import sounding_text
from tests.sdr.rig import air, rig, uneven

RELEASED = Path(__file__).parent / "released" / "1"


@pytest.fixture(scope="module")
def sounding():
    with rig(air(uneven(3), noise_dbm=[-90, -80, -95])) as bench:
        return bench.sound()


def test_its_files_describe_the_same_bench_to_the_simulator_after_a_move(sounding, tmp_path):
    (tmp_path / "old").mkdir()
    save_sounding(sounding, load_experiment(nodes=3, loopback=True), tmp_path / "old")
    folder = (tmp_path / "old").rename(tmp_path / "new")
    experiment = load_experiment(folder / "experiment.toml")
    scenario = load_scenario(experiment)
    assert scenario.network.gain == pytest.approx(sounding.network.gain, rel=1e-12)
    assert scenario.channel.noise_dbm == pytest.approx(sounding.channel.noise_dbm, abs=1e-3)
    assert (scenario.channel.kind, scenario.channel.bench) == ("bench", sounding.bench)
    assert experiment.alpha_max == sounding.power_mw
    assert msgspec.json.decode((folder / "sounding.json").read_text(), type=Sounding) == sounding


@pytest.mark.parametrize("folder", ["sounding", "run", "unfinished"])
def test_a_sounding_of_the_first_release_opens_whole(folder):
    stored = msgspec.json.decode((RELEASED / folder / "sounding.json").read_text())
    sounding = msgspec.convert(stored, Sounding)
    assert sounding.gain == stored["gain"]
    assert [each.offset_hz for each in sounding.calibrations] == [
        each["offset_hz"] for each in stored["calibrations"]
    ]
    assert (sounding.size, sounding.tones) == (1, "spread")
    assert sounding.spectrum.bands_hz == sounding.signal.bands_hz
    assert "links heard" in sounding_text(sounding)
    if folder == "sounding":
        assert (
            load_scenario(
                load_experiment(RELEASED / folder / "experiment.toml")
            ).channel.bench.jitter
            == sounding.bench.jitter
        )


@pytest.mark.parametrize("folder", ["run", "unfinished"])
def test_a_record_of_the_first_release_gives_its_sounding(folder, tmp_path):
    copy = shutil.copytree(RELEASED / folder, tmp_path / folder)
    stored = msgspec.json.decode((copy / "sounding.json").read_text(), type=Sounding)
    assert load_record(copy).sounding == stored


def test_a_selection_keeps_each_nodes_own_figures(sounding):
    kept = sounding.select(["2", "0"])
    assert kept.network.gain[0, 1] == sounding.network.gain[2, 0]
    assert kept.channel.noise_dbm == tuple(sounding.channel.noise_dbm[row] for row in (2, 0))
    assert kept.calibration("2") == sounding.calibration("2")


def test_a_plan_that_asks_too_much_keeps_its_mixing(sounding, caplog):
    plan = Plan("mine", sounding.nodes, [5, 1, 2], [1, 2, 3], [0.1], [0])
    fitted = sounding.fit(plan)
    assert fitted.alpha.max() == sounding.power_mw
    assert np.outer(fitted.gamma, fitted.alpha) == pytest.approx(np.outer(plan.gamma, plan.alpha))
    assert "plan mine sends up to 5 mW" in caplog.text
    assert sounding.fit(fitted) is fitted


def test_the_spectrum_has_its_tones_inside_its_bands(sounding):
    spectrum = sounding.spectrum
    for low_hz, high_hz in spectrum.bands_hz:
        inside = np.abs(spectrum.frequency_hz - (low_hz + high_hz) / 2) < (high_hz - low_hz) / 2
        assert spectrum.power_dbfs[inside].max() > spectrum.power_dbfs.max() - 6


def test_the_table_has_a_row_a_node_and_counts_the_links(sounding):
    lines = sounding_text(sounding).splitlines()
    assert [line.split()[:2] for line in lines[2:5]] == [["0", "2"], ["1", "2"], ["2", "2"]]
    assert lines[-1].startswith("6 of 6 links heard at 0.506 mW")
