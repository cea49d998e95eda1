"""The columns that each kind of file needs, and the headings that people give them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

MAX_COLUMNS = 200
"""Headings are looked for among this many columns."""

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "feet": 0.3048}
METRES |= dict.fromkeys(("metre", "metres", "meter", "meters"), 1.0)
SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
SECONDS |= {"min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0}
DECIBELS = {"db", "dbm", "dbfs"}
LINEAR = {"linear", "lin", "ratio", "mw"}
UNITS = {*METRES, *DECIBELS, *LINEAR, "°c", "°f", "°", "℃", "℉", "c", "f", "k", "%", "v", "w"}

SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|avg):?", re.IGNORECASE)
"""What a row of totals is called."""


@dataclass(frozen=True)
class Role:
    """What a column may hold: its headings, the usual first, and words that may surround them."""

    headings: str
    fillers: str = "node|mean|avg|average|median|pos|position|coord|coordinate|gps|deg|in"
    is_number: bool = True

    @property
    def name(self) -> str:
        """Its usual heading."""
        return self.headings.split()[0]

    def rank(self, heading: str) -> int | None:
        """Tell how well a heading fits: 0 is best, and None not at all."""
        words = words_of(re.sub(r"[(\[].*", "", heading))
        if not self.is_number and unit_of(heading) in DECIBELS:
            return None  # "tx (dBm)" is a power.
        bare = "".join(word for word in words if not (self.is_number and word in UNITS))
        known = self.headings.split()
        pattern = f"(?:{self.fillers}){{,3}}?({'|'.join(known)})(?:{self.fillers}){{,3}}"
        found = re.fullmatch(pattern, bare) or re.fullmatch(pattern, "".join(words))
        return known.index(found[1]) if found else None

    def fits(self, heading: str) -> bool:
        """Tell whether a heading is one of its own."""
        return self.rank(heading) is not None

    def columns(self, header: Sequence[str]) -> list[int]:
        """List the columns whose headings fit, the best first."""
        fitting = (at for at, heading in enumerate(header[:MAX_COLUMNS]) if self.fits(heading))
        return sorted(fitting, key=lambda at: (self.rank(header[at]), len(header[at])))


_ID = "id|name|index|idx|no|nr|num|number|addr|address|mac"
_NODES = "node mote sensor device agent radio station"
_OF_NODE = "|".join([_ID, *_NODES.split()])
_GAINS = "gain gaindb pathgain linkgain channelgain powergain beta s21"

SENDER = Role("tx src source from sender transmitter origin", _OF_NODE, False)
LISTENER = Role("rx dst dest destination to receiver listener target sink", _OF_NODE, False)
NODE = Role(f"{_NODES} id name label mac addr address host site", _ID, False)
INDEX = Role("index idx row unnamed0 level0 no nr n i", "id|no|nr|num|number")
ID = Role("id")
RECEIVED = Role(
    "rssi rssidbm rss rsrp rxpower receivedpower rxdbm power level signal signalstrength"
)
LOSS = Role("pathloss loss pl attenuation pathlossdb lossdb linkloss")
GAIN = Role(f"{_GAINS} {RECEIVED.headings} {LOSS.headings}")
SENT = Role("txpower txpowerdbm txpwr txdbm ptx transmitpower transmissionpower")
CHANNEL = Role("channel chan ch")
TIME = Role("time t timestamp datetime elapsed ts date", "|".join(SECONDS))
EAST = Role("x east easting lon lng long longitude")
NORTH = Role("y north northing lat latitude")
HEIGHT = Role("z height alt altitude elevation")
VALUE = Role("value values val reading measurement temperature temp humidity initialvalue x0")
ASIDE = Role(
    f"{TIME.headings} {CHANNEL.headings} {SENT.headings} {HEIGHT.headings} x y day epoch seq count "
    "battery note remark comment description status"
)
"""Columns that come with the data. They are never names, and the numbers only if no others are."""


@dataclass(frozen=True)
class Kind:
    """A kind of input file, with its columns in their usual order."""

    noun: str
    header: str
    roles: tuple[Role, ...]

    @property
    def names(self) -> list[Role]:
        """The columns that name nodes."""
        return [role for role in self.roles if not role.is_number]

    @property
    def numbers(self) -> list[Role]:
        """The others."""
        return [role for role in self.roles if role.is_number]


GAINS = Kind("gains", "tx,rx,gain_db", (SENDER, LISTENER, GAIN))
TRACE = Kind("traces", "time_s,tx,rx,gain_db", (TIME, SENDER, LISTENER, GAIN))
POSITIONS = Kind("positions", "node,x,y", (NODE, EAST, NORTH))
VALUES = Kind("values", "node,value", (NODE, VALUE))


def has_headings(cells: Sequence[str], roles: Sequence[Role]) -> bool:
    """Tell whether a row has a heading for each of these roles."""
    return all(role.columns(cells) for role in roles)


def words_of(heading: str) -> list[str]:
    """Split a heading into lower-case words, at punctuation and at humps: ``rxPower_dBm``."""
    text = unicodedata.normalize("NFKC", heading[:80])
    humps = r"(?<=[a-z]{2})(?<!_d)(?=[A-Z](?!m?\b))"
    return re.findall(r"[^\W_]+", re.sub(humps, " ", text).casefold())


def unit_of(heading: str) -> str:
    """Give the unit that a heading names, as in ``x (cm)`` or ``gain_db``, or ""."""
    return next((word for word in reversed(words_of(heading)) if word in UNITS), "")
