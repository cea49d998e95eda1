"""The names and limits that a user chooses within. Free of NumPy, so ``--help`` can load it."""

from typing import Literal

Scheme = Literal["ac", "ac-pcss", "dpgd", "dpgd-pcss", "tuned"]
PcssMethod = Literal["direct", "alternating"]
ChannelKind = Literal["paper", "selective", "bench"]
Duplex = Literal["full", "half"]

PAPER_SCHEMES: tuple[Scheme, ...] = ("ac", "ac-pcss", "dpgd", "dpgd-pcss")

MAX_NODES = 2_000
MAX_ROUNDS = 10_000_000
MAX_REALIZATIONS = 100_000
