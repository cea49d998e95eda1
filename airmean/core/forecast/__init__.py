"""The error that a plan will reach, computed rather than simulated."""
