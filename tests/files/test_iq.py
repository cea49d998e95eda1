from types import SimpleNamespace

import numpy as np
import pytest
from sigmf import sigmffile

from airmean.files.radio_logs import IqRecorder
from airmean.sdr.radio import Identity
from airmean.sdr.settings import SignalSettings

SIGNAL = SignalSettings(samples=256)
RADIO = Identity("usb:1.4.5", "17", "Pluto", "v0.32", "virtual")


def captures(count):
    return np.random.default_rng(0).integers(-2048, 2048, (count, 512)).astype(float).view(complex)


def load(recorder):
    recording = sigmffile.fromfile(recorder.path.with_suffix(".sigmf-meta"), autoscale=False)
    recording.validate()
    return recording


def test_the_sigmf_package_validates_a_recording_and_reads_it_back(tmp_path):
    recorder = IqRecorder(tmp_path, "a", SIGNAL, 915e6, RADIO)
    for index, counts in enumerate(captures(9)):
        recorder.add(counts, f"round {index}", 30)
    recorder.close()
    recording = load(recorder)
    assert recording.read_samples().tolist() == captures(9).ravel().tolist()
    assert recording.get_captures()[8]["core:frequency"] == 915e6
    assert recording.get_annotations()[8]["core:label"] == "round 8"
    assert recording.get_global_field("core:description").startswith("Simulated")


def test_a_radio_with_more_than_twelve_bits_loses_none(tmp_path):
    recorder = IqRecorder(tmp_path, "a", SIGNAL, 915e6, RADIO)
    for counts in captures(2) / 16:
        recorder.add(counts, "sounding", 30)
    recorder.close()
    assert load(recorder).read_samples() == pytest.approx(captures(2).ravel() / 16 / 2047)


def test_the_gaps_between_captures_are_marked(tmp_path, monkeypatch):
    now_s = [100.0]
    monkeypatch.setattr(
        "airmean.files.radio_logs.time", SimpleNamespace(monotonic=lambda: now_s[0])
    )
    recorder = IqRecorder(tmp_path, "a", SIGNAL, 915e6, RADIO)
    for now_s[0], counts in zip([107.0, 107.5, 107.5], captures(3), strict=True):
        recorder.add(counts, "sounding", 30)
    recorder.close()
    indices = [segment["core:global_index"] for segment in load(recorder).get_captures()]
    assert indices == [0, 1_000_000, 1_000_000 + 256 + SIGNAL.settle_samples]


def test_a_recording_is_valid_before_it_is_closed(tmp_path):
    recorder = IqRecorder(tmp_path, "a", SIGNAL, 915e6, RADIO)
    for counts in captures(50):
        recorder.add(counts, "sounding", 30)
    assert len(load(recorder).get_captures()) >= 40
    recorder.close()


@pytest.mark.parametrize("name", ["../up", "a.b", "ü" * 200])
def test_any_name_stays_in_the_folder_and_nothing_is_overwritten(tmp_path, name):
    for _ in range(2):
        IqRecorder(tmp_path / "iq", name, SIGNAL, 915e6, RADIO).close()
    assert len(list((tmp_path / "iq").iterdir())) == 4
    assert len(list(tmp_path.iterdir())) == 1
