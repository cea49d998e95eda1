"""The rules that ``--rule`` knows by name, and the loading of a user's own."""

from airmean.core.rule import Rule
from airmean.rules.mean import Mean
from airmean.rules.tdma import Tdma
from airmean.rules.zoom import Zoom
from airmean.system.loading import find_code, instantiate

BUILT_IN: dict[str, type[Rule]] = {"mean": Mean, "zoom": Zoom, "tdma": Tdma}


def load_rule(choice: str | Rule | type[Rule]) -> Rule:
    """Give the rule that a user named: built in, ``FILE.py:CLASS``, ``MODULE:CLASS``, or itself."""
    chosen = BUILT_IN.get(choice, choice) if isinstance(choice, str) else choice
    rule: Rule = instantiate(find_code(chosen, Rule, key="rule", built_in=BUILT_IN), key="rule")
    return rule
