"""The names and limits that a user chooses within. Free of NumPy, so ``--help`` can load it."""

from typing import Literal

Scheme = Literal["ac", "ac-pcss", "dpgd", "dpgd-pcss", "tuned"]
PcssMethod = Literal["direct", "alternating"]
Duplex = Literal["full", "half"]
RoomKind = Literal["still", "people", "crowded"]
Weights = Literal["live", "sounded"]
Tones = Literal["spread", "shared"]

PAPER_SCHEMES: tuple[Scheme, ...] = ("ac", "ac-pcss", "dpgd", "dpgd-pcss")

CHANGE_RATE = 0.005
"""How far a reading is taken to move in a second, as a share of the range, unless one is given."""

MAX_NODES = 2_000
MAX_ROUNDS = 10_000_000
MAX_REALIZATIONS = 100_000
MAX_SIZE = 8_192
"""The numbers in one node's value. Radios may carry fewer."""

MAX_STATE = 100_000
"""The numbers in all that one node's rule remembers."""
