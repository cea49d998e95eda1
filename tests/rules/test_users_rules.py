"""Rules as users really write them, run by the users' own commands."""

from textwrap import dedent

import numpy as np
import pytest

import airmean

PAIR = "--gains=links.csv", "--rounds=8", "--noise-dbm=-110", "--json"
SIMULATE = "simulate", "--channel=bench", "--realizations=2", *PAIR
RUN = "run", "--loopback", *PAIR
SWEEP = "sweep", "--channel=bench", "--realizations=2", "--vary=seed=1,2", *PAIR

PULL = """
import airmean

class Pull(airmean.Rule):
    finds_mean = True

    def start(self, node):
        return {"x": node.value}

    def send(self, state, node):
        return airmean.encode(state["x"])

    def update(self, state, heard, node):
        return {"x": state["x"] + self.step(node) * airmean.combine(heard, state["x"])}
"""

AWKWARD = f"""
import ctypes, multiprocessing, os, sqlite3, threading, time
from ..common import STEP

print("loading")
NOTES = sqlite3.connect(":memory:")
if not multiprocessing.parent_process():
    threading.Thread(target=time.sleep, args=[1000]).start()

def half(number):
    return number / 2
{PULL}
    def __init__(self):
        self.notes = sqlite3.connect(":memory:")

    def step(self, node):
        NOTES.execute("select 1"), self.notes.execute("select 1")
        print("from Python"), os.write(1, b"from below\\n"), ctypes.CDLL(None).puts(b"from C")
        if (node.round, node.index) == (1, 0):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                assert pool.apply_async(half, [3]).get(60) == 1.5
        return STEP
"""

COUNTING = f"""{PULL}
    calls = 0

    def step(self, node):
        self.calls += 1
        assert self.calls == node.round
        return 0.5 / self.calls
"""

LEARNING = """
import numpy as np
import airmean

def toward(best):
    return lambda model, node: {"b": model["b"] - best, "w": [model["w"][0] - 1]}

rule = airmean.Learner(
    toward(np.array([0.5, -1.5])), {"w": [np.zeros((2, 2))], "b": np.zeros(2)}, bound=2,
    learning_rate=0.9,
)
other = airmean.Learner(
    toward(np.array([0.5, -1.0])), {"w": [np.zeros((2, 2))], "b": np.zeros(2)}, bound=2,
    learning_rate=0.9,
)
"""


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(dedent(text))
        return tmp_path / name

    write("links.csv", "tx,rx,gain_db\nhall,lab,-60\nlab,hall,-60\n")
    return write


def simulated(rule, **keys):
    keys = {"nodes": 3, "channel": "bench", "rounds": 8, "realizations": 1} | keys
    return airmean.simulate(airmean.load_experiment(rule=rule, **keys))


@pytest.mark.parametrize("command", [SIMULATE, RUN, SWEEP], ids=lambda command: command[0])
def test_a_rule_may_print_spawn_linger_and_hold_a_database(cli, write, command):
    write("my.lab/common.py", "STEP = 0.3\n")
    write("my.lab/rules/pull-2.py", AWKWARD)
    done = cli(*command, "--rule=my.lab/rules/pull-2.py:Pull")
    assert done.json and done.stdout.count("\n") == 1
    assert "from Python" in done.stderr and "from below" in done.stderr


@pytest.mark.parametrize("command", [SIMULATE, RUN], ids=lambda command: command[0])
def test_each_node_has_its_own_rule_and_is_told_if_that_changes(cli, write, command):
    write("pull.py", COUNTING)
    done = cli(*command, "--rule=pull.py:Pull")
    assert done.stderr.count("changes calls as it runs, and that cannot be replayed") == 1


@pytest.mark.parametrize(
    ("before", "body", "changed"),
    [
        ("import numpy\nrng = numpy.random.default_rng()", "rng.random()", "rng"),
        ("seen = []", "seen.append(1)", "seen"),
        ("", "Pull.late = node.round > 5", "late"),
        ("data = {}", "data.setdefault(node.index, [1.0])", None),
        ("", "self.data = getattr(self, 'data', None) or [1.0]", None),
    ],
)
def test_memory_outside_the_state_is_noticed_and_a_cache_is_not(write, before, body, changed):
    file = write("pull.py", f"{before}{PULL}\n    def step(self, node): {body}; return 0.3\n")
    told = [each for each in simulated(f"{file}:Pull").warnings if "replayed" in each]
    assert [f"changes {changed} " in each for each in told] == [True] * bool(changed)


@pytest.mark.parametrize(
    "body",
    [
        "def __init__(self): self.rounds = (number for number in range(1, 99))",
        "__slots__ = ['rounds']\n    def __init__(self): self.rounds = Count()",
    ],
)
def test_a_rule_that_is_hard_to_copy_still_counts_for_one_node_alone(write, body):
    count = "class Count:\n    def __init__(self): self.n = 0\n"
    count += "    def __next__(self): self.n += 1; return self.n\n"
    step = "def step(self, node): assert next(self.rounds) == node.round; return 0.3"
    file = write("pull.py", f"{count}{PULL}\n    {body}\n    {step}\n")
    assert any("changes" in each for each in simulated(f"{file}:Pull").warnings)


def test_a_neighbour_that_an_installed_module_hides_is_named_with_the_remedy(cli, write):
    write("own/statistics.py", "STEP = 0.3\n")
    text = f"import statistics{PULL}\n    def step(self, node): return statistics.STEP\n"
    write("own/pull.py", text)
    error = cli(*SIMULATE, "--rule=own/pull.py:Pull", status=1).stderr.splitlines()[-1]
    assert "rename that file, or write `from . import statistics`" in error
    mended = write("own/pull.py", text.replace("import statistics", "from . import statistics"))
    assert simulated(f"{mended}:Pull").best.curves.final_ce > 0


