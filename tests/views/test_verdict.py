"""A poor result warns with its true cause, and a good one does not. Each cause is set up alone."""

import numpy as np
import pytest

import airmean
from airmean.views.figures.rounds import errors
from airmean.views.figures.style import Look
from airmean.views.verdict import verdict

NODES = "abcde"
LINKS = {(tx, rx): -55 - 2 * abs(ord(tx) - ord(rx)) for tx in NODES for rx in NODES if tx != rx}
VALUES = dict(zip(NODES, [19.2, 22.4, 21.7, 17.9, 27.3], strict=True))

RULES = """
from dataclasses import replace
import numpy as np, airmean

class Mine(airmean.Rule):
    finds_mean = True
    def __init__(self, push=0.0):
        self.push = push
    def start(self, node):
        return {"x": node.value}
    def send(self, state, node):
        return airmean.encode(state["x"].clip(-1, 1))
    def update(self, state, heard, node):
        x = state["x"]
        step = node.zeta * (airmean.combine(heard, x) + self.push * heard.sum(axis=-1))
        return {"x": (x + step - node.eta * (x - node.value)).clip(-1, 1)}

class Wild(Mine):
    def update(self, state, heard, node):
        return {"x": 10 * state["x"]}
    def score(self, state, node):
        return {"loss": 1e308 * (-1) ** node.index}
    def tune(self, network, channel, *, rounds, alpha_max):
        plan = airmean.make_plan(network, channel, rounds=rounds, alpha_max=alpha_max)
        return replace(plan, name="strong", gamma=50 * plan.gamma, zeta=plan.zeta / 50)

class Far(airmean.Learner):
    def __init__(self, optimum=5.0):
        super().__init__(lambda w, node: w - [optimum, node.index / 4], np.zeros(2), bound=2)
"""


@pytest.fixture(scope="module")
def rules(tmp_path_factory):
    path = tmp_path_factory.mktemp("rules") / "mine.py"
    path.write_text(RULES)
    return path


@pytest.fixture
def bench(tmp_path):
    rows = [f"{tx},{rx},{gain_db}\n" for (tx, rx), gain_db in LINKS.items()]
    (tmp_path / "links.csv").write_text("tx,rx,gain_db\n" + "".join(rows))
    return "--gains", "links.csv", "--channel", "bench", "--rounds", 200, "--realizations", 2


def simulated(**keys):
    usual = {"gains": LINKS, "values": VALUES, "range": (15, 35), "channel": "bench"}
    usual |= {"rounds": 100, "realizations": 4, "noise_dbm": -110}
    return airmean.simulate(airmean.load_experiment(**usual | keys))


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize(
    ("keys", "cause", "remedy"),
    [
        ({"room": "people"}, None, ""),
        ({"rounds": 3}, "mixing", "more --rounds"),
        ({"noise_dbm": -52}, "noise", "--alpha-max"),
        ({"tones": "shared"}, "noise", "--bins"),
        ({"room": "people", "weights": "sounded"}, "imbalance", "--weights live"),
    ],
)
def test_the_cause_is_named_under_any_rule(rules, own, keys, cause, remedy):
    results = simulated(rule=f"{rules}:Mine" if own else "mean", **keys)
    share = results.best.curves.final_ce / results.initial_ce
    assert results.cause == cause
    if cause is None:
        assert share < 0.005 and not results.warnings and "Warning" not in verdict(results)
    else:
        assert remedy in results.warnings[-1]
        assert f"Warning: {results.warnings[-1].partition(':')[0]}" in verdict(results)


def test_a_steady_push_warns_before_the_error_is_large(rules):
    results = simulated(rule=f"{rules}:Mine", set={"push": 7e-4})
    assert 0.01 < results.best.curves.final_ce / results.initial_ce < 0.03
    assert results.cause == "push" and "--back-off-db" in results.warnings[-1]


def test_poor_schemes_beside_a_good_one_are_named_but_do_not_warn():
    results = simulated(scheme=["tuned", "ac"], room="people")
    assert not results.warnings and "The error is over 3 % for ac." in verdict(results)


def test_no_entry_of_a_long_vector_warns_for_beginning_close_together_by_chance():
    values = dict(zip(NODES, np.random.default_rng(1).uniform(15, 35, (5, 256)), strict=True))
    results = simulated(values=values, vector=True, realizations=1)
    assert results.best.curves.final_ce < 0.01 * results.initial_ce and not results.warnings


def test_readings_are_judged_against_their_mean_of_the_moment(tmp_path):
    time_s = np.arange(0, 40, 0.1)
    readings = np.array(list(VALUES.values())) + 3 * np.sin(np.outer(time_s, [1, 2, 3, 4, 5]) / 50)
    header = "time_s," + ",".join(NODES)
    np.savetxt(
        tmp_path / "log.csv", np.c_[time_s, readings], "%.4f", ",", header=header, comments=""
    )
    keys = {"values": None, "series": tmp_path / "log.csv", "rounds": 300}
    good, still = simulated(**keys), simulated(**keys, rule="mean")
    assert not good.warnings and "of their mean of the moment" in verdict(good)
    curves = good.best.curves
    squares = curves.ce**2 + 3 * curves.ce_sem**2
    assert curves.tracking_ce == pytest.approx(np.sqrt(squares[31:].mean()))
    assert still.cause == "lag" and "--rule track" in still.warnings[-1]


def test_a_learners_first_error_of_zero_does_not_stretch_its_figure(rules):
    results = simulated(rule=f"{rules}:Far", set={"optimum": 1.0}, range=None, values=None)
    low, _ = errors({"": results}, Look()).axes[0].get_ylim()
    assert not results.warnings and low > results.best.curves.rmse[1:].min() / 2


@pytest.mark.parametrize(
    ("second", "flags", "said"),
    [
        ([41, 41.5, 42, 40.8, 41.2], ["--range", 0, 1000], "Warning: entry 1 ends at"),
        ([1_000_000] * 5, [], "Entry 1 began alike at all nodes"),
    ],
)
def test_each_entry_is_judged_against_its_own_start(cli, tmp_path, bench, second, flags, said):
    rows = [
        f"{n},{a},{b}\n" for n, a, b in zip(NODES, [120, 800, 430, 950, 60], second, strict=True)
    ]
    (tmp_path / "both.csv").write_text("node,lux,other\n" + "".join(rows))
    done = cli("simulate", *bench, "--values", "both.csv", "--vector", *flags)
    assert said in done.stdout and "did not find" not in done.stdout
    assert ("warning" in done.stderr) == bool(flags)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], "the bound holds 1 of the 2 weights"),
        (["--set", "optimum=1.0", "--tones", "shared"], "noise limits what is learnt"),
    ],
)
def test_a_learner_warns_of_its_bound_and_of_noise(cli, bench, rules, flags, said):
    found = cli("simulate", *bench, "--rule", f"{rules}:Far", *flags, "--json").json
    assert said in found["warnings"][-1]


def test_a_rule_that_diverges_gets_a_sentence_a_report_and_no_spectral_gap(
    cli, tmp_path, bench, rules
):
    done = cli("simulate", *bench, "--rule", f"{rules}:Wild", "--out", "wild")
    assert "grew without bound" in done.stdout and "is -" not in done.stdout
    assert "strong" in done.stdout and "spectral gap" not in done.stdout
    assert "RuntimeWarning" not in done.stderr
    assert "the rule diverged" in (tmp_path / "wild/report.html").read_text()
