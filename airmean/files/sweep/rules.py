"""The rules of a sweep. Its grid and its folder know each by a label, and never as code."""

from collections.abc import Iterable, Mapping

import msgspec

from airmean.core.rule import Rule
from airmean.errors import InputError
from airmean.model.experiment import Experiment
from airmean.model.rule_identity import RuleIdentity, StoredName
from airmean.rules.digest import identify
from airmean.rules.loading import load_rule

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
