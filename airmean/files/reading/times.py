"""Times as logs write them: dates, clock times and counts. Each is read rightly, or asked about."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime

import numpy as np
from dateutil import parser

from airmean.core.units import Floats, Ints
from airmean.errors import InputError
from airmean.files.reading.columns import SECONDS, words_of
from airmean.files.reading.input_file import InputFile, Row
from airmean.files.reading.numbers import LIMIT, parse_numbers

_DAY_S = 86_400.0
_YEAR_S = 365.25 * _DAY_S
_LATEST_S = 1e11  # Over 3,000 years.
_EPOCH_S = 6.7e8, 2.5e9  # 1991 to 2049. Below that lie .NET's ticks, were they nanoseconds.
_SERIAL_DAYS = 2e4, 3e6  # Of spreadsheets, modified Julian dates, MATLAB and Julian dates.
_COUNTER_BITS = 16, 24, 31, 32
_SAMPLE_ROWS = 50

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]{0,6}\.?"
_NUMERIC_DATE = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)(?!\d)\.?")
_NAMED_DATE = re.compile(
    rf"(?:[a-zA-Z]{{3,9}},? )?(?:(?:\d{{4}}[- /])?{_MONTH}[- /]+\d\d?(?:,? \d{{4}})?"
    rf"|\d\d?\.?[- /]?{_MONTH}(?:[- /]?(?:\d{{4}}|\d\d))?)(?![\d:])"
)
_COMPACT_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)(?=[T_ -]\d)")
_DIGITS = re.compile(r"((?:\d\d){4,7})(?:[.,](\d+)|(?<=\d{14})(\d{3}))?")
_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d|60))?([.,]\d+)? ?([ap]\.?m\.?)?", re.I)
_OTHER_CLOCK = re.compile(r"(\d\d)([-.:]?)(\d\d)\2(\d\d)(?::(?=\d{3}$)|(?![\d:]))")
_MIDNIGHT = re.compile(r"(?:[ T]00:00(?::00)?)?$")
_DATE_PARTS = "year", "month", "day", "hour", "minute", "second"

# Words in a heading that say where a time counts from, and nothing of its unit.
_NO_UNIT = {"utc", "gmt", "local", "unix", "epoch", "posix", "elapsed", "rel", "relative", "abs"}
_NO_UNIT |= {"absolute", "since", "start", "sim", "simulated", "wall", "gps", "ts", "iso"}
_COUNTS = re.compile(r"(tick|sample|frame|slot|cycle|step|count|week|year)s?|jiffies|asn|[cdp]s|m")
_GLUED_UNIT = re.compile(r"(?:timestamp|time|elapsed|ts|t)(\w{2,})")
_UNIT_CHOICES = "--time-unit ns, us, ms, s, min, h or days"


def is_moment(cell: str) -> bool:
    """Tell whether a cell is written like a date or a clock time."""
    return bool(_date_in(cell) or _CLOCK.fullmatch(cell))


def _date_in(cell: str) -> re.Match[str] | None:
    return _NUMERIC_DATE.match(cell) or _COMPACT_DATE.match(cell) or _NAMED_DATE.match(cell)


def join_dates_and_times(file: InputFile) -> None:
    """Where a moment takes several columns, put it whole in the first, and empty the others."""
    sample = file.rows[:_SAMPLE_ROWS]
    columns = [[row.cell(at) for row in sample] for at in range(len(sample[0].cells))]
    days = [at for at, cells in enumerate(columns) if all(map(_is_day, cells))]
    clocks = [at for at, cells in enumerate(columns) if all(map(_CLOCK.fullmatch, cells))]
    headed = {"".join(words_of(heading)): at for at, heading in enumerate(file.header)}
    if days and clocks:
        parts = [days[0], clocks[0]]
        after = {row.cell(clocks[0] + 1).casefold() for row in sample}
        if after <= {"am", "pm"}:
            parts.append(clocks[0] + 1)
        moments = [
            " ".join([_MIDNIGHT.sub("", row.cell(parts[0])), *map(row.cell, parts[1:])])
            for row in file.rows
        ]
    elif all(part in headed for part in _DATE_PARTS[:3]):
        parts = [headed[part] for part in _DATE_PARTS if part in headed]
        moments = [
            "{}-{}-{} {}:{:0>2}:{:0>2}".format(*map(row.cell, parts), 0, 0, 0) for row in file.rows
        ]
    else:
        return
    first, rest = parts[0], set(parts[1:])
    if file.header:
        # Between spaces, one heading may stand over a date and a time.
        spans = len(columns) - len(file.header) if file.delimiter == " " else 0
        header = (*file.header[: first + 1], *[""] * spans, *file.header[first + 1 :])
        file.header = _with_moment(header, "time", first, rest)
    file.rows = [
        Row(row.line, _with_moment(row.cells, moment, first, rest))
        for row, moment in zip(file.rows, moments, strict=True)
    ]


def _is_day(cell: str) -> bool:
    found = _date_in(cell)
    return bool(found and _MIDNIGHT.fullmatch(cell, found.end()))


def _with_moment(cells: Sequence[str], moment: str, first: int, rest: set[int]) -> tuple[str, ...]:
    return tuple(moment if at == first else "" if at in rest else c for at, c in enumerate(cells))


def read_times(file: InputFile, column: int, streams: Ints) -> Floats:
    """Give each row's time in seconds.

    Args:
        file: With its rows of data.
        column: The one that holds the times.
        streams: (rows,) which link or node each row belongs to. A file may list them one after
            the other, so time only has to go forward within each.
    """
    cells = file.cells([column])
    if _CLOCK.fullmatch(cells[0]):
        time_s = _across_midnight(_clock_times(file, cells), streams)
    elif _date_in(cells[0]):
        time_s = _dates(file, cells, cells)
    else:
        time_s = _counts(file, cells, file.heading(column))
    if not (timely := np.abs(time_s) < _LATEST_S).all():
        raise _no_time(file, cells, int(timely.argmin()))
    _check_for_jumps(file, cells, time_s, streams)
    return time_s


def _no_time(file: InputFile, cells: list[str], at: int) -> InputError:
    problem = f"{cells[at]!r:.40} is not a time; give seconds, or as 2024-02-03 10:00:01.5"
    return file.error(problem, file.line_of(at))


def _clock_times(file: InputFile, cells: list[str]) -> Floats:
    """Read times of day, or a stopwatch's hours, minutes and seconds."""
    matches = [_CLOCK.fullmatch(cell) for cell in cells]
    if None in matches:
        raise _no_time(file, cells, matches.index(None))
    fields = [match.groups() for match in matches if match]
    leading = file.options.time_unit
    if any(seconds or half for _, _, seconds, _, half in fields):
        leading = "h"
    elif any(fraction for _, _, _, fraction, _ in fields):
        leading = "min"
    elif leading not in ("h", "min"):
        raise file.error(
            f"{cells[0]} may be hours and minutes, or minutes and seconds; give --time-unit h or "
            "--time-unit min",
            file.line_of(0),
        )
    file.notes.append("times on a clock")
    time_s = []
    for first, second, third, fraction, half in fields:
        lead = int(first) % 12 + 12 * (half[0] in "pP") if half else int(first)
        whole = (60 * lead + int(second)) * (60 if leading == "h" else 1) + int(third or 0)
        time_s.append(whole + float((fraction or "0").replace(",", ".")))
    return np.array(time_s)


