"""The rules that ``--rule`` knows by name."""

from airmean.core.rule import Rule
from airmean.rules.mean import Mean
from airmean.rules.tdma import Tdma
from airmean.rules.zoom import Zoom

BUILT_IN: dict[str, type[Rule]] = {"mean": Mean, "zoom": Zoom, "tdma": Tdma}
