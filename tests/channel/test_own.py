"""Channels of a user's own, and the channel ``ideal``, against theory and the built-in ones."""

import json
import subprocess
import sys

import numpy as np
import pytest

import airmean
from airmean.core.mixing import laplacian, link_weights
from airmean.errors import InputError, RunError

SMALL = {"nodes": 4, "rounds": 150, "scheme": "dpgd", "gamma_max": 5}
MODELS = """
import numpy as np
import airmean

class Steady(airmean.ChannelModel):
    level = 1.0

    def fading(self, network, realizations, rng):
        while True:
            yield self.level * 1j ** rng.uniform(0, 4, (realizations, 1, 1, network.size))

class Faulty(airmean.ChannelModel):
    def fading(self, network, realizations, rng):
        yield 1.0
        yield np.nan
"""


class Papers(airmean.ChannelModel):
    plans_as = "paper"

    def fading(self, network, realizations, rng):
        shape = realizations, 1, network.size, network.size
        while True:
            h = rng.normal(size=shape) + 1j * rng.normal(size=shape)
            yield (h + h.swapaxes(-1, -2)) / 2


class Yields(airmean.ChannelModel):
    def __init__(self, *rounds):
        self.rounds = rounds

    def fading(self, network, realizations, rng):
        for each in self.rounds:
            yield each() if callable(each) else each


class Listener(airmean.Rule):
    """Send fixed shares on two pairs, and show what was heard."""

    def start(self, node):
        return {"x": np.zeros(4)}

    def send(self, state, node):
        return np.array([[0.64, 0.36], [0.09, 0.01]])

    def update(self, state, heard, node):
        return {"x": heard.reshape(*heard.shape[:-2], 4)}


def simulated(**keys):
    return airmean.simulate(airmean.load_experiment(**SMALL | keys)).best


@pytest.mark.parametrize("duplex", ["full", "half"])
@pytest.mark.parametrize("scheme", ["ac", "tuned"])
def test_the_papers_fading_as_a_model_agrees_with_the_built_in_one(duplex, scheme):
    keys = {"duplex": duplex, "scheme": scheme, "realizations": 400, "noise_dbm": -60}
    own, built_in = simulated(channel=Papers, **keys), simulated(**keys)
    assert np.array_equal(own.plan.zeta, built_in.plan.zeta)
    assert own.prediction is None and built_in.prediction is not None
    scatter = np.hypot(own.curves.ce_sem[-1], built_in.curves.ce_sem[-1])
    assert abs(own.curves.final_ce - built_in.curves.final_ce) < 3.5 * scatter


@pytest.mark.parametrize("subcarriers", [1, 2, 4])
def test_amplitudes_add_with_the_models_own_noise(subcarriers):
    rng = np.random.default_rng(0)
    h = rng.normal(size=(subcarriers, 3, 3)) + 1j * rng.normal(size=(subcarriers, 3, 3))

    class Hums(Yields):
        def noise(self, shape, rng):
            yield 2j

    gain = np.array([[0, 1, 4], [2, 0, 3], [5, 6, 0]]) * 1e-2
    network, alpha = airmean.Network(tuple("abc"), gain), np.array([1.0, 2.0, 3.0])
    plan = airmean.Plan("given", network.nodes, alpha, np.full(3, 0.5), [1.0], [0.0])
    channel, unit = airmean.Channel(Hums(h), noise_dbm=-20), airmean.ValueRange(-1, 1)
    (curves,) = airmean.monte_carlo(
        [plan], network, channel, np.zeros((3, 4)), value_range=unit, rule=Listener()
    )
    for subcarrier, share in enumerate([0.64, 0.36, 0.09, 0.01]):
        y = (h[subcarrier % subcarriers] * np.sqrt(gain * alpha * share)).sum(axis=1) + 0.2j
        assert curves.final_values[:, subcarrier] == pytest.approx(0.5 * (abs(y) ** 2 - 0.01))


@pytest.mark.parametrize(
    ("rounds", "words"),
    [
        ([1, np.ones((4, 3))], r"the wrong shape, \(4, 3\) in round 2; .* \(100, 2, 4, 4\)"),
        ([1, 1, np.full((4, 4), np.nan)], "yielded NaN in round 3"),
        ([np.inf], "yielded inf in round 1"),
        ([1, None], "yielded None in place of an array of numbers in round 2"),
        ([1, 1], "ended after 2 rounds, and so gave nothing in round 3"),
        ([1, lambda: 1 / 0], r"test_own.py, line \d+: .* raised ZeroDivisionError .* round 2"),
    ],
)
def test_a_fault_is_named_with_its_round(rounds, words):
    with pytest.raises(RunError, match=words) as raised:
        simulated(channel=Yields(*rounds))
    assert "Yields.fading" in str(raised.value)


