"""Finding a rule's code, telling it from other code, and handing it to another process."""

import re

import msgspec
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
