"""The paper's rule."""

from airmean.core.consensus import combine, encode
from airmean.core.rule import NodeView, Rule, State
from airmean.core.units import Floats


class Mean(Rule):
    """Send x as a mix of two codewords, and step to clip(x + zeta c - eta (x - x[0]), -1, 1)."""

    finds_mean = True

    def start(self, node: NodeView) -> State:
        """Begin at the node's own value."""
        return {"x": node.value}

    def send(self, state: State, node: NodeView) -> Floats:
        """Split the power by the estimate."""
        return encode(state["x"])

    def update(self, state: State, heard: Floats, node: NodeView) -> State:
        """Move toward the neighbours, and a little back toward the own value."""
        x = state["x"]
        pull = node.eta * (x - node.value)
        return {"x": (x + node.zeta * combine(heard, x) - pull).clip(-1, 1)}
