import itertools
import re

import numpy as np
import pytest

from airmean import BenchModel, Experiment, InputError, init, load_experiment, save_experiment
from airmean.experiment.effects import given_bench
from airmean.experiment.schema import all_keys
from airmean.files.experiment_file import change, from_builtins, to_builtins
from airmean.rules.loading import load_rule

TEXT = 'gains = "data/links.csv"\nrounds = 500\n\n[air]\nfading_db = 0.5\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_are_relative_to_the_file_and_flags_override_it(save, encoding):
    path = save(TEXT.replace("\n", "\r\n").encode(encoding), "lab.toml")
    experiment = load_experiment(path, rounds=7)
    assert experiment.gains == path.parent / "data/links.csv"
    assert (experiment.rounds, experiment.air.fading_db) == (7, 0.5)
    assert load_experiment(path, nodes=4).gains is None


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("rounds", "round", "line 2: unknown key 'round'; did you mean 'rounds'"),
        ("fading_db", "seed", r"line 5: .* did you mean 'seed', above the first \[table\]"),
        ("500", "0", "line 2: rounds is 0; give a whole number from 1 to 10,000,000"),
        ("0.5", "0,5", "line 5: .* write a number with a decimal point"),
        ('"data/links.csv"', "“links.csv”", "line 1: .* use straight quotes"),
        ("data/links", "data\\new", "line 1: .* write a path with /"),
        ("rounds = 500", "nodes = 5", "line 2: gains and nodes are both given"),
        ("rounds = 500", "range = [3, 1]", "line 2: range is 3 to 1"),
        ("rounds = 500", "format_version = 3", "newer than this airmean"),
    ],
)
def test_a_slip_is_named_with_its_line_and_remedy(save, old, new, complaint):
    with pytest.raises(InputError, match=complaint):
        load_experiment(save(TEXT.replace(old, new), "lab.toml"))


def test_a_saved_experiment_loads_unchanged_after_its_folder_moves(tmp_path):
    def experiment(folder):
        keys = {"range": (0.1, 30), "radio": {"a.1": "usb:1.4.5"}, "air": {"ideal": True}}
        return load_experiment(values=folder / "values.csv", **keys)

    (tmp_path / "old").mkdir()
    save_experiment(experiment(tmp_path / "old"), tmp_path / "old/lab.toml")
    moved = (tmp_path / "old").rename(tmp_path / "new")
    assert load_experiment(moved / "lab.toml") == experiment(moved)


def test_the_starter_file_sets_nothing_and_each_of_its_lines_can_be_switched_on(tmp_path):
    path = init(tmp_path)
    assert load_experiment(path) == Experiment()
    with pytest.raises(InputError, match="exists already"):
        init(path)
    text = path.read_text()
    entries = list(re.finditer(r"^# (\w+ = .*)$", text, re.MULTILINE))
    assert len(entries) == sum(not key.is_table for key in all_keys().values())
    for entry in entries:
        path.write_text(text[: entry.start()] + entry[1] + text[entry.end() :])
        load_experiment(path)


def test_vary_takes_any_iterable():
    vary = {"seed": range(2), "nodes": np.arange(3, 5), "rounds": (10**k for k in (1, 2))}
    listed = load_experiment(vary=vary | {"scheme": "ac"}).vary
    assert listed == {"seed": [0, 1], "nodes": [3, 4], "rounds": [10, 100], "scheme": ["ac"]}
    with pytest.raises(InputError, match="seed has over 100,000 values"):
        load_experiment(vary={"seed": itertools.count()})


@pytest.mark.parametrize("key", ['rule = "{}"', 'vary = {{ rule = ["{}"] }}'])
def test_a_rule_that_a_file_names_is_never_loaded(tmp_path, key):
    mark, name = tmp_path / "ran", f"{(tmp_path / 'mine.py').as_posix()}:Mine"
    (tmp_path / "mine.py").write_text(
        f"import airmean\nopen({str(mark)!r}, 'w').close()\nclass Mine(airmean.Mean): pass\n"
    )
    (tmp_path / "lab.toml").write_text(key.format(name))

    def load(experiment):
        return load_rule(experiment.vary.get("rule", [experiment.rule])[0])

    with pytest.raises(InputError, match=r"give --rule .*mine\.py:Mine"):
        load(change(load_experiment(tmp_path / "lab.toml", seed=1), rounds=5))
    assert not mark.exists()
    load(change(load_experiment(vary={"rule": name}), rounds=5))
    assert mark.exists()


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"duplex": "full", "room": "people"}, "cannot listen while they send"),
        ({"bins": 200, "tones": "spread"}, "give --tones shared"),
        ({"pilots": 2, "tones": "shared"}, "--weights live"),
        ({"fit_steps": True, "zeta_scale": 0.1}, "--fit-steps chooses --zeta-scale"),
        ({"series_speed": 2}, "no --series"),
        ({"forever": True, "repeats": 2}, "never ends"),
        ({"loopback": True, "driver": "mine.py:Mine"}, "--radio NAME=URI"),
    ],
)
def test_keys_that_contradict_each_other_are_refused(keys, complaint):
    with pytest.raises(InputError, match=complaint):
        load_experiment(**keys)


def test_full_duplex_on_a_trace_is_refused_and_never_saved(cli, tmp_path):
    (tmp_path / "trace.csv").write_text("time_s,tx,rx,gain_db\n0,a,b,-60\n9,b,a,-60\n")
    flags = "simulate", "--trace", "trace.csv", "--rounds", 5, "--realizations", 2, "--scheme", "ac"
    assert "leave --duplex out" in cli(*flags, "--duplex", "full", status=2).stderr
    cli(*flags, "--out", "dry")
    assert "duplex" not in (tmp_path / "dry/experiment.toml").read_text()


def test_a_flag_drops_the_files_keys_that_it_leaves_without_a_use(save):
    path = save('bins = 200\nweights = "live"\npilots = 2\n', "lab.toml")
    assert load_experiment(path).tones == "shared"
    spread = load_experiment(path, tones="spread")
    assert (spread.bins, spread.pilots, spread.weights) == (1, 8, "live")


def test_a_bench_key_at_its_default_stays_given_through_a_file_and_a_record(tmp_path):
    asked = {"jitter": BenchModel().jitter, "movement_db": 1.0}
    experiment = load_experiment(channel="bench", bench=asked)
    save_experiment(experiment, tmp_path / "lab.toml")
    for again in load_experiment(tmp_path / "lab.toml"), from_builtins(to_builtins(experiment)):
        assert given_bench(again) == asked
    assert given_bench(change(experiment, bench=BenchModel())) == {}


def test_a_rule_that_was_named_beside_a_series_stays_named(tmp_path):
    assert load_experiment(series="log.csv").rule == "track"
    save_experiment(load_experiment(series="log.csv", rule="mean"), tmp_path / "lab.toml")
    assert load_experiment(tmp_path / "lab.toml").rule == "mean"
