"""The virtual Pluto as unmodified pyadi-iio and iio_info see it."""

import errno
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest

from airmean.emulator.server import Fault
from airmean.sdr.pluto.context import load_libraries
from tests.sdr.rig import eventually, heard, tone

pytestmark = pytest.mark.libiio

# These depend on the unit or on the moment.
OWN_VALUES = {"xo_correction", "xo_correction_available", "rssi", "input", "direct_reg_access"}


@pytest.fixture
def connect(bench):
    clients = []

    def open_pluto(name):
        clients.append(load_libraries()[0].Pluto(bench.uris[name]))
        return clients[-1]

    yield open_pluto
    for sdr in clients:
        sdr.tx_destroy_buffer()
        sdr.rx_destroy_buffer()


@pytest.fixture
def pair(connect):
    radios = connect("0"), connect("1")
    for sdr in radios:
        sdr.sample_rate = 2_000_000
        sdr.rx_lo = sdr.tx_lo = 915_000_000
        sdr.gain_control_mode_chan0 = "manual"
        sdr.rx_hardwaregain_chan0 = 45
        sdr.rx_buffer_size = 4096
        sdr.tx_cyclic_buffer = True
    radios[1]._rxadc.set_kernel_buffers_count(1)
    return radios


def attributes(xml):
    """Map each attribute's full address to its element, and each channel to its layout."""
    found = {}
    for device in ElementTree.fromstring(xml).findall("device"):
        where = device.get("id"), device.get("name")
        for channel in device.findall("channel"):
            scan = tuple(tuple(each.items()) for each in channel.findall("scan-element"))
            layout = channel.get("type"), channel.get("id"), channel.get("name"), scan
            for each in channel.findall("attribute"):
                found[*where, layout, each.get("name")] = each
        for tag in "attribute", "debug-attribute", "buffer-attribute":
            found |= {(*where, tag, each.get("name")): each for each in device.findall(tag)}
    return found


def test_its_context_and_power_on_state_are_a_real_plutos(connect, measured):
    context = connect("0").ctx
    real = attributes((measured / "pluto.xml").read_text())
    own = attributes(context.xml)
    assert len(own) > 70
    assert own.keys() <= real.keys()
    for address in own:
        assert own[address].get("filename") == real[address].get("filename")
        device, _, place, name = address
        owner = context.find_device(device)
        if isinstance(place, tuple):
            table = owner.find_channel(place[1], place[0] == "output").attrs
        else:
            table = getattr(owner, place.replace("-", "_").replace("ibute", "s"))
        if name not in OWN_VALUES:
            assert table[name].value.replace("983040000", "983040002") == real[address].get("value")


