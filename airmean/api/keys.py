"""The keys that let only a lab's own controller key its transmitters."""

from collections.abc import Sequence
from pathlib import Path

from airmean.protocol.curve import ANY_NAME, write_keys


def make_keys(folder: Path | str, nodes: Sequence[str] = ()) -> dict[str, Path]:
    """Make a controller's keys and a key for each named node, or add nodes to such a folder.

    Args:
        folder: Where to keep them. Give it to the controller as ``keys``.
        nodes: The nodes' names. With none, one key serves any node, under the name ``*``.

    Returns:
        For each name, the one file that the node needs.

    Example:
        >>> airmean.make_keys("keys", ["a", "b"])["a"].name
        'node-a.key'
    """
    names = [nodes] if isinstance(nodes, str) else nodes
    return write_keys(Path(folder).expanduser(), names or [ANY_NAME])
