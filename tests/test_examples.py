"""The rules under examples/, named as a user would name them."""

import numpy as np
import pytest

import airmean


@pytest.fixture
def examples(pytestconfig):
    return pytestconfig.rootpath / "examples"


def test_the_median_ignores_a_broken_sensor(examples):
    keys = {"channel": "bench", "rounds": 600, "realizations": 1, "range": (0, 100)}
    rule, values = f"{examples}/median.py:Median", np.array([20, 21, 22, 23, 95])
    links = np.full((5, 5), -60.0)
    results = airmean.simulate(
        airmean.load_experiment(rule=rule, gains=links, values=values, **keys)
    )
    assert results.best.curves.final_values == pytest.approx(22, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "keys", "least", "most"),
    [
        ("Digits", {"rounds": 80}, 0.88, 1),
        ("Digits", {"tones": "shared", "bins": 16, "set": {"bound": 1}}, 0.8, 1),
        ("Muted", {"rounds": 80}, 0, 0.2),
    ],
)
def test_digits_are_learnt_through_the_air_alone(examples, rule, keys, least, most):
    rule = f"{examples}/digits.py:{rule}"
    results = airmean.simulate(airmean.load_experiment(examples / "digits.toml", rule=rule, **keys))
    accuracy = results.best.curves.scores["accuracy"][-1]
    assert len(accuracy) == 10 and least <= min(accuracy) <= max(accuracy) <= most


@pytest.mark.slow
def test_the_digits_script_hands_its_own_cached_functions_to_the_nodes(examples, python, tmp_path):
    (tmp_path / "pair.csv").write_text("tx,rx,gain_db\na,b,-60\nb,a,-60\n")
    lines = python(examples / "digits.py", "--gains=pair.csv", "--rounds=30", cwd=tmp_path)
    accuracy = [float(line.split()[1].strip("%")) for line in lines.splitlines()]
    assert len(accuracy) == 2 and min(accuracy) > 70  # Alone, each could read half.


@pytest.mark.slow
def test_ncota_dgd_sends_more_pairs_than_it_has_entries_and_finds_its_optimum(
    examples, cli, tmp_path
):
    (tmp_path / "pair.csv").write_text("tx,rx,gain_db\na,b,-60\nb,a,-60\n")
    (tmp_path / "values.csv").write_text("node,u,v\na,1,8\nb,5,2\n")
    rule = f"--rule={examples}/ncota.py:NcotaDgd"
    flags = "--gains=pair.csv", "--values=values.csv", "--vector", "--set=learning_rate=0.5"
    done = cli("run", "--loopback", "--rounds=40", rule, *flags, "--out=run", "--json")
    assert np.array(done.json["final_values"]) == pytest.approx(np.tile([3, 5], (2, 1)), abs=0.2)
    assert cli("replay", "run", rule, "--json").json["max_difference"] == 0
