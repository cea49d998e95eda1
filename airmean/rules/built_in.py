"""The rules that ``--rule`` knows by name."""

from airmean.core.rule import Rule
from airmean.rules.mean import Mean

BUILT_IN: dict[str, type[Rule]] = {"mean": Mean}
