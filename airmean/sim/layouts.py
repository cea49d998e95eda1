"""Networks from the paper's model: nodes in a square, path loss and log-normal shadowing."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.choices import MAX_NODES
from airmean.core.network import Network
from airmean.core.units import Floats, from_db
from airmean.errors import InputError

AREA_PER_NODE_M2 = 300.0**2 / 9
MIN_SPACING_M = 20.0
REFERENCE_M = 10.0
REFERENCE_GAIN_DB = 3.0
LOSS_DB_PER_DECADE = 40.0
SHADOWING_DB = 7.0

# One seed serves a whole experiment, so each use of it takes a stream of its own.
_POSITION_STREAM, _SHADOWING_STREAM = 101, 102


def random_network(nodes: int = 9, *, seed: int = 0, side_m: float | None = None) -> Network:
    """Scatter nodes named "0", "1", ... over a square, at least 20 m apart.

    Args:
        nodes: How many.
        seed: Seed of the positions and of the shadowing.
        side_m: The square's side. By default the density is the paper's, 9 nodes in 300 m.

    Returns:
        Their gains, from the model of ``network_from_positions``, and their positions.

    Example:
        >>> network = airmean.random_network(4, seed=1)
        >>> network.nodes, network.gain.shape
        (('0', '1', '2', '3'), (4, 4))
    """
    _require_size(nodes)
    if side_m is None:
        side_m = float(np.sqrt(nodes * AREA_PER_NODE_M2))
    # Placing nodes one by one jams at about 0.7 to a square of the spacing.
    smallest_m = MIN_SPACING_M * np.sqrt(2 * nodes)
    if not smallest_m <= side_m < np.inf:
        raise InputError(
            f"side_m is {side_m:g}; {nodes} nodes that are {MIN_SPACING_M:g} m apart "
            f"need a side of at least {np.ceil(smallest_m):g} m"
        )
    rng = np.random.default_rng([seed, _POSITION_STREAM])
    positions_m = np.empty((nodes, 2))
    placed = 0
    while placed < nodes:
        positions_m[placed] = rng.uniform(0, side_m, size=2)
        distance_m = np.linalg.norm(positions_m[:placed] - positions_m[placed], axis=1)
        if (distance_m >= MIN_SPACING_M).all():
            placed += 1
    return network_from_positions([str(node) for node in range(nodes)], positions_m, seed=seed)


def network_from_positions(
    nodes: Sequence[str], positions_m: ArrayLike, *, seed: int = 0
) -> Network:
    """Give each pair the gain 3 - 40 log10(d / 10 m) + N(0, 7²) dB, the same both ways.

    Args:
        nodes: The names.
        positions_m: (nodes, 2) x and y, or (nodes, 3) with heights.
        seed: Seed of the shadowing.

    Returns:
        Their linear gains, and their positions.

    Example:
        >>> network = airmean.network_from_positions(["a", "b"], [(0, 0), (100, 0)])
        >>> bool(network.gain[0, 1] == network.gain[1, 0] > 0)
        True
    """
    _require_size(len(nodes))
    points_m: Floats = np.array(positions_m, dtype=float)
    if points_m.shape not in ((len(nodes), 2), (len(nodes), 3)) or not np.isfinite(points_m).all():
        raise InputError(f"give a finite x and y in metres for each of the {len(nodes)} nodes")
    first, second = np.tril_indices(len(nodes), -1)
    distance_m = np.hypot.reduce(points_m[first] - points_m[second], axis=1)
    if distance_m.min() < 1e-3:
        pair = distance_m.argmin()
        raise InputError(
            f"nodes {nodes[second[pair]]} and {nodes[first[pair]]} are at the same position, "
            "where path loss has no meaning; move one of them"
        )
    shadowing_db = np.random.default_rng([seed, _SHADOWING_STREAM]).normal(
        0, SHADOWING_DB, size=len(distance_m)
    )
    loss_db = LOSS_DB_PER_DECADE * np.log10(distance_m / REFERENCE_M)
    gain = np.zeros((len(nodes), len(nodes)))
    gain[first, second] = gain[second, first] = from_db(REFERENCE_GAIN_DB - loss_db + shadowing_db)
    return Network(tuple(nodes), gain, points_m[:, :2])


def _require_size(nodes: int) -> None:
    # Checked before any work: the tables grow with the square of the size.
    if not 2 <= nodes <= MAX_NODES:
        raise InputError(f"a layout needs 2 to {MAX_NODES:,} nodes, not {nodes:,}")
