"""The bench channel in a room that moves, as ``simulate`` gives it."""

import numpy as np
import pytest

import airmean
from airmean.scenario.simulation import load_scenario
from tests.sdr.rig import uneven

USUAL = {"rounds": 150, "noise_dbm": -110, "realizations": 12, "channel": "bench"}


def simulated(**keys):
    keys = USUAL | ({} if "trace" in keys else {"gains": uneven(6)}) | keys
    return airmean.simulate(airmean.load_experiment(**keys))


def share(results):
    return results.best.curves.final_ce / results.initial_ce


@pytest.mark.parametrize("room", ["still", "people", "crowded"])
def test_live_weights_beat_sounded_ones_and_both_are_foretold(room):
    live, sounded = (simulated(room=room, weights=weights) for weights in ("live", "sounded"))
    assert share(live) < min(0.005, share(sounded) / 3) and not live.warnings
    for results in live, sounded:
        assert 0.5 < results.best.prediction.ce / results.best.curves.final_ce < 2


def test_a_measured_room_with_someone_walking(measured):
    results = simulated(trace=measured / "traces/basement_walk.csv.gz", trace_start_s=100)
    assert share(results) < 0.005


def test_a_simulation_that_outlasts_its_trace_says_so():
    rows = [(time_s, *link, -60 - time_s) for time_s in (0, 5) for link in ("ab", "ba")]
    (warning,) = simulated(trace=rows).warnings
    assert "outlasts its trace" in warning


def test_a_range_far_wider_than_the_values_is_warned_of():
    values = np.linspace(19, 23, 6)
    tight, wide = (simulated(values=values, range=bounds) for bounds in ((18, 24), (-250, 250)))
    assert not tight.warnings and "--range" in wide.warnings[0]
    assert share(wide) > 10 * share(tight)


def test_narrow_shared_subcarriers_are_warned_of_and_wide_ones_mend_them():
    narrow, wide, wider = (simulated(tones="shared", bins=bins) for bins in (1, 64, 1024))
    assert "predicted" in narrow.warnings[0] and "--bins" in narrow.warnings[0]
    assert share(wider) < share(wide) / 2 < share(narrow) / 4 and not wider.warnings
    for results in narrow, wide, wider:
        assert 0.6 < results.best.prediction.ce / results.best.curves.final_ce < 1.6


@pytest.mark.parametrize("pilots", [1, 8])
def test_pilots_follow_a_moving_room_as_foretold(pilots):
    keys = {"room": "people", "bins": 2000}
    live, sounded = simulated(weights="live", pilots=pilots, **keys), simulated(**keys)
    assert share(live) < share(sounded) / 2
    assert 0.5 < live.best.prediction.ce / live.best.curves.final_ce < 2


def test_the_prediction_follows_the_rooms_reciprocity():
    links = np.sqrt(uneven(6).gain * uneven(6).gain.T)
    keys = {"gains": airmean.Network(tuple("abcdef"), links), "room": "people", "realizations": 48}
    apart, alike = (
        simulated(weights="sounded", air={"reciprocity": each}, **keys).best for each in (0, 1)
    )
    assert alike.prediction.ce < apart.prediction.ce / 2
    for outcome in apart, alike:
        assert 0.5 < outcome.prediction.ce / outcome.curves.final_ce < 2


def test_compression_pushes_a_mean_that_is_off_centre_as_foretold():
    keys = {"values": np.linspace(-240, -30, 6), "range": (-250, 250)}
    clean, bent = (simulated(bench={"compression": each}, **keys) for each in (0, 0.003))
    assert share(bent) > 10 * share(clean)
    assert bent.best.prediction.ce == pytest.approx(bent.best.curves.final_ce, rel=0.25)


def test_a_bench_seed_keeps_the_radios_while_the_people_walk_elsewhere():
    def room(realization, **seeds):
        scenario = load_scenario(airmean.load_experiment(gains=uneven(3), room="people", **seeds))
        return scenario.varying.realization(realization).room

    one, again = room(0, bench_seed=1, seed=1), room(5, bench_seed=1, seed=2)
    assert np.array_equal(one.drift(60), again.drift(60))
    assert not np.allclose(one.change(60), again.change(60))
    assert not np.allclose(one.drift(60), room(0, bench_seed=2, seed=1).drift(60))


def test_a_sounding_for_another_waveform_lends_only_its_room():
    sounded = {"sounded": True, "overlap": 1e-6, "jitter": 0.01, "movement_db": 2.0}
    same, other = (
        load_scenario(airmean.load_experiment(nodes=3, channel="bench", bench=sounded, **keys))
        for keys in ({}, {"bins": 100})
    )
    assert same.channel.bench.jitter == 0.01 != other.channel.bench.jitter
    assert other.channel.bench.overlap == pytest.approx(1 / 200, rel=0.5)
    assert other.channel.bench.movement_db == 2.0


def test_a_series_is_followed_and_its_end_is_noticed():
    rows = [("time", *"abc"), (0, 10, 20, 30), (5, 40, 20, 30), (12, 40, 20, 30)]
    results = simulated(gains=airmean.Network(tuple("abc"), uneven(3).gain), series=rows)
    curves = results.best.curves
    assert curves.moving_mean[[1, 45, 47]] == pytest.approx([20, 20, 30])
    assert curves.final_values == pytest.approx(30, abs=0.5)
    assert results.best.prediction is None and "the series ends in round 110" in results.warnings[0]


def test_a_plan_for_live_weights_brings_its_pilots(tmp_path):
    keys = {"room": "people", "bins": 100, "rounds": 20, "realizations": 2}
    planned = simulated(weights="live", **keys).best
    airmean.save_plan(planned.plan, tmp_path / "plan.json")
    again = simulated(plan=tmp_path / "plan.json", **keys).best
    assert again.plan.weights == "live" and again.curves.final_ce == planned.curves.final_ce


@pytest.mark.parametrize("tones", [{}, {"bins": 2000}], ids=["spread", "shared"])
def test_the_prediction_knows_that_one_way_links_hold_live_weights_back(tones):
    values = {"values": np.linspace(-240, -30, 5), "range": (-250, 250)}
    best = simulated(gains=uneven(5), room="people", weights="live", **values | tones).best
    assert best.prediction.ce == pytest.approx(best.curves.final_ce, rel=0.4)
    assert best.prediction.limited_by == "mixing"
