"""How keys bear on each other: which imply another, and which cannot take effect together.

A key that the user gave takes effect, or they hear that it does not. Free of NumPy.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import msgspec

from airmean.core.choices import PAPER_SCHEMES
from airmean.experiment.keys import STEP_KEYS, Experiment

_DEFAULTS = Experiment()
_BENCH_ONLY = ("trace", "room", "weights", "tones", "bins", "back_off_db")


class Conflict(NamedTuple):
    """A key that cannot take effect, the keys that keep it from that, and what to do."""

    key: str
    causes: tuple[str, ...]
    message: str


def flag_of(key: str) -> str:
    """Spell a key as its flag. The key of a table has none, and stays as it is."""
    return key if "." in key else "--" + key.replace("_", "-")


def is_given(experiment: Experiment, key: str) -> bool:
    """Tell whether the user set a key, as far as that can be told. A table's key is dotted."""
    value: Any = experiment
    default: Any = _DEFAULTS
    for part in key.split("."):
        value, default = getattr(value, part), getattr(default, part)
    return bool(value != default) or key in experiment.pinned


def given_bench(experiment: Experiment) -> dict[str, Any]:
    """Give the keys of ``[bench]`` that the user set, even to their defaults."""
    table = msgspec.structs.asdict(experiment.bench)
    return {key: value for key, value in table.items() if is_given(experiment, f"bench.{key}")}


def implied_keys(experiment: Experiment, named: Collection[str]) -> dict[str, object]:
    """Give the keys that follow from others, less those that the user has named."""

    def any_set(*keys: str) -> bool:
        return any(is_given(experiment, key) or key in experiment.vary for key in keys)

    implied: dict[str, object] = {}
    if any_set(*_BENCH_ONLY):
        implied["channel"] = "bench"
    if any_set("bins"):
        implied["tones"] = "shared"
    if any_set("series", "forever"):
        implied["rule"] = "track"
    return {key: each for key, each in implied.items() if key not in {*named, *experiment.vary}}


def takes_paper_steps(experiment: Experiment) -> bool:
    """Tell whether any of an experiment's plans is one of the paper's schemes."""
    return not experiment.plan and bool({*experiment.scheme} & {*PAPER_SCHEMES})


def idle_keys(experiment: Experiment) -> Iterator[str]:
    """Word a warning for each key that was given and cannot act, on any channel or radio."""
    needs: dict[str, str] = {}
    keys: tuple[str, ...]
    if not takes_paper_steps(experiment):
        keys = *STEP_KEYS, "fit_steps", "pcss", "gamma_max"
        needs |= dict.fromkeys(keys, "acts only on the paper's schemes, such as --scheme dpgd-pcss")
    if not experiment.trace:
        needs["trace_start_s"] = "has no effect without --trace"
    if experiment.gains or experiment.trace:
        needs["layout_seed"] = "has no effect where the gains are given"
    if not (experiment.values or experiment.series):
        keys = "vector", "common_nodes"
        needs |= dict.fromkeys(keys, "has no effect without --values or --series")
    if experiment.rule in ("mean", "zoom", "tdma"):
        needs["change_rate"] = "acts only on --rule track"
    for key, need in (needs | _idle_in_the_air(experiment)).items():
        if is_given(experiment, key):
            yield f"{flag_of(key)} {need}"


def idle_off_a_bench(experiment: Experiment) -> Iterator[str]:
    """Name what was given and acts only on a bench, for a channel that is none."""
    for key, plain in ("room", "still"), ("weights", "sounded"), ("tones", "spread"):
        if (choice := getattr(experiment, key)) not in (None, plain):
            yield f"{flag_of(key)} {choice}"
    if given_bench(experiment) and not experiment.bench.sounded:
        yield "[bench]"
    for key in "bins", "pilots", "back_off_db", "bench_seed":
        if is_given(experiment, key):
            yield flag_of(key)


def _idle_in_the_air(experiment: Experiment) -> dict[str, str]:
    """Give the keys of ``[air]`` that shape something which is turned off, each with the reason."""
    air, room = experiment.air, experiment.air.room_model(experiment.room)
    needs = {
        f"air.{key}": "has no effect, since air.ideal turns that flaw off"
        for key, in_effect in msgspec.structs.asdict(air.in_effect()).items()
        if in_effect != getattr(air, key)
    }
    if not (room.movement_db or experiment.trace or experiment.bench.movement_db):
        keys = "air.movement_s", "air.reciprocity"
        needs |= dict.fromkeys(keys, "has no effect in a still room; give --room people")
    if not room.burst_share:
        needs["air.burst_dbm"] = "has no effect without Wi-Fi; give --room crowded"
    if not room.fading_db:
        needs["air.fading_period_s"] = "has no effect without air.fading_db"
    return needs


def conflicts(experiment: Experiment) -> Iterator[Conflict]:
    """List the keys that contradict others. In a sweep, a key need only act at some points."""
    for conflict in _contradictions(experiment):
        meant = is_given(experiment, conflict.key) or conflict.key in experiment.vary
        if meant and not experiment.vary.keys() & {*conflict.causes}:
            yield conflict


def _contradictions(experiment: Experiment) -> Iterator[Conflict]:
    if experiment.channel == "bench" and experiment.duplex == "full":
        yield Conflict(
            "duplex",
            ("channel", *_BENCH_ONLY),
            "duplex is full, but a bench's radios cannot listen while they send; leave --duplex "
            "out, or give --channel paper or selective",
        )
    if experiment.tones == "spread":
        yield Conflict("bins", ("tones",), "--bins widens shared subcarriers; give --tones shared")
    if experiment.tones == "spread" or not (experiment.weights == "live" or experiment.plan):
        yield Conflict(
            "pilots",
            ("tones", "weights", "plan"),
            "pilots are sent for live weights on shared tones; give --tones shared --weights live",
        )
    for key in ("zeta_scale", "eta_scale") if experiment.fit_steps else ():
        yield Conflict(key, ("fit_steps",), f"--fit-steps chooses {flag_of(key)}; give one of them")
    if not experiment.series:
        yield Conflict(
            "series_speed", ("series", "values"), "--series-speed has no --series to play; give one"
        )
    if experiment.forever:
        yield Conflict("repeats", ("forever",), "--forever never ends; leave --repeats out")
    if experiment.loopback:
        yield Conflict(
            "driver",
            ("loopback",),
            "--loopback runs on the software air, which has its own driver; with --driver, give "
            "each node's --radio NAME=URI",
        )
