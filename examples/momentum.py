"""The paper's rule with a memory of its own.

airmean run sdr/virtual.toml --loopback --rule examples/momentum.py:Momentum
"""

import numpy as np

import airmean


class Momentum(airmean.Rule):
    """Step along a running average of what was heard, which smooths out the turns of the halves."""

    finds_mean = True

    def __init__(self, memory=0.5):
        self.memory = memory

    def start(self, node):
        """Begin at rest. Whatever the node must remember goes in the state."""
        return {"x": node.value, "velocity": np.zeros_like(node.value)}

    def send(self, state, node):
        """Send the estimate in the paper's code."""
        return airmean.encode(state["x"])

    def update(self, state, heard, node):
        """Blend the paper's step into the velocity, and move by that."""
        x = state["x"]
        step = node.zeta * airmean.combine(heard, x) - node.eta * (x - node.value)
        velocity = self.memory * state["velocity"] + (1 - self.memory) * step
        return {"x": (x + velocity).clip(-1, 1), "velocity": velocity}

    def score(self, state, node):
        """Record how fast the node still moves."""
        return {"speed": np.abs(state["velocity"]).mean()}
