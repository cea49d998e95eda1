"""What is said and stored of a rule: a name and digests, which tell two rules apart."""

import hashlib
import inspect
import re
import sys
from collections.abc import Mapping
from tokenize import TokenError
from types import CodeType, ModuleType
from typing import Annotated, Any

import msgspec
import numpy as np

from airmean.core.agent import has_target
from airmean.core.rule import Rule
from airmean.errors import InputError
from airmean.rules.contents import Part, parts_of
from airmean.rules.learner import Learner
from airmean.rules.loading import BUILT_IN, load_rule
from airmean.system.loading import UserCode, source_of

BUILT_IN_DIGEST = "built in"

_NOT_OWN = ("airmean", "abc", "builtins", "typing")
_MOST_NUMBERS = 10**7  # Of a larger array, which may lie on disk, only a sample is digested.
_Digest = Annotated[str, msgspec.Meta(max_length=64)]


class RuleIdentity(msgspec.Struct, frozen=True):
    """Which rule ran. No digest depends on where a file lies.

    Attributes:
        name: A built-in rule's name, or else its class's.
        digest: Of its class's file and its settings.
        finds_mean: Whether it says that it seeks the mean of the values.
        has_target: Whether it states a right answer of its own, with ``target``.
        learns: Whether it is a ``Learner``.
        reach_digest: Of the user's functions that it reaches, and the numbers bound to them. It
            begins with the form in which they were read, and a colon. Empty if it is not known.
        data_digest: Of the arrays and lists bound to those functions. Hosts may differ in these,
            but the parts of one run may not. Empty if it is not known.
    """

    name: Annotated[str, msgspec.Meta(max_length=200)] = "mean"
    digest: _Digest = BUILT_IN_DIGEST
    finds_mean: bool = True
    has_target: bool = False
    learns: bool = False
    reach_digest: _Digest = ""
    data_digest: _Digest = ""

    @property
    def judged(self) -> bool:
        """Whether it has a right answer, so that its CE is an error."""
        return self.finds_mean or self.has_target

    @property
    def built_in(self) -> bool:
        """Whether it is one of airmean's own."""
        return self.digest == BUILT_IN_DIGEST

    @property
    def is_mean(self) -> bool:
        """Whether it is the paper's rule, the only one with a theory to predict from."""
        return self == MEAN

    def matches(self, other: "RuleIdentity", *, other_host: bool = False) -> bool:
        """Tell whether two identities may be of one rule, by all that can be compared in them."""
        digests = [(self.reach_digest, other.reach_digest)]
        if not other_host:
            digests.append((self.data_digest, other.data_digest))
        return (self.name, self.digest) == (other.name, other.digest) and all(
            one == two for one, two in digests if one.partition(":")[0] == two.partition(":")[0]
        )

    def __str__(self) -> str:
        if self.built_in:
            return self.name
        further = [each.partition(":")[2][:6] for each in (self.reach_digest, self.data_digest)]
        functions = ", functions {}, data {}".format(*further) if all(further) else ""
        return f"{self.name} (digest {self.digest[:12]}{functions})"


MEAN = RuleIdentity()


def identify(code: UserCode) -> RuleIdentity:
    """Name a rule or a channel model, and digest its code and its settings.

    Its settings are its public attributes that hold numbers, text or functions. Its own arrays and
    all private names are left out, since they may hold data that differs from host to host.
    """
    kind, settings = type(code), _settings(vars(code))
    for name, built_in in BUILT_IN.items():
        # Only a plan depends on the change rate, so a node is not given it.
        if kind is built_in and dict(settings).keys() <= {"change_rate"}:
            return RuleIdentity(name, BUILT_IN_DIGEST, built_in.finds_mean)
    own = [each for each in kind.__mro__ if _is_own(each)]
    reach_digest, data_digest = _further_digests(code)
    return RuleIdentity(
        kind.__name__[:200],
        _digest([kind.__name__, [_code_of(each) for each in own], settings]),
        finds_mean=isinstance(code, Rule) and bool(code.finds_mean),
        has_target=isinstance(code, Rule) and has_target(code),
        learns=isinstance(code, Learner),
        reach_digest=reach_digest,
        data_digest=data_digest,
    )


def load_same_rule(
    choice: str | Rule, recorded: RuleIdentity, arguments: Mapping[str, Any] | None = None
) -> Rule:
    """Load a rule for a recorded run, and refuse any but the one that it ran."""
    # An instance was made with its arguments already.
    rule = load_rule(choice, None if isinstance(choice, Rule) else arguments)
    if not (found := identify(rule)).matches(recorded):
        raise InputError(
            f"the run used the rule {recorded}, and this is {found}; give --rule with the code, "
            "the functions that it calls and their data as they were then, or start a new run"
        )
    return rule


def _digest(item: object) -> str:
    return hashlib.sha256(repr(item).encode()).hexdigest()


# Records hold ``digest``, so what goes into it must never change.


def _is_own(kind: type) -> bool:
    from_file = "__source__" in getattr(sys.modules.get(kind.__module__), "__dict__", ())
    return from_file or kind.__module__.partition(".")[0] not in _NOT_OWN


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


def _further_digests(code: UserCode) -> tuple[str, str]:
    """Give ``reach_digest`` and ``data_digest``."""
    form, reach, data = "text", list[object](), list[object]()
    for part in parts_of(code):
        if isinstance(part.value, CodeType):
            try:
                reach.append(inspect.getsource(part.value).strip())
            except (OSError, SyntaxError, TokenError):
                # Bytecode can be compared only within one version of Python.
                form = sys.implementation.cache_tag
                reach.append(_plain(part.value))
        elif part.name.startswith("_") or part.holder == "attribute":
            continue
        elif callable(part.value):
            reach.append(getattr(part.value, "__name__", None))
        elif isinstance(part.holder, ModuleType):
            reach += _assignments(part)
        elif part.holder == "binding":
            is_setting = isinstance(part.value, int | float | str | np.generic)
            (reach if is_setting else data).append((part.name, _data(part.value)))
    return f"{form}:{_digest(reach)[:32]}", f"data:{_digest(data)[:32]}"


def _assignments(part: Part) -> list[str]:
    """Give the lines that set a global number. Its value may differ by host, or with the time."""
    assert isinstance(part.holder, ModuleType)
    source = source_of(part.holder) if isinstance(part.value, int | float | tuple) else None
    lines = re.findall(rf"^[\w, ]*\b{re.escape(part.name)}\b[\w, :]*=[^#\n]*", source or "", re.M)
    return [line.strip() for line in lines if not line[0].isspace()]


def _data(value: object) -> object:
    """Give the numbers and text in a value, in a form whose ``repr`` is the same everywhere."""
    if isinstance(value, Mapping):
        return [(_data(key), _data(item)) for key, item in value.items()]
    if isinstance(value, tuple | list):
        return [_data(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        sample = value.flat[:: value.size // _MOST_NUMBERS + 1]
        return value.shape, hashlib.sha256(sample.tobytes()).hexdigest()
    return value if isinstance(value, int | float | str) else None
