"""CURVE keys, and the folder that holds them.

``controller.key`` and ``allowed.toml`` stay with the controller. A node needs one file: its own
``node-NAME.key``, or the ``node.key`` that any node may use.
"""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, TypeVar
from urllib.parse import quote

import msgspec
import zmq

from airmean.errors import InputError, name_list
from airmean.files.folder import write_text

FORMAT_VERSION = 1
ANY_NAME = "*"
CONTROLLER_FILE = "controller.key"
ALLOWED_FILE = "allowed.toml"

_LONGEST_FILE_NAME = 255
_ALLOWED_HEADING = """\
# The nodes that may join, each with its public key. The key of "*" may join under any name.
# Delete a line to shut that key out from the next run on.

"""

_Key = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}\Z")]


class _Versioned(msgspec.Struct, frozen=True, kw_only=True):
    version: int = FORMAT_VERSION


class KeyPair(_Versioned, frozen=True):
    """A public key and its secret, in Z85."""

    public: _Key
    secret: _Key

    def __repr__(self) -> str:
        return f"{type(self).__name__}(public={self.public!r})"


class NodeKeys(KeyPair, frozen=True):
    """A node's own pair, and the public key of the only controller that it obeys."""

    controller: _Key


class _Allowed(_Versioned, frozen=True):
    nodes: dict[str, _Key]


_File = TypeVar("_File", bound=_Versioned)
_Pair = TypeVar("_Pair", bound=KeyPair)


@dataclass(frozen=True)
class ControllerKeys:
    """The controller's own pair, and the public key of each node that may join."""

    pair: KeyPair
    allowed: dict[str, str]

    def permits(self, name: str, public: str) -> bool:
        """Say whether this key may join under this name. A name with its own key takes no other."""
        return public == self.allowed.get(name, self.allowed.get(ANY_NAME))

    def admit(self, name: str) -> NodeKeys:
        """Make keys for a node, and allow them."""
        pair = _new_pair()
        self.allowed[name] = pair.public
        return NodeKeys(pair.public, pair.secret, controller=self.pair.public)


def new_controller_keys() -> ControllerKeys:
    """Make a controller's keys, with no node allowed yet."""
    return ControllerKeys(_new_pair(), {})


def write_keys(folder: Path, nodes: Sequence[str]) -> dict[str, Path]:
    """Make keys for these nodes, and the controller's if it has none: all of them, or none.

    No key is ever replaced.
    """
    files = {name: _new_node_file(folder, name) for name in nodes}
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the keys")
    if taken := [path.name for path in files.values() if path.exists()]:
        raise InputError(
            f"{folder} already holds {name_list(taken)}, and a key is never replaced; "
            "choose another folder, or add a node with --node NAME"
        )
    pairs: dict[Path, KeyPair] = {}
    if (folder / CONTROLLER_FILE).exists():
        keys = load_controller_keys(folder)
    else:
        keys = new_controller_keys()
        pairs[folder / CONTROLLER_FILE] = keys.pair
    pairs |= {path: keys.admit(name) for name, path in files.items()}
    listing = _ALLOWED_HEADING + msgspec.toml.encode(_Allowed(keys.allowed)).decode()
    try:
        with ExitStack() as undo:
            if not folder.exists():
                folder.mkdir(mode=0o700, parents=True)
                undo.callback(folder.rmdir)
            for path, pair in pairs.items():
                _write_secret(path, pair, undo)
            write_text(folder / ALLOWED_FILE, listing)
            undo.pop_all()
    except OSError as error:
        # On macOS and Windows, names that differ only in case are one file.
        raise InputError(
            f"cannot write {error.filename or folder}: {error.strerror}. No key was made; "
            "choose another folder or name"
        ) from error
    return files


def load_controller_keys(folder: Path) -> ControllerKeys:
    """Read what ``run --keys`` needs."""
    pair = _checked(folder / CONTROLLER_FILE, KeyPair)
    return ControllerKeys(pair, _read(folder / ALLOWED_FILE, _Allowed).nodes)


def load_node_keys(path: Path, name: str) -> NodeKeys:
    """Read a node's key file, given as itself or by the folder that it is in."""
    if path.is_file():
        return _checked(path, NodeKeys)
    own, shared = _node_file(path, name), _node_file(path, ANY_NAME)
    found = own if os.path.exists(own) else shared  # noqa: PTH110 (Path's raises on a long name)
    if not found.exists():
        raise InputError(
            f"{path} holds neither {own.name} nor {shared.name}; "
            "copy one from the folder that `airmean keys` made"
        )
    return _checked(found, NodeKeys)


def _new_pair() -> KeyPair:
    public, secret = zmq.curve_keypair()
    return KeyPair(public.decode(), secret.decode())


def _node_file(folder: Path, name: str) -> Path:
    return folder / ("node.key" if name == ANY_NAME else f"node-{quote(name, safe='')}.key")


def _new_node_file(folder: Path, name: str) -> Path:
    if not name.strip() or name.encode(errors="replace").decode() != name:
        raise InputError(f"--node is {name!r:.80}; give the name that the node has in the run")
    path = _node_file(folder, name)
    if len(path.name) > _LONGEST_FILE_NAME:
        raise InputError(
            f"--node {name:.40}... needs a file name of {len(path.name)} characters, and "
            f"{_LONGEST_FILE_NAME} is the most; give the node a shorter name"
        )
    return path


def _write_secret(path: Path, pair: KeyPair, undo: ExitStack) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    undo.callback(path.unlink)
    with os.fdopen(descriptor, "wb") as file:
        file.write(msgspec.toml.encode(pair))


def _read(path: Path, kind: type[_File]) -> _File:
    remedy = "make keys with `airmean keys DIR`"
    try:
        text = path.read_bytes()
        version = msgspec.toml.decode(text, type=_Versioned).version
        content = msgspec.toml.decode(text, type=kind) if version <= FORMAT_VERSION else None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; {remedy}") from error
    except (msgspec.MsgspecError, ValueError) as error:
        raise InputError(f"{path} is not a key file for this use ({error}); {remedy}") from error
    if content is None:
        raise InputError(f"{path} has format version {version}, which needs a newer airmean")
    return content


def _checked(path: Path, kind: type[_Pair]) -> _Pair:
    pair = _read(path, kind)
    try:
        if isinstance(pair, NodeKeys):
            zmq.curve_public(pair.controller.encode())  # Only to have ZeroMQ check the spelling.
        intact = zmq.curve_public(pair.secret.encode()).decode() == pair.public
    except zmq.ZMQError:
        intact = False
    if not intact:
        raise InputError(f"{path}: its keys are damaged, or do not belong together; copy it again")
    return pair
