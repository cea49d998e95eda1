"""The rules and channel models of a sweep. Its folder knows them only by label and digest."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from airmean.channel.channel import BUILT_IN_CHANNELS, Channel
from airmean.errors import InputError
from airmean.experiment.keys import Experiment
from airmean.rules.identity import RuleIdentity, identify
from airmean.rules.loading import BUILT_IN, rule_of
from airmean.system.loading import StoredName

Choices = dict[str, dict[str, Any]]
"""For ``rule`` and for ``channel``, what the user named, by its label in the grid."""

Identities = dict[str, dict[str, RuleIdentity]]
"""Likewise, which code each label stands for. Built-in channels are left out."""


def take_code(experiment: Experiment) -> tuple[Experiment, Choices]:
    """Give a sweep's experiment with labels in place of its code, and that code."""
    choices: Choices = {"rule": {}, "channel": {}}
    for key, by_label in choices.items():
        varied, labels = experiment.vary.get(key), list[str]()
        for given in [getattr(experiment, key)] if varied is None else varied:
            choice = given.strip() if type(given) is str else given
            label = _label(choice)
            if label in by_label and not isinstance(choice, str):
                label = f"{label} no. {len(labels) + 1}"
            labels.append(StoredName(label))
            if key == "rule" or label not in BUILT_IN_CHANNELS:
                by_label[label] = choice
        changes: dict[str, Any] = {key: labels[0]} if varied is None else {}
        vary = experiment.vary if varied is None else experiment.vary | {key: labels}
        experiment = msgspec.structs.replace(experiment, vary=vary, **changes)
    return experiment, choices


def load(key: str, choice: object, point: Experiment) -> Any:
    """Make the rule or the channel model that a user chose, with the arguments of a point."""
    point = msgspec.structs.replace(point, **{key: choice})
    return rule_of(point) if key == "rule" else Channel(point.channel).kind


def identities(choices: Choices, first: Experiment) -> Identities:
    """Identify all the code, with the arguments of the grid's first point."""
    return {
        key: {label: identify(load(key, choice, first)) for label, choice in by_label.items()}
        for key, by_label in choices.items()
    }


def same_code(one: Identities, other: Identities) -> bool:
    """Tell whether two sweeps give the same labels to the same code."""
    return all(
        one[key].keys() == other[key].keys()
        and all(identity.matches(other[key][label]) for label, identity in one[key].items())
        for key in one
    )


def match_code(
    key: str, wanted: Mapping[str, RuleIdentity], offered: Iterable[object], first: Experiment
) -> dict[str, Any]:
    """Find a stopped sweep's code among what is built in, and what the user names again."""
    named = [each for each in offered if not (key == "channel" and each in BUILT_IN_CHANNELS)]
    spare = [(identify(load(key, choice, first)), choice) for choice in named]
    choices = {}
    for label, identity in wanted.items():
        if twin := next((pair for pair in spare if pair[0].matches(identity)), None):
            spare = [pair for pair in spare if pair is not twin]
            choices[label] = twin[1]
        elif identity.built_in:
            choices[label] = StoredName(identity.name)
    if spare:
        raise InputError(
            f"this sweep ran {', '.join(map(str, wanted.values())) or f'a built-in {key}'}, and "
            f"not {spare[0][0]}; give the code and settings that it began with, or start a new "
            "sweep"
        )
    if missing := [label for label in wanted if label not in choices]:
        flag = f"--{key} " if len(missing) == 1 else f"--vary {key}="
        raise InputError(
            f"this sweep uses the {key} {', '.join(missing)}, and airmean never runs code because "
            f"a file names it. If you trust that code, name it again: {flag}"
            + ",".join(label if ":" in label else "FILE.py:CLASS" for label in missing)
        )
    return choices


def _label(choice: Any) -> str:
    """Name code that Python gave, with the settings that tell it from others of its class."""
    if isinstance(choice, str):
        return str(choice)
    kind = choice if inspect.isclass(choice) else type(choice)
    name = next((name for name, each in BUILT_IN.items() if each is kind), kind.__name__)
    settings = [
        f"{setting}={value}"
        for setting, value in ({} if choice is kind else getattr(choice, "__dict__", {})).items()
        if isinstance(value, int | float | str) and not setting.startswith("_")
    ]
    return f"{name}({', '.join(settings):.100})" if settings else name
