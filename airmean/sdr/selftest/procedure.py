"""The checks in their order, from one radio to the other."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from airmean.model.selftest import Check
from airmean.sdr.radio import RadioError
from airmean.sdr.selftest import endurance, power, timing
from airmean.sdr.selftest.direction import Direction
from airmean.sdr.selftest.judgement import Judgement

# The later checks measure with captures, and would blame the wrong part if one of these failed.
_FOUNDATIONS = "link", "fresh captures", "start"


def run_checks(direction: Direction, changes: int) -> Iterator[Check]:
    """Give each check as it ends. The sender is left silent, if it can be reached."""
    track = endurance.Track()
    checks: dict[str, Callable[[], Judgement]] = {
        "link": partial(power.link, direction),
        "fresh captures": partial(timing.fresh_captures, direction),
        "start": partial(timing.starting, direction),
        "stop": partial(timing.stopping, direction),
        "attenuator": partial(power.attenuator, direction),
        "linearity": partial(power.linearity, direction),
        "buffer changes": partial(endurance.buffer_changes, direction, changes, track),
        "crystal offset": partial(endurance.crystal_offset, direction),
        "crystal wander": partial(endurance.crystal_wander, direction, track),
        "link movement": partial(endurance.link_movement, track),
        "silence": partial(timing.silence, direction),
    }
    sender, listener = direction.sender.identity.uri, direction.listener.identity.uri
    failed = None
    for name, check in checks.items():
        if failed and (name != "silence" or failed == "link"):
            yield Check(name, sender, listener, "skipped", f"since {failed!r} failed")
            continue
        try:
            judgement = check()
        except RadioError as error:
            judgement, failed = Judgement("problem", str(error), {}), name
        if judgement.status == "problem" and name in _FOUNDATIONS:
            failed = name
        yield Check(name, sender, listener, *judgement)
    with suppress(RadioError):  # Closing it tries again, and warns.
        direction.sender.silence()
