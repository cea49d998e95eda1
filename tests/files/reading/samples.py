"""One small bench, as the clean files that every other form must agree with."""

import numpy as np
import pytest

NODES = ("a", "b", "c")
NUMBERED = ("0", "1", "2")
LINKS = [
    ("a", "b", -60.5),
    ("b", "a", -61.25),
    ("b", "c", -65.0),
    ("c", "b", -64.75),
    ("a", "c", -72.5),
    ("c", "a", -73.0),
]
GAIN_DB = np.array([[-np.inf, -61.25, -73], [-60.5, -np.inf, -64.75], [-72.5, -65, -np.inf]])

GAINS_CSV = "tx,rx,gain_db\n" + "".join(f"{tx},{rx},{level}\n" for tx, rx, level in LINKS)
VALUES = {"a": 20.5, "b": -3.25, "c": 27.0}
VALUES_CSV = "node,value\n" + "".join(f"{name},{value}\n" for name, value in VALUES.items())
POSITIONS_CSV = "node,x,y\na,0,0\nb,30.5,-4\nc,12,41.25\n"


def assert_clean(network, nodes=NODES):
    assert network.nodes == nodes
    assert network.gain_db == pytest.approx(GAIN_DB, abs=1e-9)