def _across_midnight(time_s: Floats, streams: Ints) -> Floats:
    """Add a day wherever the clock falls back by more than half of one."""

    def unwrapped(own_s: Floats) -> Floats:
        steps_s = np.diff(own_s, prepend=own_s[0])
        forward = 1 if np.sign(steps_s).sum() >= 0 else -1  # A log may list the newest first.
        return np.asarray(own_s + forward * _DAY_S * np.cumsum(forward * steps_s < -_DAY_S / 2))

    starts = np.flatnonzero(np.diff(streams)) + 1
    if len(starts) >= len(np.unique(streams)) or len(starts) == len(streams) - 1:
        return unwrapped(time_s)
    return np.concatenate([unwrapped(own_s) for own_s in np.split(time_s, starts)])


def _dates(file: InputFile, cells: list[str], spelled: list[str]) -> Floats:
    """Read dates, in whichever order of day and month fits them all."""
    zones = set[str]()
    numeric = _NUMERIC_DATE.match(spelled[0])
    orders = ["ymd"]
    if numeric and len(numeric[1]) < 4:
        orders = ["dmy", "mdy", *["ymd"] * (len(numeric[4]) < 4)]
        orders = [file.options.date_order] if file.options.date_order in orders else orders
    readings = {}
    for order in orders:
        seconds = {cell: _timestamp(cell, order, zones) for cell in dict.fromkeys(spelled)}
        readings[order] = np.array([seconds[cell] for cell in spelled])
    whole = {order: each for order, each in readings.items() if not np.isnan(each).any()}
    if not whole:
        raise _no_time(file, cells, max(int(np.isnan(each).argmax()) for each in readings.values()))
    if len(zones) > 1:
        raise file.error(
            f"its times are in the zones {' and '.join(sorted(zones))}; write each as an offset, "
            "as in 10:00:01+02:00"
        )
    first, *others = (each - each[0] for each in whole.values())
    if any(np.abs(other - first).max() > 1e-3 for other in others):
        raise file.error(
            f"the day and the month in dates such as {cells[0]!r:.40} could be swapped; give "
            + " or ".join(f"--date-order {order}" for order in whole),
            file.line_of(0),
        )
    file.notes.append("times as dates")
    return next(iter(whole.values()))


