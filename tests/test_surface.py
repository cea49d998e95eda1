"""What a release offered stays on offer: every name, argument, flag, key and JSON key."""

import inspect
import json
from pathlib import Path

import pytest
from typer.main import get_command
from typer.testing import CliRunner

import airmean
from airmean.cli.app import app
from airmean.experiment.schema import all_keys

PACKAGE = Path(airmean.__file__).parent
RELEASED = json.loads((Path(__file__).parent / "files/released/2/surface.json").read_text())
FLAGS = {
    name: {flag for parameter in command.params for flag in parameter.opts}
    for name, command in get_command(app).commands.items()
}


def broken_calls(released, function):
    """Name the parameters through which a call that worked would now fail, or mean another."""
    now = inspect.signature(function).parameters
    positional = [each.name for each in now.values() if each.kind <= each.POSITIONAL_OR_KEYWORD]
    broken = []
    for place, (name, kind, optional) in enumerate(released):
        if name not in now or (optional and now[name].default is inspect.Parameter.empty):
            kept = False
        elif kind == "KEYWORD_ONLY":
            kept = now[name].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        else:
            in_place = kind.startswith("VAR") or positional[place : place + 1] == [name]
            kept = now[name].kind.name == kind and in_place
        if not kept:
            broken.append(name)
    return broken + [
        name
        for name, each in now.items()
        if name not in [old[0] for old in released]
        and each.default is each.empty
        and not each.kind.name.startswith("VAR")
    ]


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, c=2, *, d=3, **more: None, []),
        (lambda a, c=2, b=1: None, ["b"]),
        (lambda a, b: None, ["b"]),
        (lambda a, *, b=1: None, ["b"]),
        (lambda x, b=1: None, ["a", "x"]),
    ],
)
def test_a_broken_call_is_noticed(function, broken):
    released = [["a", "POSITIONAL_OR_KEYWORD", False], ["b", "POSITIONAL_OR_KEYWORD", True]]
    assert broken_calls(released, function) == broken


@pytest.mark.parametrize("name", RELEASED["python"])
def test_a_released_name_keeps_its_arguments_and_attributes(name):
    released, thing = RELEASED["python"][name], getattr(airmean, name)
    assert name in airmean.__all__
    if released["parameters"]:
        assert broken_calls(released["parameters"], thing) == []
    offered = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}
    assert set(released.get("attributes", ())) <= offered


def test_released_flags_and_keys_stay():
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= FLAGS[command], command
    assert set(RELEASED["experiment"]["keys"]) <= set(all_keys())


def commands_with(flag):
    return {command for command, flags in FLAGS.items() if flag in flags}


@pytest.mark.parametrize(
    ("flag", "commands"),
    [
        ("--rule", {"simulate", "sweep", "run", "node", "replay"}),
        *((flag, commands_with("--gains")) for flag in ("--trace", "--trace-start-s", "--room")),
        *((flag, {"run", "simulate", "sweep"}) for flag in ("--weights", "--tones")),
        *((flag, {"virtual-plutos"}) for flag in ("--model", "--port")),
        ("--vector", commands_with("--values")),
        ("--node-column", commands_with("--column")),
    ],
)
def test_a_flag_is_wherever_it_has_a_use(flag, commands):
    assert commands and commands <= commands_with(flag)


def keys_of(printed):
    schemes = printed.get("schemes", {}).values()
    return {*printed, *(f"schemes.*.{key}" for scheme in schemes for key in scheme)}


def test_released_json_keys_stay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = "--nodes 2 --rounds 20 --scheme dpgd"
    lines = {
        "simulate": small,
        "design": small,
        "keys": "keys",
        "sweep": f"{small} --vary seed=0",
        "sound": "--loopback --nodes 2",
        "run": f"--loopback {small} --out run",
        "replay": "run",
    }
    for command, released in RELEASED["json"].items():
        done = CliRunner().invoke(app, f"{command} {lines[command]} --json", catch_exceptions=False)
        assert done.exit_code == 0, done.output
        printed = json.loads(done.stdout)
        assert set(released) <= keys_of(printed), command
        if command in ("design", "simulate", "run", "sweep"):
            assert isinstance(printed["warnings"], list), command