def test_two_rules_each_get_their_own_neighbour_of_one_name(write):
    for folder, step in ("still", 0), ("moving", 0.3):
        write(f"{folder}/own_steps.py", f"STEP = {step}\n")
        text = f"from own_steps import STEP{PULL}\n    def step(self, node): return STEP\n"
        curves = simulated(f"{write(f'{folder}/pull.py', text)}:Pull").best.curves
        assert (curves.final_ce == pytest.approx(curves.ce[0])) == (step == 0)


def test_a_learner_instance_runs_everywhere_and_no_other_closure_passes_for_it(cli, write):
    file = write("learn.py", LEARNING)
    found = cli(*RUN, "--rule=learn.py:rule", "--out=run").json["final_values"]
    assert np.array(found) == pytest.approx(np.tile([1, 1, 1, 1, 0.5, -1.5], (2, 1)), abs=0.02)
    assert airmean.replay(file.parent / "run", rule=f"{file}:rule").max_difference == 0
    assert "the run used" in cli("replay", "run", "--rule=learn.py:other", status=2).stderr
    assert cli(*SWEEP, "--rule=learn.py:rule").json


def test_a_range_that_disagrees_with_the_bound_is_refused(cli, write):
    write("learn.py", LEARNING)
    done = cli(*SIMULATE, "--rule=learn.py:rule", "--range", 15, 30, status=2)
    assert "leave the range out, or change the bound" in done.stderr


def test_a_nan_gradient_cites_the_users_function(cli, write):
    text = "import airmean\ndef slope(w, node):\n    return w * float('nan')\n"
    write("learn.py", f"{text}rule = airmean.Learner(slope, [0, 0])\n")
    error = cli(*SIMULATE, "--rule=learn.py:rule", status=1).stderr
    assert "learn.py, line 3" in error and "gradient from slope: it holds NaN" in error


@pytest.mark.parametrize(
    "model",
    [
        [np.zeros((4, 2)), np.zeros(2)],
        [np.zeros(2), np.zeros(2)],
        (np.zeros((1, 2)), 0.0),
        {"hidden": {"w": np.zeros((2, 3)), "b": np.zeros(3)}, "out": [np.zeros(3), np.zeros(())]},
    ],
)
def test_a_learner_hands_the_gradient_the_model_as_it_was_given(model):
    def less_one(part, like):
        if isinstance(like, dict):
            return {key: less_one(part[key], like[key]) for key in reversed(like)}
        if isinstance(like, list | tuple):
            assert type(part) is type(like)
            return [less_one(*each) for each in zip(part, like, strict=True)]
        assert part.shape == np.shape(like)
        return part - 1

    rule = airmean.Learner(lambda w, node: less_one(w, model), model, learning_rate=0.9, bound=2)
    found = simulated(rule, noise_dbm=-120).best.curves.final_values
    assert found == pytest.approx(1, abs=0.05)
    less_one(rule.unflatten(found[0]), model)


def test_a_gradient_may_treat_a_list_of_like_rows_as_one_array():
    rule = airmean.Learner(lambda w, node: w - 0.5, [np.zeros(2), np.zeros(2)], learning_rate=0.9)
    assert simulated(rule, noise_dbm=-120).best.curves.final_values == pytest.approx(0.5, abs=0.02)


def test_a_layer_of_the_wrong_shape_is_named():
    rule = airmean.Learner(lambda w, node: {"a": [w["a"][0].T]}, {"a": [np.zeros((4, 2))]})
    with pytest.raises(airmean.RuleError, match=r"part \['a'\]\[0\] has the shape \(2, 4\)"):
        simulated(rule)


class Vote(airmean.Rule):
    """Sends three pairs for one number, and needs its plan's table to do so."""

    def __init__(self, threshold=0.0):
        self.threshold = threshold

    def start(self, node):
        return {"x": node.value}

    def tune(self, network, channel, *, rounds, alpha_max):
        alpha, steps = np.full(network.size, alpha_max), np.zeros(rounds)
        gamma, tables = 1 / (network.gain @ alpha), {"pairs": np.ones((3, 1))}
        return airmean.Plan("tuned", network.nodes, alpha, gamma, steps, steps, tables=tables)

    def send(self, state, node):
        yes = node.range.to_values(node.value)[0] > self.threshold
        return node.tables["pairs"] * [yes, not yes]

    def update(self, state, heard, node):
        yes, no = np.moveaxis(heard.sum(axis=-2), -1, 0)
        return {"x": np.where(yes > no, 1.0, -1.0)[..., None]}

    def target(self, values):
        return 10 * (np.mean(values > self.threshold) > 0.5)


@pytest.mark.parametrize("channel", ["ideal", "bench"])
def test_a_vote_in_three_pairs_is_judged_against_its_own_answer(channel):
    keys = {
        "gains": np.full((4, 4), -60.0),
        "values": [4, 5, 6, 9],
        "range": (0, 10),
        "nodes": None,
    }
    results = simulated(Vote, set={"threshold": 3}, channel=channel, **keys)
    curves = results.best.curves
    assert curves.final_ce == 0 and curves.ce[0] == pytest.approx(np.sqrt((36 + 25 + 16 + 1) / 4))
    assert results.initial_ce == pytest.approx(curves.ce[0])


@pytest.mark.parametrize(
    ("rule", "complaint"),
    [(Vote, "it takes threshold"), (Vote(), "is for a class"), ("mean", "takes no arguments")],
)
def test_an_argument_that_a_rule_cannot_take_is_refused(rule, complaint):
    with pytest.raises(airmean.InputError, match=complaint):
        simulated(rule, set={"step": 1})
