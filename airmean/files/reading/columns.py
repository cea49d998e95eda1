"""Which column holds what. Evidence narrows the candidates; if several remain, the user chooses.

The evidence is, in order: the user's flags, the headings, the cells, and the usual order.
"""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from airmean.errors import InputError
from airmean.files.reading.input_file import WHOLE, InputFile
from airmean.files.reading.numbers import DATE, is_number

MAX_COLUMNS = 200
"""Headings are looked for among this many columns."""

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "feet": 0.3048}
METRES |= dict.fromkeys(("metre", "metres", "meter", "meters"), 1.0)
_TIME_UNITS = {
    1e-9: "ns nsec nanos nanosecond nanoseconds",
    1e-6: "us μs usec μsec usecs micros microsec microsecond microseconds",
    1e-3: "ms msec msecs millis millisec millisecs millisecond milliseconds",
    1.0: "s sec secs second seconds sek sekunden secondes seg segundos",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86_400.0: "d days",
}
SECONDS = {name: seconds for seconds, names in _TIME_UNITS.items() for name in names.split()}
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
SERIES = Kind("series", "time,node,value", (TIME,))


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


_SAMPLE_ROWS = 2000
_NEGATIVE = re.compile(r"[-\u2212]\d")
_T = TypeVar("_T")


@dataclass(eq=False)
class _Column:
    at: int
    heading: str
    cells: list[str]

    def mostly(self, test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in self.cells) > len(self.cells)

    @cached_property
    def numeric(self) -> bool:
        return self.mostly(is_number)

    @cached_property
    def may_be_names(self) -> bool:
        unfit = self.mostly(lambda cell: not cell or DATE.match(cell) or _NEGATIVE.match(cell))
        return not (unfit or ASIDE.fits(self.heading))

    @cached_property
    def distinct(self) -> bool:
        """A few repeats pass, so that a node given twice is reported as that."""
        return 3 * len({*self.cells}) >= 2 * len(self.cells)

    @cached_property
    def counts_rows(self) -> bool:
        """Whether it numbers the rows from 0 or 1, in any order."""
        return len({*self.cells} & {*map(str, range(len(self.cells) + 1))}) == len(self.cells)

    @cached_property
    def is_index(self) -> bool:
        """Whether it is headed like the row numbers that pandas and R write."""
        return INDEX.fits(self.heading) and self.distinct and self.mostly(str.isdigit)


