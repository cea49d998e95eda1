"""How much of this machine a simulation takes."""

import os

from airmean.errors import InputError


def usable_cores() -> int:
    """Give NUMBA_NUM_THREADS if it is set, or else the cores that this process may run on."""
    if given := os.environ.get("NUMBA_NUM_THREADS"):
        if not given.strip().isdecimal() or int(given) < 1:
            raise InputError(f"NUMBA_NUM_THREADS is {given!r}; give 1 or more, or unset it")
        return int(given)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
