import numpy as np
import pytest

from airmean import (
    Channel,
    Network,
    Plan,
    ValueRange,
    make_plan,
    monte_carlo,
    predict,
    random_network,
)
from airmean.planning.schemes import make_plans
from airmean.sim.predict import predict_all
from tests.planning.cases import lopsided

NETWORK = Network(tuple("abcdef"), lopsided(3, nodes=6))
VALUES = np.array([-200.0, 40, 230, -90, 10, 150])
GIVEN = {"value_range": ValueRange(), "values": VALUES}


@pytest.mark.parametrize(
    "channel",
    [
        Channel(),
        Channel("paper", "half"),
        Channel("selective", "half"),
        Channel("bench", noise_dbm=-70),
    ],
    ids=["paper", "half", "selective", "bench"],
)
def test_it_matches_the_simulation_of_every_scheme(channel):
    schemes = ["ac", "dpgd", "dpgd-pcss", "tuned"]
    plans = make_plans(NETWORK, channel, schemes=schemes, rounds=2000, gamma_max=5)
    predictions = predict_all(plans, NETWORK, channel, **GIVEN)
    found = monte_carlo(plans, NETWORK, channel, realizations=400, **GIVEN)
    assert predictions[-1].method == "recursion"
    for prediction, curves in zip(predictions, found, strict=True):
        assert prediction.ce == pytest.approx(curves.final_ce, rel=0.25)
        assert np.linalg.norm(list(prediction.limits.values())) == pytest.approx(prediction.ce)


def test_unbalanced_weights_are_predicted_to_reach_their_weighted_mean():
    # b listens three times as hard as a, so they meet a quarter of the way from a to b.
    network = Network(("a", "b"), [[0, 1], [3, 0]])
    plan = Plan("lopsided", network.nodes, [1, 1], [1, 1], np.full(20_000, 1e-4), np.zeros(20_000))
    prediction = predict(plan, network, Channel(noise_dbm=-200), values=[0, 100])
    assert prediction.limited_by == "imbalance"
    assert prediction.ce == pytest.approx(25, rel=0.01)


@pytest.mark.parametrize(
    ("channel", "gamma_max", "cause", "remedy"),
    [
        (Channel("selective"), None, "interference", "smaller steps"),
        (Channel(noise_dbm=-30), None, "noise", "--alpha-max"),
        (Channel(), 1e-4, "mixing", "--rounds"),
    ],
)
def test_a_hopeless_plan_gets_its_cause_and_a_remedy(channel, gamma_max, cause, remedy):
    plan = make_plan(NETWORK, channel, scheme="dpgd-pcss", rounds=2000, gamma_max=gamma_max)
    prediction = predict(plan, NETWORK, channel, **GIVEN)
    assert prediction.limited_by == cause
    assert cause in prediction.warning
    assert remedy in prediction.warning


def test_the_papers_steps_diverge_under_lasting_noise():
    network, channel = random_network(seed=18), Channel(noise_dbm=-60)
    plan = make_plan(network, channel, scheme="dpgd-pcss", rounds=300_000, gamma_max=5)
    prediction = predict(plan, network, channel, values=np.linspace(-200, 200, 9))
    assert prediction.diverges
    assert "diverge" in prediction.warning


def test_without_values_it_averages_over_uniform_ones():
    plan = Plan("idle", NETWORK.nodes, np.ones(6), np.ones(6), [0], [0])
    prediction = predict(plan, NETWORK, Channel())
    assert prediction.ce == pytest.approx(500 * np.sqrt(5 / 6 / 12), rel=0.1)
    assert prediction.ce == pytest.approx(prediction.initial_ce, rel=1e-3)
