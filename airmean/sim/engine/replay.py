"""The engine's Gaussian numbers, for Python to test and to time."""

from airmean.sim.engine.compiler import entry_point
from airmean.sim.engine.memory import View
from airmean.sim.engine.normals import fill_normal


@entry_point
def draw_rows(generators: View, rows: View, count: int, repeats: int) -> None:
    """Call ``fill_normal`` from Python, as many times as asked."""
    for _ in range(repeats):
        fill_normal(generators, rows, count)
