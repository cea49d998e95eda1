import os
import shutil
from pathlib import Path

import pytest

from airmean import InputError, make_keys
from airmean.protocol.curve import load_controller_keys, load_node_keys


def test_plain_keys_admit_any_name_and_are_private(tmp_path):
    make_keys(folder := tmp_path / "keys")
    controller, node = load_controller_keys(folder), load_node_keys(folder, "whoever")
    assert controller.permits("whoever", node.public)
    assert node.controller == controller.pair.public
    assert {path.stat().st_mode & 0o077 for path in (folder, *folder.glob("*.key"))} == {0}
    assert node.secret not in repr(node)
    assert controller.pair.secret not in (folder / "node.key").read_text()


def test_a_name_with_its_own_key_takes_no_other(tmp_path):
    make_keys(tmp_path)
    before = load_controller_keys(tmp_path).pair
    files = make_keys(tmp_path, ["a", "../b 北"])
    controller = load_controller_keys(tmp_path)
    own, shared = load_node_keys(files["a"], "a"), load_node_keys(tmp_path, "c")
    assert controller.pair == before
    assert {path.parent for path in files.values()} == {tmp_path}
    assert controller.permits("a", own.public) and controller.permits("c", shared.public)
    assert not controller.permits("a", shared.public)
    assert not controller.permits("../b 北", own.public) and not controller.permits("c", own.public)


def test_a_key_is_never_replaced(tmp_path):
    before = make_keys(tmp_path)["*"].read_bytes()
    with pytest.raises(InputError, match="never replaced"):
        make_keys(tmp_path)
    assert (tmp_path / "node.key").read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda text, keys: text.replace("version = 1", "version = 2"), "newer"),
        (lambda text, keys: text.replace(keys.public, keys.controller), "do not belong"),
        (lambda text, keys: text.replace(keys.controller, "#" * 40), "copy it again"),
        (lambda text, keys: text[:50], "not a key file"),
    ],
)
def test_a_damaged_key_file_is_explained(tmp_path, damage, complaint):
    path = make_keys(tmp_path)["*"]
    path.write_text(damage(path.read_text(), load_node_keys(path, "a")))
    with pytest.raises(InputError, match=complaint):
        load_node_keys(tmp_path, "a")


def test_a_missing_key_is_named(tmp_path):
    with pytest.raises(InputError, match=r"node-a\.key"):
        load_node_keys(tmp_path, "a")
    with pytest.raises(InputError, match=r"controller\.key.*airmean keys"):
        load_controller_keys(tmp_path)


@pytest.mark.parametrize("name", ["", " ", "温" * 30, "x" * 247, "caf\udce9"])
def test_a_bad_name_is_refused_before_anything_is_written(tmp_path, name):
    with pytest.raises(InputError, match="--node"):
        make_keys(tmp_path / "keys", ["a", name])
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("earlier", [[], ["first"]])
def test_keys_are_made_all_or_not_at_all(tmp_path, monkeypatch, earlier):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    if earlier:
        make_keys(tmp_path / "keys", earlier)
    before, create = contents(), os.open
    # As on a disk that ignores case.
    monkeypatch.setattr(
        os, "open", lambda path, *rest: create(str(path).replace("-A.", "-a."), *rest)
    )
    with pytest.raises(InputError, match="No key was made"):
        make_keys(tmp_path / "keys", ["a", "A"])
    assert contents() == before


def test_the_released_keys_open_and_take_another_node(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "files/released/1/keys", tmp_path / "keys")
    make_keys(folder, ["c"])
    controller = load_controller_keys(folder)
    for name in "abc":
        own = load_node_keys(folder, name)
        assert controller.permits(name, own.public) and own.controller == controller.pair.public
