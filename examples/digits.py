"""Ten nodes learn to read handwritten digits, though each has seen only one of them.

    airmean run examples/digits.toml --loopback --rule examples/digits.py:Digits
    python examples/digits.py --bins 16
    python examples/digits.py --help

The model is softmax regression with 650 weights. The images are scikit-learn's copy of the UCI
set "Optical Recognition of Handwritten Digits", by E. Alpaydin and C. Kaynak.
"""

import argparse
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np

import airmean

try:
    from sklearn.datasets import load_digits
except ImportError:
    raise airmean.InputError("the digits need scikit-learn; install airmean[learn]") from None


def to_features(images):
    """Centre and scale each image by itself, which needs nothing of any other node's data."""
    pixels = images - images.mean(axis=1, keepdims=True)
    pixels *= 3 / np.linalg.norm(pixels, axis=1, keepdims=True)
    return np.column_stack([pixels, np.full(len(pixels), 0.5)])


@cache
def own_images(index, nodes):
    """Give one node's features and labels. With data of your own, read this host's file here."""
    images, labels = load_digits(return_X_y=True)
    groups = min(nodes, 10)
    rows = np.flatnonzero((np.arange(len(labels)) % 5 != 0) & (labels % groups == index % groups))
    # Fewer than ten nodes hold several digits each, and more than ten share them.
    rows = rows[index // groups :: len(range(index % groups, nodes, groups))]
    return to_features(images[rows]), labels[rows]


@cache
def held_out_images():
    """Give every fifth image. No node trains on these."""
    images, labels = load_digits(return_X_y=True)
    return to_features(images[::5]), labels[::5]


def gradient(weights, node):
    """Give the gradient of the mean cross-entropy on this node's own images."""
    features, labels = own_images(node.index, node.nodes)
    logits = features @ weights
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    misses = odds / odds.sum(axis=1, keepdims=True) - np.eye(10)[labels]
    return features.T @ misses / max(len(labels), 1)


def score(weights, node):
    """Give the share of the held-out images that this node's model reads right."""
    features, labels = held_out_images()
    return {"accuracy": np.mean((features @ weights).argmax(axis=1) == labels)}


class Digits(airmean.Learner):
    """Learn together, over the air. On shared subcarriers a bound of 1 lets in less noise."""

    def __init__(self, bound=3):
        super().__init__(gradient, np.zeros((65, 10)), learning_rate=1.5, bound=bound, score=score)


class Muted(Digits):
    """The same with nothing sent, to show that what the nodes learn comes through the air."""

    def send(self, state, node):
        """Stay silent."""
        return np.zeros((*state["x"].shape, 2))


def main():
    """Run on the software air, and print each node's accuracy."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gains", type=Path, help="your own links, as rows of tx,rx,gain_db")
    parser.add_argument("--room", choices=["still", "people", "crowded"])
    parser.add_argument("--rounds", type=int)
    parser.add_argument("--bins", type=int, help="send on shared subcarriers of so many bins")
    parser.add_argument("--muted", action="store_true", help="send nothing")
    parser.add_argument("--virtual-plutos", action="store_true", help="go through the driver")
    flags = parser.parse_args()
    keys = {key: getattr(flags, key) for key in ("gains", "room", "rounds") if getattr(flags, key)}
    if flags.bins:
        keys |= {"tones": "shared", "bins": flags.bins, "set": {"bound": 1}}
    keys["rule"] = Muted if flags.muted else Digits
    file = Path(__file__).with_suffix(".toml")
    with ExitStack() as stack:
        air = {"loopback": True}
        if flags.virtual_plutos:
            bench = stack.enter_context(
                airmean.virtual_plutos(airmean.load_experiment(file, **keys))
            )
            air = {"radio": bench.uris, "carrier_hz": 915e6}
        results = airmean.run(airmean.load_experiment(file, **keys, **air))
    accuracies = results.best.curves.scores["accuracy"][-1]
    for name, accuracy in zip(results.network.nodes, accuracies, strict=True):
        print(f"{name}: {accuracy:.1%}")


if __name__ == "__main__":
    try:
        main()
    except airmean.AirmeanError as error:
        raise SystemExit(f"error: {error}") from None
