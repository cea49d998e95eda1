"""The steps of the paper's schemes, as given and as fitted."""

from dataclasses import replace

import numpy as np
import pytest

import airmean
from airmean.errors import InputError
from airmean.sim.fitted_steps import fit_steps


def test_the_four_keys_set_the_steps():
    keys = {"zeta_scale": 0.3, "zeta_power": 0.5, "eta_scale": 0.2, "eta_power": 0.75}
    experiment = airmean.load_experiment(nodes=3, rounds=16, scheme=["dpgd", "ac"], **keys)
    dpgd, ac = (each.plan for each in airmean.simulate(experiment).schemes.values())
    assert dpgd.zeta[[0, 15]] == pytest.approx([0.3, 0.075]) == ac.zeta[[0, 15]]
    assert dpgd.eta[[0, 15]] == pytest.approx([0.2, 0.025]) and not ac.eta.any()


@pytest.mark.parametrize("scheme", ["dpgd", "dpgd-pcss"])
@pytest.mark.parametrize("kind", ["paper", "selective", "bench"])
def test_fitted_steps_are_near_the_best_of_a_simulated_grid(kind, scheme):
    network, rng = airmean.random_network(6, seed=1), np.random.default_rng(1)
    channel = airmean.Channel(kind, bench=airmean.BenchModel(overlap=0.005, noise_samples=200))
    plan = airmean.make_plan(network, channel, scheme=scheme, rounds=300)
    fitted = fit_steps(plan, network, channel, schedule_seed=0)
    grid = [
        replace(plan, zeta=plan.zeta * zeta, eta=plan.eta * eta)
        for zeta in np.geomspace(0.01, 3, 12)
        for eta in (0, 0.3, 1)
    ]
    given = {"value_range": airmean.ValueRange(-1, 1), "realizations": 16, "threads": 1}
    errors = [
        [
            each.final_ce
            for each in airmean.monte_carlo([fitted, *grid], network, channel, x, **given)
        ]
        for x in rng.uniform(-1, 1, (32, 6))
    ]
    own, *others = np.mean(errors, axis=0)
    assert own < 1.15 * min(others)


def test_the_fit_never_sees_the_values_and_names_its_scales():
    keys = {"nodes": 3, "rounds": 100, "scheme": "dpgd-pcss", "fit_steps": True, "range": (0, 9)}
    one, other = (
        airmean.design(airmean.load_experiment(values=values, **keys)).plan
        for values in ([1, 2, 3], [9, 0, 4])
    )
    assert np.array_equal(one.zeta, other.zeta) and np.array_equal(one.eta, other.eta)
    assert f"zeta_scale {one.zeta[0]:g} and eta_scale {one.eta[0]:g}" in one.method


def test_steps_without_a_scheme_to_take_them_are_not_dropped_in_silence():
    design = airmean.design(airmean.load_experiment(nodes=3, rounds=500, zeta_scale=0.5))
    assert "--zeta-scale acts only on the paper's schemes" in design.warnings[0]
    with pytest.raises(InputError, match="eta_scale acts on the paper's schemes only"):
        airmean.sweep(airmean.load_experiment(nodes=3, vary={"eta_scale": [0.5, 1]}))
