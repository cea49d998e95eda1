"""Whole runs at IQ level: rooms that move, vectors, and shared tones."""

import numpy as np
import pytest

import airmean
from tests.controller.lab import assert_whole
from tests.sdr.rig import uneven

pytestmark = pytest.mark.slow


OFF_CENTRE = {"values": np.array([-240, -190, -130, -85, -30]), "range": (-250, 250)}
OFF_CENTRE["air"] = {"oip3_dbm": 19}


def run(folder, **keys):
    usual = {} if "trace" in keys else {"gains": uneven(5)}
    usual |= {"loopback": True, "noise_dbm": -110, "rounds": 150}
    return airmean.run(airmean.load_experiment(**usual | keys), out=folder)


def share(results):
    return results.best.curves.final_ce / results.initial_ce


def shaking(results):
    """Give how far a round moves the nodes' mean, for a step of 1, once they nearly agree."""
    plan, means = results.best.plan, results.best.curves.trajectory.mean(axis=1)
    later = slice(plan.rounds // 3, None)
    return np.sqrt(np.mean((np.diff(means) / (plan.zeta * plan.gamma.mean()))[later] ** 2))


def dry_run(folder, **keys):
    return airmean.simulate(airmean.load_experiment(folder / "dry_run.toml", **keys))


def alike_both_ways(links):
    """Make each link's two directions equal, as the mean gains of a real room nearly are."""
    return airmean.Network(links.nodes, np.sqrt(links.gain * links.gain.T))


@pytest.mark.parametrize(
    "keys",
    [
        {"room": "people"},
        {"room": "crowded"},
        {"room": "crowded", "gains": alike_both_ways(uneven(5))} | OFF_CENTRE,
    ],
    ids=["people", "crowded", "off centre"],
)
def test_the_mean_is_held_and_the_runs_own_trace_replays(tmp_path, keys):
    results = run(tmp_path, **keys)
    assert share(results) < 0.005 and not results.warnings
    assert results.run.links.movement_db == pytest.approx(2.3, abs=0.6)
    assert results.run.air_time_s == pytest.approx(150 * 0.11)
    replayed = dry_run(tmp_path, trace=tmp_path / "trace.csv.gz", realizations=8)
    assert share(replayed) < 0.005 and not replayed.warnings


def test_a_measured_room_with_someone_walking(tmp_path, measured):
    trace = measured / "traces/basement_walk.csv.gz"
    assert share(run(tmp_path, trace=trace, trace_start_s=120)) < 0.005


def test_gamma_follows_the_links_and_not_the_values(tmp_path):
    gammas = []
    for name, values in ("a", [-9, -4, 0, 5, 9]), ("b", [8, 8, -7, 1, -2]):
        run(tmp_path / name, room="people", values=np.array(values), range=(-10, 10), rounds=40)
        gammas.append(airmean.load_record(tmp_path / name).gamma)
    by_values = np.median(np.abs(gammas[0] - gammas[1]) / gammas[0].mean(axis=0))
    by_rounds = np.median(np.abs(np.diff(gammas[0], axis=0)) / gammas[0].mean(axis=0))
    assert by_values < 0.01 < 0.1 < by_rounds


def test_each_entry_of_a_vector_has_its_own_range_and_a_stopped_run_resumes(tmp_path):
    scales = np.geomspace(1e-3, 1e3, 200)
    values = np.random.default_rng(0).uniform(-1, 1, (5, 200)) * scales
    keys = {"gains": uneven(5), "values": values, "noise_dbm": -110, "rounds": 100}

    def interrupt(status):
        if status.round == 30:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        airmean.run(
            airmean.load_experiment(loopback=True, **keys), out=tmp_path, on_status=interrupt
        )
    misses = (airmean.resume(tmp_path).best.curves.final_values - values.mean(axis=0)) / scales
    assert np.sqrt(np.mean(misses**2)) < 0.03 * np.std(values / scales)
    assert airmean.replay(tmp_path).max_difference <= 1e-9


def test_on_narrow_shared_tones_a_run_names_the_bins_and_zoom_wins(tmp_path):
    papers, zoom = (run(tmp_path / rule, tones="shared", rule=rule) for rule in ("mean", "zoom"))
    assert any("--bins" in warning for warning in papers.warnings)
    assert share(zoom) < share(dry_run(tmp_path / "mean")) / 2
    assert 1 / 3 < share(papers) / share(dry_run(tmp_path / "mean")) < 3  # One draw about a mean.
    assert_whole(tmp_path / "mean", 150)


@pytest.mark.parametrize(("room", "weights"), [("still", "sounded"), ("people", "live")])
def test_wide_shared_subcarriers_hold_the_mean_as_predicted(tmp_path, room, weights):
    keys = {"tones": "shared", "bins": 2000, "room": room, "weights": weights}
    results = run(tmp_path, rounds=300, **keys | OFF_CENTRE)
    assert share(results) < 0.02 and results.best.curves.final_ce < 3 * results.best.prediction.ce
    # The final error is one draw of a Gaussian shift, so it may lie far below the prediction. The
    # noise that adds up to it shows in every round, and is held to the model from both sides.
    simulated = dry_run(tmp_path, realizations=1)
    assert 1 / 1.5 < shaking(results) / shaking(simulated) < 1.5
    assert (tmp_path / "trace.csv.gz").exists() == (weights == "live")
    assert_whole(tmp_path, 300)
