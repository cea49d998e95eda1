"""Rooms against the figures of measured ones, which docs/software-air.md lists."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from airmean.channel.room import Room
from airmean.channel.settings import RoomModel
from airmean.core.network import Network, Trace
from airmean.core.units import to_db
from airmean.emulator.settings import AirSettings
from airmean.errors import InputError
from airmean.files.inputs import read_trace

STEP_S = 0.03


def room(kind="people", nodes=12, **keys):
    network = Network.from_db(np.full((nodes, nodes), -50.0))
    return Room(network, AirSettings(**keys).room_model(kind))


def links(table):
    return table[..., ~np.eye(table.shape[-1], dtype=bool)]


def correlation(first, second):
    return np.mean(stats.zscore(first) * stats.zscore(second))


def ramp():
    """Two nodes. One link rises 1 dB a second for ten seconds, and the other stands still."""
    time_s, sender, gain_db = np.array([[100, 110, 105], [0, 0, 1], [-60, -50, -70]])
    return Trace(("a", "b"), time_s * 1.0, sender, 1 - sender, gain_db * 1.0)


@pytest.fixture(scope="module")
def walked_db():
    return to_db(room(gain_drift_db=0).change(np.arange(0, 200, STEP_S)))


def test_people_move_links_as_far_and_as_fast_as_in_measured_rooms(walked_db):
    level_db = links(walked_db)
    median_db, high_db = np.quantile(level_db.std(axis=0), [0.5, 0.9])
    assert median_db == pytest.approx(2.2, rel=0.12)
    assert 3.0 < high_db < 3.8
    lag = round(0.3 / STEP_S)
    assert correlation(level_db[lag:], level_db[:-lag]) == pytest.approx(1 / np.e, abs=0.03)
    assert np.mean(10 ** (level_db / 10)) == pytest.approx(1, abs=0.01)


def test_made_up_links_are_distributed_as_measured_ones(walked_db, measured):
    trace = read_trace(measured / "traces/basement_walk.csv.gz")
    time_s = trace.time_s - trace.time_s.min()
    walking = (time_s > 56) & (time_s < 376)
    link = (trace.listener * 10 + trace.sender)[walking]
    real = [trace.gain_db[walking][link == each] for each in np.unique(link)]
    for figure in np.std, stats.skew, stats.kurtosis:
        made_up = np.median([figure(each) for each in links(walked_db).T])
        assert made_up == pytest.approx(np.median([figure(each) for each in real]), rel=0.3)


@pytest.mark.parametrize("reciprocity", [0, 0.5, 1])
def test_the_two_directions_move_together_as_far_as_asked(reciprocity):
    level_db = to_db(room(reciprocity=reciprocity, gain_drift_db=0).change(np.arange(0, 60, 0.2)))
    both = correlation(links(level_db), links(level_db.swapaxes(1, 2)))
    assert both == pytest.approx(reciprocity, abs=0.03)


def test_a_room_sums_itself_up_as_it_was_made():
    found = room(reciprocity=0.8, gain_drift_db=0).statistics(np.arange(0, 100, STEP_S))
    # The RMS over the links is a little above the median link's.
    assert found.movement_db == pytest.approx(2.45, rel=0.1)
    assert (found.movement_s, found.reciprocity) == pytest.approx((0.3, 0.8), abs=0.04)


def test_a_bench_seed_keeps_how_far_each_link_moves_but_not_when():
    times_s = np.arange(0, 150, 0.1)
    first, second = (
        links(to_db(replace(room(), seed=seed, bench_seed=7).change(times_s))) for seed in (1, 2)
    )
    assert correlation(first.std(axis=0), second.std(axis=0)) > 0.9
    assert abs(correlation(first, second)) < 0.05


def test_a_room_depends_on_its_seed_and_the_time_alone():
    times_s = np.array([50.0, 0.1, 7.3, 50.0])
    one_by_one = room("crowded")
    assert np.array_equal([one_by_one.change(each) for each in times_s], room().change(times_s))
    assert not np.allclose(replace(room(), seed=1).change(times_s), room().change(times_s))


@pytest.mark.parametrize("kind", ["still", "people"])
@pytest.mark.parametrize(("apart_hz", "measured_db"), [(0.6e6, (0.4, 1.4)), (1.9e6, (1.0, 3.5))])
def test_gains_differ_over_frequency_as_in_measured_rooms(kind, apart_hz, measured_db):
    power = np.abs(room(kind, 40).response(3.0, [0, apart_hz], (0, apart_hz))) ** 2
    difference_db = np.abs(to_db(power[..., 0] / power[..., 1]))
    assert np.quantile(difference_db, [0.5, 0.9]) == pytest.approx(measured_db, rel=0.3)


@pytest.mark.parametrize("band_hz", [(200e3, 660e3), (-8e6, 8e6)])
def test_multipath_leaves_a_links_mean_over_its_band_alone(band_hz):
    power = np.abs(room().response(1.0, np.linspace(*band_hz, 500), band_hz)) ** 2
    assert power.mean(axis=-1) == pytest.approx(1, abs=0.01)


def test_multipath_moves_only_with_people():
    def moved(kind):
        early, late = (room(kind).response(each, [5e6], (-8e6, 8e6), 0) for each in (0, 5))
        return np.abs(early - late).mean()

    assert moved("still") == 0 < 0.2 < moved("people")


@pytest.mark.parametrize(("keys", "share"), [({}, 0.03), ({"burst_share": 0.55}, 0.55)])
def test_bursts_take_their_share_of_the_time_at_measured_levels(keys, share):
    wifi = room("crowded", 3, **keys).wifi
    busy = wifi.mean_mw_per_hz(np.arange(0, 100, 0.003), 1e-6)[:, 0] > 0
    assert busy.mean() == pytest.approx(share, rel=0.15)
    bursts = wifi.between(0, 100)
    level_dbm, length_s = to_db(bursts.mw_per_hz * 2e6), bursts.end_s - bursts.start_s
    assert -82 < np.median(level_dbm) < -71
    assert -56 < level_dbm.max() < -38
    assert 1e-3 <= length_s.min() < 0.05 < length_s.max() <= 0.08


def test_a_still_room_has_warming_radios_and_inexact_steps_and_nothing_else():
    still = room("still", 100)
    assert not still.moves
    assert not still.wifi.mean_mw_per_hz([0, 1], 1.0).any()
    warm_db, minute_db = to_db(still.drift(1e4)), to_db(still.drift(60))
    assert 0.45 < np.abs(warm_db).max() <= 0.5
    assert minute_db == pytest.approx((1 - 1 / np.e) * warm_db)
    assert to_db(still.change(1e4)) == pytest.approx(warm_db[1][:, None] + warm_db[0])
    steps_db = to_db(still.tx_step_error(np.arange(-89.75, 0.1, 0.25)[:, None]))
    assert steps_db.std(axis=0) == pytest.approx(0.1, rel=0.2)


def test_an_ideal_still_room_is_its_network():
    ideal = room("still", ideal=True)
    assert (ideal.change(500) == 1).all()
    assert ideal.tx_step_error(-3.25).tolist() == ideal.rx_step_error(40).tolist() == [1] * 12
    assert np.abs(ideal.response(0, [-9e6, 4e6], (0, 1e6))) == pytest.approx(1)


def test_a_trace_is_replayed_from_its_start_time_and_then_backwards():
    traced = Room(ramp().network, RoomModel(), trace=ramp(), trace_start_s=2)
    gain_db = to_db(traced.network.gain * traced.change([0, 0.5, 8, 11]))
    assert gain_db[:, 1, 0] == pytest.approx([-58, -57.5, -50, -53])
    assert gain_db[:, 0, 1] == pytest.approx(-70)


def test_a_run_that_outlasts_its_trace_says_so(caplog):
    traced = Room(ramp().network, RoomModel(), trace=ramp(), trace_start_s=2)
    traced.warn_if_outlasted(8)
    assert not caplog.text
    traced.warn_if_outlasted(9)
    assert "takes 9.0 s" in caplog.text
    assert "holds 8.0 s" in caplog.text


def test_a_start_past_the_traces_end_is_refused():
    with pytest.raises(InputError, match=r"--trace-start-s is 11, and the trace lasts 10\.0 s"):
        Room(ramp().network, RoomModel(), trace=ramp(), trace_start_s=11)
