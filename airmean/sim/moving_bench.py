"""The former home of ``MovingBench``."""

from airmean.sim.propagation import MovingBench

__all__ = ["MovingBench"]
