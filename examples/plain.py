"""The paper's rule as a user would write it: a start for one of your own.

airmean simulate --rule examples/plain.py:Plain --rounds 1000
"""

import numpy as np

import airmean


class Plain(airmean.Rule):
    """Gives what the built-in rule ``mean`` gives."""

    finds_mean = True  # So that its results are judged against the mean.

    def start(self, node):
        """Begin at the node's own value."""
        return {"x": node.value}

    def send(self, state, node):
        """Send the estimate in the paper's code."""
        return airmean.encode(state["x"])

    def update(self, state, heard, node):
        """Move toward the neighbours, and a little back toward the own value."""
        x = state["x"]
        pull = node.eta * (x - node.value)
        return {"x": np.clip(x + node.zeta * airmean.combine(heard, x) - pull, -1, 1)}
