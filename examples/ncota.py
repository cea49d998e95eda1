"""NCOTA-DGD, from N. Michelusi, "Non-Coherent Over-the-Air Decentralized Gradient Descent".

    airmean simulate --rule examples/ncota.py:NcotaDgd --rounds 1000

The paper is arXiv 2211.10777. A model of d numbers is written as a mix of 2d + 1 codewords: the two
ends of each axis, and the origin. They take d + 1 pairs of subcarriers, with one left empty. This
is its code and its update; the powers, the steps and the half-duplex schedule are the plan's.
"""

import numpy as np

import airmean


class NcotaDgd(airmean.Rule):
    """Minimise the sum of the nodes' losses. For a loss of your own, rewrite two methods."""

    def __init__(self, learning_rate=1.0):
        self.learning_rate = learning_rate

    def gradient(self, x, node):
        """Give the gradient of the node's loss: half the squared distance to its value."""
        return x - node.value

    def target(self, values):
        """Give the minimum of the losses' sum, which reports judge the nodes against."""
        return values.mean(axis=0)

    def start(self, node):
        """Begin at the node's own value."""
        return {"x": node.value}

    def send(self, state, node):
        """Give each codeword its share. The codewords lie at ±d, so that they span the cube."""
        x = state["x"]
        ends = np.maximum(np.stack([x, -x], axis=-1), 0) / x.shape[-1]
        origin = 1 - ends.sum(axis=(-2, -1), keepdims=True)
        return np.concatenate([ends, origin * [1, 0]], axis=-2)

    def update(self, state, heard, node):
        """Sum each energy times its codeword's distance from x, and take the plan's two steps."""
        x = state["x"]
        ends, origin = heard[..., :-1, :], heard[..., -1, 0]
        total = ends.sum(axis=(-2, -1)) + origin
        disagreement = x.shape[-1] * (ends[..., 0] - ends[..., 1]) - total[..., None] * x
        downhill = self.learning_rate * node.eta * self.gradient(x, node)
        return {"x": (x + node.zeta * disagreement - downhill).clip(-1, 1)}
