"""The grid that an experiment's ``vary`` table spans."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from airmean.errors import InputError
from airmean.experiment.keys import FILE_KEYS, READER_KEYS, STEP_KEYS, Experiment
from airmean.experiment.schema import all_keys
from airmean.files.experiment_file import change, to_builtins

MAX_POINTS = 100_000

BENCH_KEYS = (
    *("bench", "air", "signal", "room", "trace_start_s", "weights"),
    *("tones", "bins", "pilots", "back_off_db", "bench_seed"),
)
"""The keys that act on the bench channel alone."""

SIMULATION_KEYS = (
    *FILE_KEYS,
    *READER_KEYS,
    *BENCH_KEYS,
    *STEP_KEYS,
    *("nodes", "vector", "range", "common_nodes", "series_speed"),
    *("rule", "set", "change_rate", "scheme", "pcss", "fit_steps"),
    *("rounds", "alpha_max", "gamma_max"),
    *("channel", "duplex", "noise_dbm", "noise_offset_db"),
    *("realizations", "seed", "layout_seed"),
)

Setting = str | int | float | bool
"""A varied key's value, as ``results.csv`` shows it."""


@dataclass(frozen=True)
class Grid:
    """Every combination of the varied values. The last key changes fastest.

    Attributes:
        base: The first point, which the others differ from in the varied keys alone.
        axes: Each varied key's values, checked.
    """

    base: Experiment
    axes: dict[str, list[Setting]]

    def __len__(self) -> int:
        return math.prod(map(len, self.axes.values()))

    def settings(self) -> Iterator[dict[str, Setting]]:
        """Give the varied keys of each point."""
        for combination in itertools.product(*self.axes.values()):
            yield dict(zip(self.axes, combination, strict=True))

    def point(self, settings: dict[str, Setting]) -> Experiment:
        """Give the experiment at one point."""
        return _changed(self.base, settings)

    @property
    def experiment(self) -> Experiment:
        """The experiment that spans this grid."""
        return change(self.base, vary=self.axes)


def make_grid(experiment: Experiment) -> Grid:
    """Check an experiment's ``vary`` table, value by value."""
    if not experiment.vary:
        raise InputError("a sweep needs a key to vary; give one as in --vary noise_dbm=-110,-90")
    runs = {name: [*map(_expand, given)] for name, given in experiment.vary.items()}
    if (points := math.prod(sum(map(len, each)) for each in runs.values())) > MAX_POINTS:
        raise InputError(
            f"this grid has {points:,} points, over the limit of {MAX_POINTS:,}; "
            "vary fewer values, or split it into several sweeps"
        )
    base = change(experiment, vary=None, scheduler=None)
    axes: dict[str, list[Setting]] = {}
    for name, given in runs.items():
        table, dot, inner = name.partition(".")
        key = table.replace("-", "_") + dot + inner
        if key in axes:
            raise InputError(f"vary names {key} twice; give it once")
        axes[key] = _axis(base, key, [*itertools.chain(*given)])
    return Grid(_changed(base, {key: values[0] for key, values in axes.items()}), axes)


def describe(settings: dict[str, Setting]) -> str:
    """Name a point, as in ``nodes=9, noise_dbm=-90``."""
    return ", ".join(f"{key}={setting_text(setting)}" for key, setting in settings.items())


def setting_text(setting: Setting) -> str:
    """Write a setting as a user would type it."""
    if isinstance(setting, str):
        return setting
    return repr(setting).lower().removesuffix(".0")


def _expand(value: object) -> Sequence[object]:
    """Read "3..6" as 3, 4, 5, 6."""
    span = re.fullmatch(r"\s*(-?\d{1,18})\.\.(-?\d{1,18})\s*", str(value))
    return (span and range(int(span[1]), int(span[2]) + 1)) or [value]


def _axis(base: Experiment, key: str, given: list[Any]) -> list[Setting]:
    table = key.partition(".")[0]
    if table in all_keys() and table not in SIMULATION_KEYS:
        raise InputError(f"vary: {key} has no effect on a simulation; vary another key")
    if table == "set":
        raise InputError("vary: name an argument of the rule as rule.NAME")
    if key in ("bench", "air", "signal", "noise_offset_db"):
        raise InputError(f"vary: {key} is a table; vary one of its entries, as {key}.NAME")
    if not given:
        raise InputError(f"vary: {key} has no values; give one or more")
    settings: dict[Setting, None] = {}
    for value in given:
        try:
            setting = _setting(_changed(base, {key: value}), key)
        except InputError as error:
            raise InputError(f"vary: {error}") from None
        if setting in settings:
            raise InputError(f"vary: {key} has {setting_text(setting)} twice; give it once")
        settings[setting] = None
    return list(settings)


def _changed(base: Experiment, settings: dict[str, Any]) -> Experiment:
    """Apply settings, in the spellings that fit between the commas of ``--vary``."""
    changes = {}
    for key, value in settings.items():
        if isinstance(value, str):
            value = value.strip()
            if value.lower() == "none" and "." not in key and key not in FILE_KEYS:
                value = None
            elif key == "range":
                value = re.split(r"[\s:]+", value)
        changes[_in_experiment(key)] = value
    return change(base, **changes)


def _setting(experiment: Experiment, key: str) -> Setting:
    """Read a key back, so that "1e3" and 1000 are one value."""
    table, dot, inner = _in_experiment(key).partition(".")
    if table in FILE_KEYS:
        return str(getattr(experiment, table))
    value: Any = to_builtins(experiment)[table]
    if dot:
        value = value[inner]
    if key == "scheme" and len(value) != 1:
        raise InputError("each value of scheme is one name; use --scheme to run several at a point")
    if key == "range" and value and isinstance(value[0], list | tuple):
        raise InputError("each value of range is LOW:HIGH, the same for every entry")
    if table == "set" and not isinstance(value, Setting):
        raise InputError(f"each value of {key} is a number, a word or true or false, not {value!r}")
    if isinstance(value, list | tuple):
        return ":".join(map(setting_text, value))
    return "none" if value is None else value


def _in_experiment(key: str) -> str:
    """Give the experiment's name for a varied key: a rule's arguments are the table ``set``."""
    return f"set.{key.removeprefix('rule.')}" if key.startswith("rule.") else key