def test_iio_info_reads_it_all_without_complaint(bench):
    done = subprocess.run(["iio_info", "-u", bench.uris["0"]], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "hardwaregain value: -10.000000 dB" in done.stdout
    assert "ERROR" not in done.stdout


@pytest.mark.parametrize(
    ("name", "written", "read"),
    [
        ("sample_rate", 521_000, 521_000),
        ("sample_rate", 1e6, 1_000_000),
        ("sample_rate", 61_440_000, 61_440_000),
        ("sample_rate", 61_440_001, None),
        ("rx_lo", 915_000_001, 915_000_000),
        ("rx_lo", 1, None),
        ("tx_lo", 5_800_000_000, None),
        ("rx_rf_bandwidth", 56_000_000, 20_000_000),
        ("tx_hardwaregain_chan0", -10.2, -10),
        ("tx_hardwaregain_chan0", -89.75, -89.75),
        ("tx_hardwaregain_chan0", -90, None),
        ("tx_hardwaregain_chan0", 0.25, None),
        ("rx_hardwaregain_chan0", 73, 73),
        ("rx_hardwaregain_chan0", 74, None),
        ("rx_hardwaregain_chan0", -20, -1),
        ("gain_control_mode_chan0", "auto", None),
        ("dds_scales", [3e-5], None),
        ("dds_scales", [0.1] * 4, ["0.099976"] * 4),
        ("dds_frequencies", [1_000_001], None),
        ("dds_frequencies", [100_000] * 4, ["100007"] * 4),
        ("dds_phases", [360_001], None),
    ],
)
def test_settings_are_rounded_clamped_or_refused(pair, name, written, read):
    sdr = pair[0]
    if read is None:
        with pytest.raises(OSError, match="Invalid argument"):
            setattr(sdr, name, written)
        assert sdr.tx_lo == 915_000_000
    else:
        setattr(sdr, name, written)
        assert getattr(sdr, name) == read


def test_a_change_of_band_leaves_the_gain_at_its_maximum(pair):
    pair[0].rx_lo = 2_400_000_000
    assert pair[0].rx_hardwaregain_chan0 == 71


def test_agc_hides_the_level_until_it_is_switched_off(pair):
    sender, listener = pair
    sender.tx(tone(300e3, 2**14))

    def change_db():
        powers = []
        for gain_db in 0, -20:
            sender.tx_hardwaregain_chan0 = gain_db
            powers.append(heard(listener.rx()).power)
        return 10 * np.log10(powers[0] / powers[1])

    assert change_db() == pytest.approx(20, abs=0.05)
    listener.gain_control_mode_chan0 = "slow_attack"
    assert change_db() == pytest.approx(0, abs=1)


@pytest.mark.parametrize("blocks", [1, 4, 8])
def test_all_blocks_but_one_are_stale(bench, pair, blocks):
    sender, listener = pair
    listener._rxadc.set_kernel_buffers_count(blocks)
    listener.rx()
    sender.tx(tone(300e3, 2**14))
    assert [bool(heard(listener.rx())) for _ in range(blocks)] == [False] * (blocks - 1) + [True]
    with pytest.raises(OSError, match="busy"):
        listener._rxadc.set_kernel_buffers_count(2)
    sender.tx_destroy_buffer()
    eventually(lambda: not bench.transmitting())
    listener.rx_destroy_buffer()
    assert heard(listener.rx()) is None


def test_a_pause_sets_the_overflow_flag_until_it_is_written_back(pair):
    listener = pair[1]
    listener.rx()
    assert listener._rxadc.reg_read(0x80000088) & 4
    listener._rxadc.reg_write(0x80000088, 4)
    assert not listener._rxadc.reg_read(0x80000088) & 4


def test_the_dac_takes_the_top_twelve_bits(pair):
    sender, _ = pair
    sender.loopback = 1
    words = np.array([32767, -32768, 16, 15, -1, 1000, 0, 0, 77])  # The odd last one is dropped.
    sender.tx(words + 0j)
    assert sender.rx()[:16].real.tolist() == [2047, -2048, 1, 0, -1, 62, 0, 0] * 2


def test_a_second_client_is_refused_the_buffer_but_mutes_the_first(bench, connect, pair):
    pair[0].tx(tone(300e3, 2**14))
    intruder = connect("0")
    intruder.tx_cyclic_buffer = True
    with pytest.raises(OSError, match="busy") as refused:
        intruder.tx(tone(400e3, 2**14))
    assert refused.value.errno == errno.EBUSY
    assert bench.transmitting() == []


@pytest.mark.parametrize("frequency_hz", [100_000, -250_000])
def test_dds_tones_outlive_their_client_and_return_after_a_buffer(bench, pair, frequency_hz):
    sender, listener = pair
    leaver = load_libraries()[0].Pluto(bench.uris["0"])
    leaver.dds_single_tone(frequency_hz, 0.5)
    del leaver
    step = abs(frequency_hz) * 65535 // 2_000_000 | 1
    exact_hz = np.sign(frequency_hz) * step * 2e6 / 65536
    assert heard(listener.rx(), -1e6).frequency_hz == pytest.approx(exact_hz, abs=1)
    sender.tx(tone(300e3, 2**14))
    assert heard(listener.rx(), -1e6).frequency_hz == pytest.approx(300e3, abs=1)
    sender.tx_destroy_buffer()
    eventually(lambda: not bench.plutos[0].dac.held_for_s)
    assert sender.dds_enabled == ["0"] * 4
    assert heard(listener.rx(), -1e6).frequency_hz == pytest.approx(exact_hz, abs=1)


@pytest.mark.parametrize(("scale", "wraps"), [(0.45, False), (0.7, True)])
def test_two_dds_tones_past_full_scale_wrap(pair, scale, wraps):
    sender, listener = pair
    sender.dds_dual_tone(100_000, scale, 250_000, scale)
    counts = listener.rx()
    in_tones = heard(counts, 50e3, 150e3).power + heard(counts, 200e3, 300e3).power
    assert (in_tones < 0.9 * np.mean(np.abs(counts) ** 2)) == wraps


def test_xo_correction_retunes_the_carrier(pair):
    sender, listener = pair
    sender._ctrl.attrs["xo_correction"].value = "40000400"
    sender.tx(tone(300e3, 2**14))
    assert heard(listener.rx()).frequency_hz == pytest.approx(300e3 - 9153, abs=1)


def test_after_a_timeout_the_late_reply_answers_the_next_request(bench, pair):
    sdr = pair[0]
    bench.inject("0", Fault("late", after=1, late_s=2))
    sdr.ctx.set_timeout(1400)
    with pytest.raises(BrokenPipeError):
        _ = sdr.rx_lo
    assert sdr.sample_rate == 915_000_000
