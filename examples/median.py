"""Agree on the median, which one broken sensor cannot drag away.

airmean simulate --rule examples/median.py:Median --channel bench --rounds 1000
"""

import numpy as np

import airmean


class Median(airmean.Rule):
    """Move toward the neighbours, and take a step of fixed length toward the own value.

    Those steps cancel where as many values lie above the nodes as below.
    """

    def start(self, node):
        """Begin at the node's own value."""
        return {"x": node.value}

    def send(self, state, node):
        """Send the estimate in the paper's code."""
        return airmean.encode(state["x"])

    def update(self, state, heard, node):
        """Shrink the steps to nothing over the run, so that the nodes end together."""
        x = state["x"]
        step = 0.05 * (1 - node.round / node.rounds) ** 3
        x = x + 0.5 * airmean.combine(heard, x) + step * np.sign(node.value - x)
        return {"x": x.clip(-1, 1)}

    def target(self, values):
        """Give the right answer, which reports judge the nodes against."""
        return np.median(values, axis=0)
