"""Finding a rule's code, telling it from other code, and handing it to another process."""

import re
from functools import partial

import msgspec
import numpy as np
import pytest

import airmean
from airmean.rules.identity import identify
from airmean.rules.loading import load_rule
from airmean.rules.serialized import pack

TEXT = "import airmean\n\nclass Own(airmean.Mean):\n    gain = 2\n"


def saved(folder, text=TEXT, name="own.py"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(text.encode())
    return f"{folder / name}:Own"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("import airmean\nclass Own(\n", r"own\.py, line 2: .*never closed"),
        ("import airmean\n\nimport absent_package\n", r"own\.py, line 3: .*ModuleNotFoundError"),
        ("class Own: pass\n", r"not a subclass of airmean\.Rule"),
        ("import airmean\nclass Own(airmean.Rule): pass\n", "has no method send, start, update"),
        (TEXT.replace("Own", "Other"), "has no Own; its rules are: Other"),
    ],
)
def test_a_file_that_holds_no_usable_rule_is_explained(tmp_path, text, complaint):
    with pytest.raises(airmean.InputError, match=complaint):
        load_rule(saved(tmp_path, text))


def test_the_digest_follows_the_code_and_the_settings_but_not_the_place_or_line_ends(tmp_path):
    here = load_rule(saved(tmp_path / "a"))
    on_windows = load_rule(saved(tmp_path / "b", TEXT.replace("\n", "\r\n"), "copy.py"))
    edited = load_rule(saved(tmp_path / "a", TEXT.replace("2", "3")))
    assert identify(here) == identify(on_windows) != identify(edited)
    on_windows.gain = 3
    assert identify(here) != identify(on_windows)
    assert re.fullmatch(r"Own \(digest [0-9a-f]{12}, .*\)", str(identify(here)))
    assert str(identify(airmean.Mean())) == "mean"


def test_a_packed_rule_needs_no_shared_disk(tmp_path, python):
    (tmp_path / "packed").write_bytes(msgspec.msgpack.encode(pack(load_rule(saved(tmp_path)))))
    (tmp_path / "own.py").unlink()
    program = (
        "import msgspec; from airmean.rules.serialized import SerializedRule, unpack; "
        "sent = open('packed', 'rb').read(); "
        "print(unpack(msgspec.msgpack.decode(sent, type=SerializedRule)).gain)"
    )
    assert python("-c", program, cwd=tmp_path) == "2\n"


def shifted(weights, node, by=0):
    return weights - by


def closure(by):
    return lambda weights, node: weights - by


@pytest.mark.parametrize(
    "make",
    [closure, lambda by: partial(shifted, by=by), lambda by: lambda w, node, by=by: w - by],
)
def test_what_is_bound_to_a_gradient_tells_learners_apart(make):
    def identity(by):
        return identify(airmean.Learner(make(by), np.zeros(2)))

    assert identity(1).matches(identity(1)) and identity(np.ones(2)).matches(identity(np.ones(2)))
    assert not identity(1).matches(identity(2), other_host=True)
    # Hosts may hold data of their own, but one run may not change its data.
    assert identity(np.ones(2)).matches(identity(np.zeros(2)), other_host=True)
    assert not identity(np.ones(2)).matches(identity(np.zeros(2)))


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [("x * STEP", "x + STEP", False), ("0.3", "0.4", False), ("a.csv", "b.csv", True)],
)
def test_a_host_whose_helper_differs_runs_another_rule(tmp_path, old, new, same):
    helper = "STEP = 0.3\nDATA = 'a.csv'\ndef step(x):\n    return DATA and x * STEP\n"
    rule = f"import own_helper\n{TEXT}    def send(self, x, node): return own_helper.step(x)\n"
    found = []
    for host, text in ("a", helper), ("b", helper.replace(old, new)):
        saved(tmp_path / host, text, "own_helper.py")
        found.append(identify(load_rule(saved(tmp_path / host, rule))))
    assert found[0].matches(found[1], other_host=True) == same
