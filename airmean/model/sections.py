"""The groups in which ``--help`` and the starter file show an experiment's keys."""

import functools
from typing import NamedTuple

from airmean.model.schema import all_keys


class Section(NamedTuple):
    """A heading, and what to know before choosing among its keys."""

    title: str
    advice: str = ""


# Each begins at this key, and runs through the fields of Experiment up to the next.
_BY_FIRST_KEY = {
    "gains": Section("The network", "give one of gains, trace, positions and nodes"),
    "values": Section("The values"),
    "gain_unit": Section("Reading files", "airmean says when it needs one of these"),
    "rule": Section("The rule and the plan", "give scheme or plan"),
    "channel": Section("The channel"),
    "realizations": Section("Random draws"),
    "loopback": Section("Radios and hosts", "give one of loopback, radio and listen"),
    "vary": Section("Sweeps"),
    "signal": Section("What the radios send and capture"),
    "air": Section("The software air of loopback runs and virtual Plutos"),
    "bench": Section("The bench channel of the simulator", "a sounding measures these"),
}


@functools.cache
def sections() -> dict[str, Section]:
    """Give every key's section, in the order of the keys."""
    found, section = {}, Section("")
    for key in all_keys():
        found[key] = section = _BY_FIRST_KEY.get(key, section)
    return found