def assign_columns(file: InputFile, kind: Kind) -> dict[Role, int]:
    """Give each role its column. Nodes may have no names, and a vector's entries get no role."""
    rows = file.rows[:: len(file.rows) // _SAMPLE_ROWS + 1]
    width = min(max(len(row.cells) for row in rows), MAX_COLUMNS)
    every = (_Column(at, file.heading(at), [row.cell(at) for row in rows]) for at in range(width))
    # An empty column under a usual heading stays, so that its first gap is reported.
    usual = kind.header.split(",")
    columns = [
        each
        for each in every
        if any(each.cells) or each.heading.casefold() in usual or VALUE.fits(each.heading)
    ]
    numbers = [] if kind is VALUES and file.options.vector else kind.numbers
    found = _flagged(file, columns, file.options.node_column, kind.names)
    found |= _flagged(file, columns, file.options.column, numbers)

    def free() -> list[_Column]:
        return [each for each in columns if each not in found.values()]

    for role in numbers + [HEIGHT] * (kind is POSITIONS):
        if role not in found and _headed(role, free()):
            found[role] = _number_column(file, role, free())
    numbers = [role for role in numbers if role not in found]
    if SENDER in kind.names:
        ends = [[found[role]] if role in found else _headed(role, free()) for role in kind.names]
        found[SENDER], found[LISTENER] = pair = _link_ends(file, free(), numbers, *ends)
        if file.header and not any(ends):
            _require_leading(file, pair, columns, kind)
    elif NODE not in found and file.options.node_column != "none":
        found |= _node_column(file, free(), len(numbers))
        # Rows go by their order only where they hold nothing but their value.
        entries = sum(each.numeric and not each.is_index for each in columns)
        held = entries if file.options.vector else 1
        if kind is VALUES and NODE not in found and len(columns) > held:
            raise file.error(
                f"no column of {file.labels([each.at for each in columns])} names the nodes; add "
                "one, or give --node-column NAME, or --node-column none if the rows are in order"
            )
    found |= _by_order(file, numbers, [each for each in free() if not each.is_index])
    taken = ", ".join(f"{file.labels([found[role].at])} as {role.name}" for role in found)
    file.notes += [f"took column {taken}"] if found else []
    return {role: column.at for role, column in found.items()}


def _prefer(candidates: Iterable[_T], test: Callable[[_T], object]) -> list[_T]:
    """Keep the candidates that pass a test, unless none does."""
    candidates = list(candidates)
    return list(filter(test, candidates)) or candidates


def _headed(role: Role, columns: list[_Column]) -> list[_Column]:
    return [columns[at] for at in role.columns([each.heading for each in columns])]


def _flagged(
    file: InputFile, columns: list[_Column], flag: str | None, roles: list[Role]
) -> dict[Role, _Column]:
    """Take the columns that a flag names. It serves every file, so some may not be in this one."""
    labels = {file.labels([each.at]).casefold(): each for each in reversed(columns)}
    found, named = dict[Role, _Column](), []
    for item in filter(None, [flag] if str(flag).casefold() in labels else (flag or "").split(",")):
        meaning, _, wanted = ("", "", item) if item.casefold() in labels else item.rpartition("=")
        if (column := labels.get(wanted.strip().casefold())) is None:
            file.notes += [f"no column is called {wanted}"] if wanted != "none" else []
        elif meaning:
            column.heading = file.meanings[column.at] = meaning.strip()
            found |= {role: column for role in roles if role.fits(meaning)}
        else:
            named.append(column)
    return dict(zip(roles, named, strict=True)) if len(named) == len(roles) else found


def _number_column(file: InputFile, role: Role, free: list[_Column]) -> _Column:
    """Choose among the columns whose headings fit. Only the usual heading outranks a rival."""
    pool = _prefer(_headed(role, free), lambda each: each.numeric)
    best, *others = (role.rank(each.heading) for each in pool)
    wins = best not in others and (best == 0 or role not in (GAIN, VALUE))
    if role is GAIN:
        # A radio's settings are called gain or power too, but hardly vary from link to link.
        steady = len({*pool[0].cells}) <= min(2, len(pool[0].cells) // 2)
        wins = wins and not steady and bool(unit_of(pool[0].heading))
        levels = (each for each in free if steady and each.mostly(_NEGATIVE.match))
        pool += [each for each in levels if each not in pool and not ASIDE.fits(each.heading)]
    if len(pool) > 1 and not wins:
        raise _unclear(file, [role], pool)
    return pool[0]


def _link_ends(
    file: InputFile, free: list[_Column], numbers: list[Role], *headed: list[_Column]
) -> tuple[_Column, _Column]:
    """Find the two columns that draw on one set of names."""
    tx, rx = headed
    rest = [each for each in free if each.may_be_names and not (each.is_index or each in tx + rx)]
    every = (
        itertools.product(tx or rest, rx or rest) if tx or rx else itertools.combinations(rest, 2)
    )
    pairs = _prefer(every, lambda pair: _share_names(pair[0].cells, pair[1].cells))
    if len(free) == 2 + len(numbers):
        pairs = _prefer(pairs, lambda pair: [*pair] == free[TIME in numbers :][:2])
    # A number and an address for each node give the same links.
    senders = [sender.cells for sender, _ in pairs]
    alike = all(len({*each}) == len({*zip(*senders, strict=True)}) for each in senders)
    if len(pairs) != 1 and not (len(tx) > 1 and len(rx) > 1 and alike):
        raise _unclear(file, [SENDER, LISTENER], [*dict.fromkeys(itertools.chain(*pairs))])
    return pairs[0]


def _require_leading(
    file: InputFile, pair: tuple[_Column, _Column], columns: list[_Column], kind: Kind
) -> None:
    """Under unknown headings, only the usual order shows which way the links go."""
    if [*pair] != columns[columns[0].is_index + (kind is TRACE) :][:2]:
        raise _unclear(file, kind.names, [*pair])
    ends = file.labels([each.at for each in pair])
    file.doubts.append(f"took the columns {ends} for tx, rx; give --node-column to be sure")


def _share_names(first: list[str], second: list[str]) -> bool:
    shared = len({*first} & {*second})
    return first != second and 2 * shared >= max(len({*first}), len({*second}), 3)


def _node_column(file: InputFile, free: list[_Column], needed: int) -> dict[Role, _Column]:
    """Find the column of names, if there is one, leaving the ``needed`` columns of numbers."""

    def is_expected(column: _Column) -> bool:
        return column.mostly({*file.expected}.__contains__)

    def may_name(column: _Column) -> bool:
        whole = WHOLE.fullmatch if column.at == 0 else str.isdigit
        placed = column.at == 0 or (file.header and not file.options.vector)
        numbered = (placed and all(map(whole, filter(is_number, column.cells)))) or is_expected(
            column
        )
        spare = sum(each.numeric for each in free) > needed
        fits = numbered and spare if column.numeric else True
        return bool(fits and column.may_be_names and column.distinct)

    headed = _prefer(_headed(NODE, free), lambda each: each.distinct)
    certain = [each for each in headed if not (ID.fits(each.heading) and each.counts_rows)]
    pool = headed + [each for each in free if not certain and each not in headed and may_name(each)]
    pool = _prefer(pool, lambda each: NODE.rank(each.heading) == 0)
    pool = [each for each in pool if not each.is_index or all(each.numeric for each in pool)]
    pool = _prefer(_prefer(pool, is_expected), certain.__contains__)
    if not pool:
        return {}
    best, *others = pool
    first = all(each.is_index for each in free if each.at < best.at)
    if best in certain:  # Any others are second names, unless both are numbers.
        sure = sum(each.numeric for each in pool) < 2 or NODE.rank(best.heading) == 0
    elif not others:
        sure = first or is_expected(best) or not best.numeric
    else:
        bare = not file.header or len(file.header) == needed + 1
        sure = first and (bare or not any(_rivals(each, best) for each in others))
        if sure and not bare and best.numeric:
            file.doubts.append(f"took {best.heading} for the node; give --node-column to be sure")
    if not sure:
        raise _unclear(file, [NODE], pool)
    return {NODE: best}


def _rivals(column: _Column, first: _Column) -> bool:
    """Tell whether a later column is as likely to name the nodes as the first is."""
    if not column.numeric:
        return first.numeric or not any(" " in cell for cell in column.cells)
    beside = column.at == first.at + 1 or column.counts_rows
    return first.numeric and (beside or not ID.fits(first.heading))


def _by_order(file: InputFile, roles: list[Role], free: list[_Column]) -> dict[Role, _Column]:
    """Give the numbers that no heading claims the columns that remain."""
    pool = [each for each in free if each.numeric or len(free) == len(roles)]
    pool = _prefer(pool, lambda each: len(roles) > 1 or not ASIDE.fits(each.heading))
    if roles == [EAST, NORTH] and len(pool) == 3 and not file.header:
        roles = [*roles, HEIGHT]
    if roles and len(pool) != len(roles):
        raise _unclear(file, roles, pool)
    return dict(zip(roles, pool, strict=False))


def _unclear(file: InputFile, roles: list[Role], pool: list[_Column]) -> InputError:
    wanted = " and ".join(role.name for role in roles)
    flag = (
        f"--{'column' if roles[0].is_number else 'node-column'} {','.join(['NAME'] * len(roles))}"
    )
    if len(pool) < len(roles):
        every = file.labels(range(len(file.rows[0].cells)))
        return file.error(f"no {wanted} among the columns {every}; add that, or give {flag}")
    places = file.labels([each.at for each in pool])
    return file.error(f"the {wanted} could be in the columns {places}; choose with {flag}")
