"""The keys that let only a lab's own controller key its transmitters."""

from collections.abc import Sequence
from pathlib import Path

from airmean.protocol.curve import ANY_NAME, write_keys


def make_keys(folder: Path | str, nodes: Sequence[str] = ()) -> dict[str, Path]:
    """Make a controller's keys and a key for each named node, or add nodes to such a folder.

    With no names, it makes one key that any node may use, under the name ``*``.

    Returns:
        For each name, the one file that the node needs.
    """
    names = [nodes] if isinstance(nodes, str) else nodes
    return write_keys(Path(folder).expanduser(), names or [ANY_NAME])
