"""NCOTA-DGD, from N. Michelusi, "Non-Coherent Over-the-Air Decentralized Gradient Descent".

    airmean simulate --rule examples/ncota.py:NcotaDgd --rounds 1000 --set consensus_step=0.5

The paper is arXiv 2211.10777. A model of d numbers is written as a mix of 2d + 1 codewords: the two
ends of each axis, and the origin. They take d + 1 pairs of subcarriers, with one left empty. This
is its code and its update; the powers and the half-duplex schedule are airmean's.
"""

import numpy as np

import airmean


class NcotaDgd(airmean.Rule):
    """Minimise the sum of the nodes' losses. For a loss of your own, rewrite two methods."""

    def __init__(self, consensus_step=1.0, learning_step=1.0):
        self.consensus_step, self.learning_step = consensus_step, learning_step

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
        """Sum each energy times its codeword's distance from x, and step with falling steps."""
        x = state["x"]
        ends, origin = heard[..., :-1, :], heard[..., -1, 0]
        total = ends.sum(axis=(-2, -1)) + origin
        disagreement = x.shape[-1] * (ends[..., 0] - ends[..., 1]) - total[..., None] * x
        toward_others = self.consensus_step * (node.round + 10) ** -0.5 * disagreement
        downhill = self.learning_step / (node.round + 10) * self.gradient(x, node)
        return {"x": (x + toward_others - downhill).clip(-1, 1)}
