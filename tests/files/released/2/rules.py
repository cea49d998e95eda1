"""The rules of the stored runs, as their owner wrote them."""

import numpy as np

import airmean


def stepped(x, heard, node):
    return x + node.zeta * airmean.combine(heard, x)


class Own(airmean.Rule):
    finds_mean = True

    def __init__(self, bound=1.0):
        self.bound = bound

    def start(self, node):
        return {"x": node.value}

    def send(self, state, node):
        return airmean.encode(state["x"])

    def update(self, state, heard, node):
        return {"x": stepped(state["x"], heard, node).clip(-self.bound, self.bound)}


def gradient(weights, node):
    return weights - 0.2 * node.index


class Fit(airmean.Learner):
    def __init__(self):
        super().__init__(gradient, np.zeros(2))