def _timestamp(cell: str, order: str, zones: set[str]) -> float:
    """Give the seconds since 1970, or NaN. A zone that is only named is added to ``zones``."""

    def zone(name: str | None, offset_s: int | None) -> int:
        zones.update([name] if name and offset_s is None else [])
        return offset_s or 0

    if not (found := _date_in(cell)):
        return np.nan
    day, clock = found[0], cell[found.end() :].lstrip("T_-, ")
    if other := _OTHER_CLOCK.match(clock):
        fraction = "." * other[0].endswith(":")
        clock = f"{other[1]}:{other[3]}:{other[4]}{fraction}{clock[other.end() :]}"
    try:
        if found.re is not _NAMED_DATE:  # dateutil would swap a day and a month that do not fit.
            numbers = (int(each) for each in found.groups() if each.isdigit())
            part = dict(zip(order, numbers, strict=True))
            day = date(part["y"] + 2000 * (part["y"] < 100), part["m"], part["d"]).isoformat()
        try:
            moment = datetime.fromisoformat(f"{day} {clock}".strip())  # Thirty times as fast.
            if re.match(r"\d\d[.,]", clock):
                return np.nan
        except ValueError:
            if clock and not _CLOCK.match(clock):
                return np.nan
            moment = parser.parse(f"{day} {clock}", default=datetime(2000, 1, 1), tzinfos=zone)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, ArithmeticError):
        return np.nan


def _counts(file: InputFile, cells: list[str], heading: str) -> Floats:
    """Read plain numbers, in the unit that the cells, the heading, the user or their size gives."""
    unit = _stated_unit(file, heading) or file.options.time_unit
    if unit in (None, "date") and (spelled := _as_dates(file, cells, asked=unit == "date")):
        return _dates(file, cells, spelled)
    counts, units = parse_numbers(file, cells)
    if not (finite := np.abs(counts) <= LIMIT).all():
        raise _no_time(file, cells, int(finite.argmin()))
    if unit in (None, "date"):
        unit = units[0] or _unit_by_size(file, cells, counts, heading)
    scales = np.array([SECONDS.get((each or unit).casefold(), np.nan) for each in units])
    file.notes.append(f"times in {units[0] or unit}")
    return np.asarray(_unwrapped_counter(file, counts) * scales)


def _stated_unit(file: InputFile, heading: str) -> str | None:
    """Give the unit that a heading names. One that is not known is refused."""
    words = words_of(heading)
    words += [glued[1] for word in words if (glued := _GLUED_UNIT.fullmatch(word))]
    bracketed = words_of("".join(re.findall(r"[(\[].*", heading)))
    scaled = any(word[0].isdigit() and word != "1970" for word in bracketed[:1])
    if not scaled and (unit := next((w for w in (*bracketed, *words) if w in SECONDS), None)):
        return unit
    unknown = (bracketed and not _NO_UNIT & {*bracketed}) or any(map(_COUNTS.fullmatch, words))
    if unknown and not file.options.time_unit:
        raise file.error(
            f"the unit of the times under {heading!r:.60} is not known; give {_UNIT_CHOICES}, or "
            "convert them to seconds"
        )
    return None


def _as_dates(file: InputFile, cells: list[str], *, asked: bool) -> list[str] | None:
    """Spell out numbers such as 20250611142958, if all of them are dates."""
    spelled = []
    for cell in cells:
        if not (found := _DIGITS.fullmatch(cell)):
            return None
        has_century = found[1].startswith(("19", "20"))
        digits = (found[1] if has_century else f"20{found[1]}").ljust(14, "0")
        spelled.append(f"{digits[:8]}T{digits[8:]}.{found[2] or found[3] or 0}")
        likely = asked or ("1990" <= digits < "2050" and (has_century or len(found[1]) == 12))
        if not likely or np.isnan(_timestamp(spelled[-1], "ymd", set())):
            return None
    if not asked and (len(cells[0]) < 12 or not spelled[0].startswith(cells[0][:8])):
        raise file.error(
            f"{cells[0]} may be a date or a count; give --time-unit date, or {_UNIT_CHOICES}",
            file.line_of(0),
        )
    return spelled


