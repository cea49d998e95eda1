"""A user's rule on real node processes."""

import numpy as np
import pytest

import airmean
from tests.controller.lab import NODES, converged, events
from tests.sdr.rig import eventually

MINE = """\
import numpy as np
import airmean


class Mine(airmean.Rule):
    def start(self, node):
        return {"x": node.value}

    def send(self, state, node):
        return airmean.encode(state["x"])

    def update(self, state, heard, node):
        x = state["x"]
        pull = node.eta * (x - node.value)
        return {"x": np.clip(x + node.zeta * airmean.combine(heard, x) - pull, -1, 1)}
"""


def rule_file(folder, text=MINE, name="mine.py"):
    (folder / name).write_text(text)
    return f"{folder / name}:Mine"


@pytest.fixture
def momentum(pytestconfig):
    return f"{pytestconfig.rootpath}/examples/momentum.py:Momentum"


def test_the_papers_rule_from_a_file_gives_what_mean_gives_and_claims_nothing(lab):
    keys = {"loopback": True, "rounds": 20, "room": "people"}
    built_in = airmean.run(lab.experiment(**keys), out=lab.folder / "mean")
    mine = lab.run(rule=rule_file(lab.folder), **keys)
    assert mine.best.curves.final_values == pytest.approx(
        built_in.best.curves.final_values, abs=1e-9
    )
    assert mine.best.prediction is None
    page = airmean.report(lab.out).read_text()
    assert "Mine (digest" in page and "true mean" not in page and "predicted" not in page


def test_a_rule_with_memory_survives_a_killed_node_and_a_killed_controller(lab, momentum):
    nodes = lab.nodes("--rule", momentum)
    airmean.save_experiment(lab.experiment(listen=lab.address, rounds=160), lab.folder / "it.toml")
    controller = lab.start("run", "it.toml", "--rule", momentum, "--out", lab.out)
    lab.reaches(3)
    nodes["b"].kill()
    lab.node("b", "--rule", momentum)
    lab.reaches(airmean.load_record(lab.out).rounds_done + 3)
    controller.kill(), controller.wait()
    with pytest.raises(airmean.InputError, match="never runs code because a file names it"):
        airmean.resume(lab.out)
    with pytest.raises(airmean.InputError, match=r"used the rule Momentum .* this is Mine"):
        airmean.resume(lab.out, rule=rule_file(lab.folder))
    results = airmean.resume(lab.out, rule=momentum)
    record = airmean.load_record(lab.out)
    assert converged(results) and record.attempts.max() > 1 and events(lab.out, "resumed")
    velocity = np.array([[each[name]["velocity"][0] for name in NODES] for each in record.memory])
    assert np.diff(record.states, axis=0) == pytest.approx(velocity[1:], abs=1e-12)
    assert record.scores["speed"] == pytest.approx(np.abs(velocity))
    assert airmean.replay(lab.out, rule=momentum).max_difference == 0
    with pytest.raises(airmean.InputError, match="--rule"):
        airmean.replay(lab.out)


def test_an_instance_from_a_notebook_runs_on_vectors_of_its_own_size(lab):
    class Spread(airmean.Mean):
        def __init__(self, scales):
            self.scales = scales

        def start(self, node):
            return {"x": node.value * self.scales}

        def update(self, state, heard, node):
            return {"x": state["x"] + node.zeta * airmean.combine(heard, state["x"])}

    scales = np.linspace(-1, 1, 300)
    results = lab.run(loopback=True, rule=Spread(scales), range=(-40, 40), rounds=20)
    assert results.best.curves.final_values == pytest.approx(np.tile(21.5 * scales, (3, 1)), abs=1)
    assert airmean.load_record(lab.out).energy_mw.shape == (20, 3, 300, 2)
    assert airmean.replay(lab.out, rule=Spread(scales)).max_difference == 0


def test_a_node_with_other_code_is_refused_by_name(lab):
    rule, edited = rule_file(lab.folder), rule_file(lab.folder, MINE + "# edited\n", "other.py")
    lab.node("a", "--rule", rule), lab.node("b", "--rule", rule)
    wrong = lab.node("c", "--rule", edited)
    airmean.save_experiment(lab.experiment(listen=lab.address, rounds=5), lab.folder / "it.toml")
    controller = lab.start("run", "it.toml", "--rule", rule, "--out", lab.out, "--json")
    assert "node c runs the rule Mine (digest" in wrong.ends(2).said
    lab.node("c", "--rule", rule)
    assert "node c runs the rule Mine (digest" in " ".join(controller.ends().json["warnings"])


@pytest.mark.parametrize(
    ("misdeed", "complaint"),
    [
        ("return 1 / 0", "raised ZeroDivisionError"),
        ("while True: pass", "hung"),
        ("return np.full((1, 2), 0.6)", "too much power"),
    ],
)
def test_a_failing_rule_stops_the_run_with_its_node_round_and_line(lab, misdeed, complaint):
    sending = "        return airmean.encode"
    fault = f'        if (node.name, node.round) == ("b", 4):\n            {misdeed}\n'
    rule = rule_file(lab.folder, MINE.replace(sending, fault + sending))
    place = rf"mine\.py, line 11: Mine\.send .*{complaint}.* at node b in round 4"
    with pytest.raises(airmean.RunStoppedError, match=place) as stop:
        lab.run(radio=lab.bench.uris, rule=rule, rule_timeout_s=2, on_loss="continue")
    eventually(lambda: not lab.bench.transmitting())
    assert stop.value.results.run.rounds_done == airmean.replay(lab.out, rule=rule).rounds_done == 3


LONGER = """\
class Longer(Mine):
    finds_mean = True

    def __init__(self, extra=0.0):
        self.extra = extra

    def start(self, node):
        return {"x": np.append(node.value, self.extra)}

    def update(self, state, heard, node):
        return {"x": state["x"] + node.zeta * airmean.combine(heard, state["x"])}
"""


@pytest.mark.parametrize("command", [("run", "--loopback"), ("simulate", "--realizations=1")])
def test_the_experiment_file_of_a_longer_estimate_repeats_the_same(command, cli, tmp_path):
    (tmp_path / "rules.py").write_text(MINE + LONGER)
    (tmp_path / "values.csv").write_text("0,18\n1,27\n")
    rule = "--rule", "rules.py:Longer", "--json"
    keys = "--nodes=2", "--values=values.csv", "--rounds=5", "--scheme=dpgd", "--set=extra=0.5"
    first = cli(*command, *keys, *rule, "--out", "first").json
    again = cli(command[0], "first/experiment.toml", *rule, "--out", "again").json
    assert len(first["true_mean"]) == 2
    assert (again["true_mean"], again["range"]) == (first["true_mean"], first["range"])


def test_a_rule_sends_more_pairs_than_it_has_entries_and_is_judged_by_its_target(lab):
    class Thrice(airmean.Mean):
        finds_mean = False

        def send(self, state, node):
            return np.repeat(super().send(state, node), 3, axis=-2)

        def update(self, state, heard, node):
            return super().update(state, heard.mean(axis=-2, keepdims=True), node)

        def target(self, values):
            return values.max(axis=0)

    results = lab.run(loopback=True, rule=Thrice(), rounds=20)
    record = airmean.load_record(lab.out)
    assert (record.energy_mw.shape, record.values.shape) == ((20, 3, 3, 2), (20, 3))
    assert results.best.curves.final_ce == pytest.approx(31.25 - 21.5, abs=0.3)
    assert airmean.replay(lab.out, rule=Thrice()).max_difference == 0
