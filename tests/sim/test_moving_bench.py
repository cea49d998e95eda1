"""The bench channel in a room that moves, as ``simulate`` gives it."""

import numpy as np
import pytest

import airmean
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
