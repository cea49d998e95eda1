"""A sounding against the air's truth, which it never sees."""

import numpy as np
import pytest

from airmean.core.network import Network
from airmean.core.units import to_db
from airmean.errors import RunError
from airmean.files.inputs import read_gains
from airmean.sdr import commands
from airmean.sdr.sounding.procedure import sound
from tests.sdr.rig import SERVERS, air, even, rig, steady, uneven, waveform_for


def errors_db(sounding, medium, links):
    return to_db(sounding.network.gain[links] / medium.gain[links])


@pytest.mark.parametrize("kind", SERVERS)
def test_gains_noise_and_crystals_are_found(kind):
    noise_dbm = np.array([-90, -85, -90, -80, -90])
    medium = steady(uneven(5), noise_dbm=noise_dbm)
    with rig(medium, kind) as bench:
        sounding = bench.sound()
        assert bench.bench.transmitting() == []
    links = medium.gain > 0
    assert np.abs(errors_db(sounding, medium, links)).max() < 0.1
    assert sounding.channel.noise_dbm == pytest.approx(noise_dbm, abs=0.4)
    offsets_hz = np.array([each.offset_hz for each in sounding.calibrations])
    true_hz = 915 * np.array([radio.error_ppm for radio in medium.radios])
    assert np.ptp(offsets_hz - true_hz) < 100
    assert 5 < min(sounding.headroom_db) <= max(sounding.headroom_db) < 10


@pytest.mark.parametrize("name", ["strasbourg5", "powder7", "basement10"])
def test_measured_links_10_db_over_the_noise_are_within_a_tenth_of_a_db(measured, name):
    medium = steady(read_gains(measured / "links" / f"{name}.csv"), noise_dbm=-90)
    with rig(medium) as bench:
        sounding = bench.sound()
    assert np.abs(errors_db(sounding, medium, medium.gain * sounding.power_mw > 1e-8)).max() < 0.1


def test_the_stated_uncertainty_is_the_real_one():
    medium = steady(uneven(8), noise_dbm=-70)
    with rig(medium) as bench:
        sounding = bench.sound()
    links = sounding.network.gain > 0
    scores = errors_db(sounding, medium, links) / sounding.uncertainty_db[links]
    assert links.sum() > 45
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.4


def test_wide_subcarriers_meet_the_gains_that_were_sounded_at_any_power():
    medium, first = air(uneven(4), gain_drift_db=0, delay_spread_ns=100), np.arange(4) < 2
    with rig(medium, tones="shared", bins=2000) as bench:
        sounding = bench.sound()
        alpha_mw = sounding.power_mw * np.array([1, 0.01, 0.3, 0.03])
        heard_mw = [bench.round(np.full((4, 1, 2), 0.5), alpha_mw, first) for _ in range(20)]
    expected_mw = (sounding.network.gain * (first[:, None] != first)) @ alpha_mw
    # An attenuator's steps alone would be off by 3 %.
    assert np.mean(heard_mw, axis=0).sum(axis=(1, 2)) == pytest.approx(expected_mw, rel=8e-3)


def test_links_that_move_are_sounded_for_longer_if_no_round_will_measure_them():
    def tests(**keys):
        totals = []
        with rig(steady(even(3), movement_db=keys.pop("db")), tones="shared", **keys) as bench:
            more = {"alpha_max": 5, "seed": 0, "progress": lambda done, total: totals.append(total)}
            sound(bench.ask, "012", waveform=bench.waveform, **more)
        return totals[-1]

    assert tests(db=2.2) > 2 * tests(db=0) and tests(db=2.2, pilots=8) < tests(db=2.2)


def test_fading_shows_as_uncertainty():
    with rig(steady(even(3), fading_db=0.5, fading_period_s=0.3)) as bench:
        assert bench.sound().uncertainty_db.max() > 0.1


def test_a_link_lost_in_the_noise_is_absent_and_the_crystals_are_found_around_it():
    chain = Network.from_db([[0, -50, -130], [-50, 0, -50], [np.nan, -50, 0]])
    medium = steady(chain, noise_dbm=-90)
    with rig(medium) as bench:
        sounding = bench.sound()
    assert (sounding.network.gain > 0).tolist() == (chain.gain > 1e-6).tolist()
    ends_hz = sounding.calibrations[2].offset_hz - sounding.calibrations[0].offset_hz
    true_ppm = medium.radios[2].error_ppm - medium.radios[0].error_ppm
    assert ends_hz == pytest.approx(915 * true_ppm, abs=100)


def test_a_strangers_carrier_does_not_pass_for_a_link():
    gain_db = np.full((4, 4), np.nan)
    gain_db[[0, 1, 1, 2, 0], [1, 0, 2, 1, 3]] = -50, -50, -50, -50, -80
    medium = steady(Network.from_db(gain_db), noise_dbm=-90)
    with rig(medium) as bench:
        bench.nodes[3].execute(commands.SendProbe(0.5))
        sounding = sound(bench.ask, "012", waveform=waveform_for(3), alpha_max=5, seed=0)
    offsets_hz = np.array([each.offset_hz for each in sounding.calibrations])
    assert np.ptp(offsets_hz - [915 * radio.error_ppm for radio in medium.radios[:3]]) < 100


def test_radios_on_a_bare_cable_are_turned_down_and_never_overloaded():
    medium = steady(even(3, gain_db=0))
    with rig(medium) as bench:
        powers_mw, ask = [], bench.ask

        def note_powers(given):
            powers_mw.extend(o.power_mw for o in given.values() if isinstance(o, commands.SendTest))
            return ask(given)

        bench.ask = note_powers
        sounding = bench.sound()
    assert max(powers_mw) * medium.gain.sum(axis=1).max() < 1  # A Pluto's input takes 1.8 mW.
    assert np.abs(errors_db(sounding, medium, medium.gain > 0)).max() < 0.1


def test_the_users_cap_is_kept():
    with rig(steady()) as bench:
        assert bench.sound(alpha_max=0.01).power_mw == 0.01


@pytest.mark.parametrize(("gain_db", "noise_dbm"), [(-np.inf, -90), (-50, -25)])
def test_a_muted_or_drowned_air_names_the_groups(gain_db, noise_dbm):
    with rig(steady(even(3, gain_db), noise_dbm=noise_dbm)) as bench:
        sounding = bench.sound()
    with pytest.raises(RunError, match=r"3 groups .* \{0\}, \{1\}, \{2\}"):
        sounding.require_connected()


def test_a_receiver_that_always_clips_is_named():
    with (
        rig(steady(noise_dbm=[-90, 10])) as bench,
        pytest.raises(RunError, match="node 1 clips at its lowest gain"),
    ):
        bench.sound()


def test_the_rate_of_drift_is_found_though_weak_links_take_many_captures():
    medium = steady(uneven(8), noise_dbm=-95, gain_drift_db=0.5)
    with rig(medium) as bench:
        sounding = bench.sound()
    after_15_s_db = np.sqrt(np.mean(to_db(np.array(medium.room.drift(15.0))) ** 2))
    # It carries the first seconds' slope on, though warming slows down.
    assert 1 < sounding.bench.level_error_db / after_15_s_db < 2
