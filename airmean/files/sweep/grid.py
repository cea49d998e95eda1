"""The grid that an experiment's ``vary`` table spans, and the rules that it knows by label."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from airmean.core.rule import Rule
from airmean.errors import InputError
from airmean.experiment.keys import FILE_KEYS, READER_KEYS, Experiment
from airmean.experiment.schema import all_keys
from airmean.files.experiment_file import change, to_builtins
from airmean.rules.identity import RuleIdentity, identify
from airmean.rules.loading import load_rule
from airmean.system.loading import StoredName

MAX_POINTS = 100_000

BENCH_KEYS = ("bench", "air", "signal", "room", "trace_start_s", "weights", "tones")
"""The keys that act on the bench channel alone."""

SIMULATION_KEYS = (
    *FILE_KEYS,
    *READER_KEYS,
    *BENCH_KEYS,
    *("nodes", "vector", "range", "common_nodes"),
    *("rule", "scheme", "pcss", "rounds", "alpha_max", "gamma_max"),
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
        changes[key] = value
    return change(base, **changes)


def _setting(experiment: Experiment, key: str) -> Setting:
    """Read a key back, so that "1e3" and 1000 are one value."""
    table, dot, inner = key.partition(".")
    if table in FILE_KEYS:
        return str(getattr(experiment, table))
    value: Any = to_builtins(experiment)[table]
    if dot:
        value = value[inner]
    if key == "scheme" and len(value) != 1:
        raise InputError("each value of scheme is one name; use --scheme to run several at a point")
    if key == "range" and value and isinstance(value[0], list | tuple):
        raise InputError("each value of range is LOW:HIGH, the same for every entry")
    if isinstance(value, list | tuple):
        return ":".join(map(setting_text, value))
    return "none" if value is None else value


RuleChoice = str | Rule | type[Rule]


def take_rules(experiment: Experiment) -> tuple[Experiment, dict[str, Rule]]:
    """Load the rules that a sweep names, and give its experiment with labels in their place."""
    varied = experiment.vary.get("rule")
    labels, rules = list[str](), dict[str, Rule]()
    for given in [experiment.rule] if varied is None else varied:
        choice = given.strip() if type(given) is str else given
        rule = load_rule(choice)
        label = str(choice) if isinstance(choice, str) else _label(rule)
        if label in rules and not isinstance(choice, str):
            label = f"{label} no. {len(labels) + 1}"
        labels.append(StoredName(label))
        rules[label] = rule
    if varied is None:
        return msgspec.structs.replace(experiment, rule=labels[0]), rules
    return msgspec.structs.replace(experiment, vary=experiment.vary | {"rule": labels}), rules


def match_rules(
    wanted: Mapping[str, RuleIdentity], offered: Iterable[RuleChoice]
) -> dict[str, Rule]:
    """Find a stopped sweep's rules among the built-in ones, and those that the user names again."""
    spare = [(identify(rule), rule) for rule in map(load_rule, offered)]
    rules = {}
    for label, identity in wanted.items():
        if twin := next((pair for pair in spare if pair[0] == identity), None):
            spare = [pair for pair in spare if pair is not twin]
            rules[label] = twin[1]
        elif identity.built_in:
            rules[label] = load_rule(StoredName(identity.name))
    if spare:
        raise InputError(
            f"this sweep ran {', '.join(map(str, wanted.values()))}, and not {spare[0][0]}; "
            "give the code and settings that it began with, or start a new sweep"
        )
    if missing := [label for label in wanted if label not in rules]:
        flag = "--rule " if len(missing) == 1 else "--vary rule="
        raise InputError(
            f"this sweep uses the rule {', '.join(missing)}, and airmean never runs code because "
            f"a file names it. If you trust that code, name it again: {flag}"
            + ",".join(label if ":" in label else "FILE.py:CLASS" for label in missing)
        )
    return rules


def _label(rule: Rule) -> str:
    """Name a rule that Python gave, with the settings that tell it from others of its class."""
    identity = identify(rule)
    settings = [
        f"{name}={value}"
        for name, value in vars(rule).items()
        if isinstance(value, int | float | str) and not name.startswith("_")
    ]
    plain = identity.built_in or not settings
    return identity.name if plain else f"{identity.name}({', '.join(settings):.100})"
