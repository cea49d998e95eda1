"""What is said and stored of a rule: its name and a digest, and never its code."""

from typing import Annotated

import msgspec

BUILT_IN_DIGEST = "built in"


class StoredName(str):
    """A rule's name as a file or a record gave it. Only a built-in rule is loaded by one."""

    __slots__ = ()


class RuleIdentity(msgspec.Struct, frozen=True):
    """Which rule ran.

    Attributes:
        name: A built-in rule's name, or else its class's.
        digest: Of its source and its settings. It does not depend on where the file lies.
        finds_mean: Whether it says that it seeks the mean of the values.
    """

    name: Annotated[str, msgspec.Meta(max_length=200)] = "mean"
    digest: Annotated[str, msgspec.Meta(max_length=64)] = BUILT_IN_DIGEST
    finds_mean: bool = True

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
