"""What is said and stored of a rule: a name and a digest, which tell two rules apart."""

import hashlib
import inspect
import sys
from collections.abc import Mapping
from types import CodeType
from typing import Annotated, Any

import msgspec

from airmean.core.agent import has_target
from airmean.core.rule import Rule
from airmean.errors import InputError
from airmean.rules.loading import BUILT_IN, load_rule
from airmean.system.loading import source_of

BUILT_IN_DIGEST = "built in"


class RuleIdentity(msgspec.Struct, frozen=True):
    """Which rule ran.

    Attributes:
        name: A built-in rule's name, or else its class's.
        digest: Of its source and its settings. It does not depend on where the file lies.
        finds_mean: Whether it says that it seeks the mean of the values.
        has_target: Whether it states a right answer of its own, with ``target``.
        reach_digest: Of the functions and settings that its code reaches beyond its own file, such
            as a closure's. Empty for a built-in rule, and in a record that does not hold it.
    """

    name: Annotated[str, msgspec.Meta(max_length=200)] = "mean"
    digest: Annotated[str, msgspec.Meta(max_length=64)] = BUILT_IN_DIGEST
    finds_mean: bool = True
    has_target: bool = False
    reach_digest: Annotated[str, msgspec.Meta(max_length=64)] = ""

    @property
    def judged(self) -> bool:
        """Whether it has a right answer, so that its CE is an error."""
        return self.finds_mean or self.has_target

    def matches(self, other: "RuleIdentity") -> bool:
        """Tell whether two identities may be of one rule, by all that both of them hold."""
        reaches = {self.reach_digest, other.reach_digest} - {""}
        return (self.name, self.digest) == (other.name, other.digest) and len(reaches) <= 1

    @property
    def built_in(self) -> bool:
        """Whether it is one of airmean's own."""
        return self.digest == BUILT_IN_DIGEST

    @property
    def is_mean(self) -> bool:
        """Whether it is the paper's rule, the only one with a theory to predict from."""
        return self == MEAN

    def __str__(self) -> str:
        return self.name if self.built_in else f"{self.name} (digest {self.digest[:12]})"


MEAN = RuleIdentity()


def identify(rule: Rule) -> RuleIdentity:
    """Name a rule, and digest its classes' code and its settings.

    Its settings are its public attributes that hold numbers, text or functions. Arrays and
    private attributes are left out, since they may hold data that differs from host to host.
    """
    kind, settings = type(rule), _settings(vars(rule))
    for name, built_in in BUILT_IN.items():
        if kind is built_in and {name for name, _ in settings} <= {"change_rate"}:
            return RuleIdentity(name, BUILT_IN_DIGEST, kind.finds_mean)
    own = [each for each in kind.__mro__ if each.__module__.partition(".")[0] not in _NOT_OWN]
    text = repr([kind.__name__, [_code_of(each) for each in own], settings])
    digest = hashlib.sha256(text.encode()).hexdigest()
    return RuleIdentity(kind.__name__[:200], digest, bool(rule.finds_mean), has_target(rule))


def load_same_rule(
    choice: str | Rule, recorded: RuleIdentity, arguments: Mapping[str, Any] | None = None
) -> Rule:
    """Load a rule for a recorded run, and refuse any but the one that it ran."""
    rule = load_rule(choice, arguments)
    if not (found := identify(rule)).matches(recorded):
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
