"""Telling whether two hosts, or a run and its replay, have the same rule."""

import hashlib
import inspect
import sys
from types import CodeType

from airmean.core.rule import Rule
from airmean.errors import InputError
from airmean.model.rule_identity import BUILT_IN_DIGEST, RuleIdentity
from airmean.rules.built_in import BUILT_IN
from airmean.rules.loading import load_rule, source_of


def identify(rule: Rule) -> RuleIdentity:
    """Name a rule, and digest its classes' code and its settings.

    Its settings are its public attributes that hold numbers, text or functions. Arrays and
    private attributes are left out, since they may hold data that differs from host to host.
    """
    kind, settings = type(rule), _settings(vars(rule))
    for name, built_in in BUILT_IN.items():
        if kind is built_in and settings == _settings(vars(built_in())):
            return RuleIdentity(name, BUILT_IN_DIGEST, kind.finds_mean)
    own = [each for each in kind.__mro__ if each.__module__.partition(".")[0] not in _NOT_OWN]
    text = repr([kind.__name__, [_code_of(each) for each in own], settings])
    digest = hashlib.sha256(text.encode()).hexdigest()
    return RuleIdentity(kind.__name__[:200], digest, bool(rule.finds_mean))


def load_same_rule(choice: str | Rule, recorded: RuleIdentity) -> Rule:
    """Load a rule for a recorded run, and refuse any but the one that it ran."""
    rule = load_rule(choice)
    if (found := identify(rule)) != recorded:
        raise InputError(
            f"the run used the rule {recorded}, and this is {found}; give --rule with the code "
            "as it was then, or start a new run"
        )
    return rule


_NOT_OWN = ("airmean", "abc", "builtins", "typing")


def _code_of(kind: type) -> object:
    """Give the text of a class's file. A script or notebook holds more, so give only the class."""
    module = sys.modules.get(kind.__module__)
    source = source_of(module) if module and kind.__module__ != "__main__" else None
    return source or _settings(dict(vars(kind)))


def _settings(attributes: dict[str, object]) -> list[tuple[str, object]]:
    return [
        (name, plain)
        for name, value in sorted(attributes.items())
        if (inspect.isfunction(value) or not name.startswith("_"))
        and (plain := _plain(value)) is not None
    ]


def _plain(value: object) -> object:
    if inspect.isfunction(value):
        return _plain(value.__code__)
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _plain(value.co_consts)
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value if isinstance(value, int | float | str) else None