def _unit_by_size(file: InputFile, cells: list[str], counts: Floats, heading: str) -> str:
    """Tell a count since 1970 by its size, and take other numbers for seconds unless unlikely."""
    if len(distinct := np.unique(counts)) < 2:
        return "s" if abs(counts[0]) < _LATEST_S else "ns"
    middle, step = float(np.median(distinct)), float(np.median(np.diff(distinct)))
    for unit in "s", "ms", "us", "ns":
        if _EPOCH_S[0] < middle * SECONDS[unit] < _EPOCH_S[1]:
            return unit
    if _SERIAL_DAYS[0] < middle < _SERIAL_DAYS[1] and _look_like_days(distinct, step, heading):
        problem = "may count days, as a spreadsheet does; give --time-unit days or --time-unit s"
        raise file.error(f"{cells[0]} {problem}", file.line_of(0))
    if middle >= _LATEST_S:
        raise file.error(f"{cells[0]} has no unit; give {_UNIT_CHOICES}", file.line_of(0))
    if step >= 100 or (_SERIAL_DAYS[0] < middle and step < 1 and np.ptp(distinct) < 10):
        file.doubts.append(
            f"took the times, which state no unit, for seconds, so they span {np.ptp(distinct):g} "
            f"s; give {_UNIT_CHOICES} to be sure"
        )
    return "s"


def _look_like_days(distinct: Floats, step: float, heading: str) -> bool:
    """Tell days by their long decimals, which fall on whole seconds or would be a moment's log."""
    as_seconds = distinct * _DAY_S
    on_seconds = np.abs(as_seconds - as_seconds.round()).max() < 0.05
    too_brief = step < 2e-3 and np.ptp(distinct) < 60
    long_decimals = (distinct != distinct.round(3)).any()
    return bool((long_decimals and (on_seconds or too_brief)) or "date" in heading.casefold())


def _unwrapped_counter(file: InputFile, counts: Floats) -> Floats:
    """Carry on a counter that has run over, as a microcontroller's milliseconds do in 50 days."""
    steps = np.diff(counts, prepend=counts[0])
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    for period in (2.0**bits for bits in _COUNTER_BITS):
        wraps = (steps < -period / 2) & (np.abs(steps + period) <= min(20 * usual, period / 100))
        if wraps.any() and np.abs(counts).max() < period and (steps[~wraps] >= 0).all():
            line = f"{file.row_word} {file.line_of(int(wraps.argmax()))}"
            file.doubts.append(f"the time runs over at {period:,.0f} on {line}; counted on from it")
            return np.asarray(counts + period * np.cumsum(wraps))
    return counts


def _check_for_jumps(file: InputFile, cells: list[str], time_s: Floats, streams: Ints) -> None:
    """Find a clock that was set, or set back, while it logged."""
    if len(distinct := np.unique(time_s)) < 3:
        return
    gaps_s = np.diff(distinct)
    gap_s, usual_s = gaps_s.max(), np.quantile(gaps_s, 0.5, method="lower")
    by_stream = np.argsort(streams, kind="stable")
    steps_s = np.diff(time_s[by_stream]) * (np.diff(streams[by_stream]) == 0)
    back = by_stream[1:][steps_s < -2 * usual_s]
    if gap_s > max(1000 * usual_s, 10 * (np.ptp(distinct) - gap_s), 60):
        later = time_s > distinct[gaps_s.argmax()]
        at, jump = int((later != later[0]).argmax()), f"jumps by {_in_words(gap_s)}"
    elif len(back) and np.count_nonzero(steps_s < 0) <= min(
        streams.max() + 1, (steps_s > 0).sum() / 2
    ):
        at, jump = int(back.min()), f"goes back by {_in_words(-steps_s.min())}"
    else:
        return
    problem = f"the time {jump}, to {cells[at]:.40}"
    remedy = "if a clock was set or restarted there, keep the rows on one side"
    if gap_s > 10 * _YEAR_S:
        raise file.error(f"{problem}; {remedy}", file.line_of(at))
    file.doubts.append(f"on {file.row_word} {file.line_of(at)} {problem}; {remedy}")


def _in_words(seconds: float) -> str:
    units = {"years": _YEAR_S, "days": _DAY_S, "hours": 3600.0, "s": 1.0}
    name = next((name for name, size in units.items() if seconds >= 2 * size), "s")
    return f"{seconds / units[name]:.3g} {name}"