def test_an_array_is_not_mistaken_for_its_rounds():
    class Returns(airmean.ChannelModel):
        def fading(self, network, realizations, rng):
            return np.ones((200, 2, 4, 4))

    with pytest.raises(RunError, match="write it with yield"):
        simulated(channel=Returns)


def test_an_unknown_name_is_refused_with_the_choices():
    with pytest.raises(InputError, match="'rayleigh'; give paper, selective, ideal, bench, or"):
        simulated(channel="rayleigh")
    with pytest.raises(InputError, match="plans_as is 'rician'; choose from paper"):
        simulated(channel=type("Odd", (Papers,), {"plans_as": "rician"}))


def test_the_ideal_channel_follows_the_mean_weights():
    results = airmean.simulate(airmean.load_experiment(**SMALL, channel="ideal", noise_dbm=-300))
    plan, start = results.best.plan, results.values
    x, mixing = start, laplacian(link_weights(results.network.gain, plan.alpha, plan.gamma))
    for zeta, eta in zip(plan.zeta, plan.eta, strict=True):
        x = x - zeta * mixing @ x - eta * (x - start)
    assert results.best.curves.final_values == pytest.approx(x, abs=1e-3)


@pytest.mark.parametrize("duplex", ["full", "half"])
def test_noise_on_the_ideal_channel_is_foretold(duplex):
    found = simulated(channel="ideal", scheme="tuned", duplex=duplex, noise_dbm=-50, rounds=500)
    assert found.prediction.limited_by == "noise"
    assert found.prediction.ce == pytest.approx(found.curves.final_ce, rel=0.2)


def test_the_rician_example_has_the_statistics_that_it_states(pytestconfig):
    model = airmean.Channel(f"{pytestconfig.rootpath}/examples/rician.py:Rician").kind
    rounds = model.fading(airmean.random_network(3), 20_000, np.random.default_rng(0))
    first, second = (abs(next(rounds)[:, 0, 0, 1]) ** 2 for _ in range(2))
    k, kept = model.k_factor, model.correlation
    assert first.mean() == pytest.approx(1, abs=0.02)
    assert first.var() == pytest.approx((2 * k + 1) / (k + 1) ** 2, rel=0.05)
    alike = (2 * k * kept + kept**2) / (2 * k + 1)
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(alike, abs=0.01)


@pytest.mark.slow
def test_a_ray_tracers_file_is_replayed(pytestconfig, cli, tmp_path):
    example, rng = pytestconfig.rootpath / "examples/ray_traced.py", np.random.default_rng(0)
    np.save(tmp_path / "gains.npy", 1e-3 * rng.normal(size=(50, 4, 4, 2)).view(complex)[..., 0])
    subprocess.run([sys.executable, example], cwd=tmp_path, check=True)
    flags = "--gains", "links.csv", "--channel", f"{example}:RayTraced", "--rounds", 500
    found = cli("simulate", *flags, "--json").json
    assert found["schemes"]["tuned"]["final_ce"] < 0.15 * found["initial_ce"]


@pytest.mark.slow
def test_a_model_in_a_file_is_swept_resumed_and_never_run_unnamed(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MODELS)
    keys, own = {"nodes": 3, "rounds": 30, "scheme": "dpgd"}, "mine.py:Steady"
    small = [f"--{key}={value}" for key, value in keys.items()]
    assert "mine.py, line 15: Faulty.fading yielded NaN in round 2" in (
        cli("simulate", *small, "--channel", "mine.py:Faulty", status=1).stderr
    )
    experiment = airmean.load_experiment(**keys, channel=own)
    airmean.save_experiment(experiment, "saved.toml")
    with pytest.raises(InputError, match="never runs code"):
        airmean.simulate(airmean.load_experiment("saved.toml"))
    swept = cli("sweep", *small, "--vary", f"channel={own}", "--json", "--out", "grid").json
    assert swept["results"][0]["final_ce"] == airmean.simulate(experiment).best.curves.final_ce

    for name in "summary.json", "points/000000.json":
        (tmp_path / "grid" / name).unlink()
    with pytest.raises(InputError, match=f"--channel {own}"):
        airmean.resume_sweep("grid")
    (tmp_path / "other.py").write_text(MODELS.replace("1.0", "0.5"))
    with pytest.raises(InputError, match="and not Steady"):
        airmean.resume_sweep("grid", channel="other.py:Steady")
    cli("sweep", "--resume", "grid", "--channel", own)
    assert json.loads((tmp_path / "grid/summary.json").read_text())["results"] == swept["results"]
