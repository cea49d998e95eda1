"""The columns that each kind of file needs, and the headings that people give them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

MAX_COLUMNS = 200
"""Headings are looked for among this many columns."""

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "feet": 0.3048}
METRES |= dict.fromkeys(("metre", "metres", "meter", "meters"), 1.0)
DECIBELS = {"db", "dbm", "dbfs"}
LINEAR = {"linear", "lin", "ratio", "mw"}
UNITS = {*METRES, *DECIBELS, *LINEAR, "°c", "°f", "°", "℃", "℉", "c", "f", "k", "%", "v", "w"}

SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|avg):?", re.IGNORECASE)
"""What a row of totals is called."""

# Words that say nothing about which column is meant: "Source node ID" is "source".
_FILLERS = {
    *("node", "mote", "id", "name", "index", "idx", "no", "nr", "addr", "address", "mac"),
    *("mean", "avg", "average", "median", "pos", "position", "coord", "coordinate", "in"),
}


@dataclass(frozen=True)
class Role:
    """One column that a file needs. Its headings are in order of preference, the usual first."""

    headings: tuple[str, ...]

    @property
    def name(self) -> str:
        """Its usual heading."""
        return self.headings[0]

    def rank(self, heading: str) -> int | None:
        """Tell how well a heading fits: 0 is best, and None not at all."""
        words = [word for word in words_of(re.sub(r"[(\[].*", "", heading)) if word not in UNITS]
        forms = "".join(words), "".join(word for word in words if word not in _FILLERS)
        return next((self.headings.index(form) for form in forms if form in self.headings), None)


def _role(headings: str) -> Role:
    return Role(tuple(headings.split()))


@dataclass(frozen=True)
class Kind:
    """A kind of input file: its columns of names, then its columns of numbers."""

    noun: str
    header: str
    names: tuple[Role, ...]
    numbers: tuple[Role, ...]

    @property
    def roles(self) -> tuple[Role, ...]:
        """All its columns, in their usual order."""
        return self.names + self.numbers


SENDER = _role("tx src source from sender transmitter origin txid txnode srcid")
LISTENER = _role("rx dst dest destination to receiver listener target sink rxid rxnode dstid")
LOSS = _role("pathloss loss pl attenuation pathlossdb lossdb linkloss")
_GAIN = _role(
    "gain gaindb pathgain linkgain channelgain powergain beta rssi rssidbm rss rsrp rxpower "
    "receivedpower power level signal signalstrength s21"
)
_NODE = _role(
    "node nodeid nodename id name mote moteid sensor sensorid device deviceid agent radio "
    "station label"
)

GAINS = Kind("gains", "tx,rx,gain_db", (SENDER, LISTENER), (Role(_GAIN.headings + LOSS.headings),))
POSITIONS = Kind(
    "positions", "node,x,y", (_NODE,), (_role("x east easting"), _role("y north northing"))
)
VALUES = Kind(
    "values",
    "node,value",
    (_NODE,),
    (_role("value values val reading measurement temperature temp humidity initialvalue x0"),),
)


def words_of(heading: str) -> list[str]:
    """Split a heading into lower-case words, at punctuation and at humps: ``rxPower_dBm``."""
    text = unicodedata.normalize("NFKC", heading[:80])
    return re.findall(
        r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?<!_d)(?=[A-Z](?!m?\b))", " ", text).casefold()
    )


def unit_of(heading: str) -> str:
    """Give the unit that a heading names, as in ``x (cm)`` or ``gain_db``, or ""."""
    return next((word for word in reversed(words_of(heading)) if word in UNITS), "")


def candidates(role: Role, cells: Sequence[str]) -> list[int]:
    """List the columns whose headings fit a role, the best first."""
    ranks = {column: role.rank(cell) for column, cell in enumerate(cells[:MAX_COLUMNS])}
    return sorted(
        (column for column in ranks if ranks[column] is not None), key=lambda at: ranks[at] or 0
    )


def is_header(cells: Sequence[str], kind: Kind) -> bool:
    """Tell whether a row has a heading for every column of this kind of file."""
    return all(candidates(role, cells) for role in kind.roles)
