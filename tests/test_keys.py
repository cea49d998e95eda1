"""Every key that a user gives takes effect, is refused, or is named in a warning."""

import tomllib
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import inspect as schema

import airmean
from airmean.experiment.effects import idle_keys
from airmean.experiment.keys import READER_KEYS
from airmean.experiment.schema import all_keys, sections
from airmean.files.starter import _EXAMPLES
from airmean.scenario.bench import make_air
from airmean.scenario.simulation import load_scenario
from airmean.sdr import levels

GAINS = {(a, b): -60.0 - 3 * a - b for a in range(3) for b in range(3) if a != b}
KEYS = {name: key for name, key in all_keys().items() if not key.is_table}
OF_AIR = [name for name in KEYS if name.startswith("air.")]
OF_BENCH = [name for name in KEYS if name.startswith("bench.")]
OF_OTHER_COMMANDS = {
    name
    for name in KEYS
    if sections()[name].title in ("Radios and hosts", "Sweeps")
    or name.startswith("signal.")
    or name == "target_ce"
}
OF_FILES = {*READER_KEYS, *(name for name, key in KEYS.items() if key.is_path)}
OF_SIMULATIONS = sorted(KEYS.keys() - {*OF_AIR, *OF_BENCH, *OF_OTHER_COMMANDS, *OF_FILES})

OTHER = {
    "rule": "track",
    "channel": "ideal",
    "range": [-9, 9],
    "alpha_max": 0.01,
    "weights": "live",
    "scheme": "dpgd",
    "rounds": 9,
    "nodes": 4,
    "air.oip3_dbm": 10,
    "air.movement_db": 4,
    "air.burst_share": 0.9,
    "air.lna_step_db": 3,
    "air.jump_ppm": 5,
    "air.image_settle_s": 0.001,
    "air.junk_samples": 600,
}
SETTINGS = [
    {"scheme": "dpgd-pcss"},
    {"scheme": "tuned", "channel": "selective"},
    {"scheme": "dpgd-pcss", "room": "people"},
    {"scheme": "dpgd-pcss", "tones": "shared"},
]


def other_value(name):
    """Give a value that the key may hold, and that is not its default."""
    key = KEYS[name]
    if name in OTHER:
        return OTHER[name]
    if name in _EXAMPLES:
        return tomllib.loads(f"value = {_EXAMPLES[name]}")["value"]
    if isinstance(key.kind, schema.LiteralType):
        return next(each for each in key.kind.values if each != key.default)
    if isinstance(key.default, bool):
        return not key.default
    return 2 * key.default + 1 if isinstance(key.default, int) else 0.7 * key.default or 0.3


@cache
def simulated(setting, name=None):
    keys = {"gains": GAINS, "rounds": 6, "realizations": 2} | SETTINGS[setting]
    if name == "nodes":
        del keys["gains"]
    changed = {name: other_value(name)} if name else {}
    return airmean.simulate(airmean.load_experiment(**keys | changed))


@pytest.mark.parametrize("name", OF_SIMULATIONS)
@pytest.mark.parametrize(
    "setting", [0, *(pytest.param(at, marks=pytest.mark.slow) for at in range(1, len(SETTINGS)))]
)
def test_a_key_changes_a_simulation_or_the_user_hears_why_not(setting, name):
    try:
        found = simulated(setting, name)
    except airmean.InputError as error:
        assert name.replace("_", "-") in str(error).replace("_", "-") or name == "set"
        return
    before = simulated(setting)
    is_new = getattr(found.experiment, name) != getattr(before.experiment, name)
    took_effect = found.best.curves.final_ce != before.best.curves.final_ce
    named = any(f"--{name.replace('_', '-')}" in warning for warning in found.warnings)
    holds_anyway = name == "duplex" and found.on_bench  # A bench is always half duplex.
    assert took_effect or named or holds_anyway or not is_new


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    names=st.lists(st.sampled_from(OF_BENCH), min_size=1, max_size=3, unique=True),
    at_default=st.booleans(),
    keys=st.sampled_from([{}, {"room": "crowded"}, {"tones": "shared"}, {"bins": 64}]),
)
def test_a_bench_key_is_what_the_channel_has_even_at_its_default(names, at_default, keys):
    names = [name for name in names if name not in ("bench.sounded", "bench.waveform")]
    asked = {name: KEYS[name].default if at_default else other_value(name) for name in names}
    experiment = airmean.load_experiment(gains=GAINS, rounds=6, channel="bench", **keys, **asked)
    bench = load_scenario(experiment).channel.bench
    assert {name: getattr(bench, name.removeprefix("bench.")) for name in names} == asked


def captures(experiment):
    """Give what two radios hear of a tone, just after the start and some minutes later."""
    network = airmean.read_gains(GAINS)
    tone = 0.7 * np.exp(2j * np.pi * 600 * np.arange(4096) / 4096)
    heard = []
    for elapsed_s, gain_db in (0.5, 30), (900, 55):
        air = make_air(experiment, network, network.nodes, elapsed_s=elapsed_s)
        air.radios[0].tuning.tx_lo_on, air.radios[0].tuning.tx_gain_db = True, -10
        for listener in 1, 0, 1:
            air.radios[0].play(levels.to_dac(tone))
            air.radios[listener].tuning.rx_gain_db = gain_db
            heard.append(air.receive(listener, 4096).tobytes())
    return heard


@pytest.mark.parametrize("name", OF_AIR)
@pytest.mark.parametrize(
    "keys", [{"room": "still"}, {"room": "crowded", "air.burst_share": 0.8, "air.fading_db": 1}]
)
def test_a_key_of_the_air_changes_what_a_radio_hears_or_is_named(name, keys):
    before = airmean.load_experiment(**keys)
    after = airmean.load_experiment(**keys | {name: other_value(name)})
    assert captures(before) != captures(after) or any(name in each for each in idle_keys(after))


def test_a_flaw_beside_an_ideal_air_is_named(cli, tmp_path):
    (tmp_path / "lab.toml").write_text("[air]\nideal = true\noip3_dbm = 10\n")
    done = cli("run", "lab.toml", "--loopback", "--nodes", 2, "--rounds", 2, "--json")
    assert any("air.oip3_dbm has no effect" in each for each in done.json["warnings"])
