"""Tables with one row a node: positions and values."""

from dataclasses import replace

import numpy as np

from airmean.core.choices import MAX_NODES, MAX_SIZE
from airmean.core.units import Floats
from airmean.errors import name_list
from airmean.files.names import node_order
from airmean.files.reading.columns import (
    EAST,
    HEIGHT,
    INDEX,
    METRES,
    NODE,
    NORTH,
    POSITIONS,
    UNITS,
    VALUE,
    VALUES,
    Role,
    unit_of,
)
from airmean.files.reading.containers import read_array
from airmean.files.reading.input_file import InputFile
from airmean.files.reading.numbers import LIMIT, is_number, parse_numbers
from airmean.files.reading.table import find_table, load_rows

FIRST_ENTRY = "value[0]"
"""The heading by which a file says that it holds vectors."""

_EARTH_RADIUS_M = 6_371_008.8
_DEGREES = Role("lat latitude lon lng long longitude")


def positions_in(file: InputFile) -> tuple[tuple[str, ...], Floats]:
    """Give the nodes and their (nodes, 2) or, with heights, (nodes, 3) positions in metres."""
    if (array := read_array(file, POSITIONS)) is not None:
        if array.shape[1:] not in ((2,), (3,)):
            raise file.error(f"an array of shape {array.shape}; give (nodes, 2) or (nodes, 3)")
        return _one_row_each(file, "positions", None, array)
    load_rows(file, POSITIONS)
    found = find_table(file, POSITIONS)
    columns = [found[role] for role in (EAST, NORTH, HEIGHT) if role in found]
    if not all(map(is_number, file.cells(columns[2:]))):
        file.doubts.append(f"left out the heights in {file.labels([columns.pop()])}, as some lack")
    file.skip_columns([*found.values()])
    numbers, given = _finite(file, columns)
    headings = [file.heading(at) for at in columns]
    on_globe = all(map(_DEGREES.fits, headings[:2]))
    usual = ["°" if _DEGREES.fits(each) else unit_of(each) or "m" for each in headings]
    units = [unit.casefold() or usual[at // len(numbers)] for at, unit in enumerate(given)]
    scales = [(METRES | ({"°": 1.0} if on_globe else {})).get(unit) for unit in units]
    if None in scales:
        at = scales.index(None)
        raise file.error(f"{units[at]!r} is not a length; give metres", file.line_of(at))
    places = numbers * np.array(scales).reshape(len(columns), -1).T
    if on_globe:
        places[:, :2] = _on_local_plane(file, *places.T[:2])
    elif not (any(given) or unit_of(headings[0])) and _look_like_degrees(places[:, :2]):
        x, y = (file.labels([at]) for at in columns[:2])
        raise file.error(
            f"the columns {x} and {y} look like degrees; give --column lon={x},lat={y} or "
            f"--column lat={x},lon={y}, or if they are metres --column x_m={x},y_m={y}"
        )
    file.notes.append("degrees, as metres on a local plane" if on_globe else f"in {units[0]}")
    return _one_row_each(file, "positions", found.get(NODE), places)


def _look_like_degrees(places: Floats) -> bool:
    """As metres, they would lie within an arm's reach of each other, and far from the origin."""
    span, far = np.ptp(places, axis=0).max(), np.abs(places).max()
    return bool(
        0 < span < 2
        and 10 * span < far <= 180
        and (span < 0.1 or (places != places.round(2)).any())
    )


def _on_local_plane(file: InputFile, lon: Floats, lat: Floats) -> Floats:
    """Give the metres east and north of the nodes' centre."""
    if (wild := (np.abs(lat) > 90) | (np.abs(lon) > 360)).any():
        raise file.error(
            "this is no latitude and longitude in degrees", file.line_of(int(wild.argmax()))
        )
    east = ((lon - lon.min() + 180) % 360 - 180) * np.cos(np.radians(lat.mean()))
    return np.asarray(np.radians(np.c_[east - east.mean(), lat - lat.mean()]) * _EARTH_RADIUS_M)


def values_in(file: InputFile) -> tuple[tuple[str, ...], Floats]:
    """Give the nodes and their (nodes,) or (nodes, size) values."""
    if (array := read_array(file, VALUES)) is not None:
        if array.ndim not in (1, 2) or not array.size:
            raise file.error(f"an array of shape {array.shape}; give (nodes,) or (nodes, size)")
        _check_size(file, array[0].size)
        return _one_row_each(file, "values", None, array)
    load_rows(file, VALUES)
    if file.rows[0].cell(1) == FIRST_ENTRY and not file.options.column:
        file.options = replace(file.options, vector=True)
    found = find_table(file, VALUES)
    columns = _entries(file, found.get(NODE)) if file.options.vector else [found[VALUE]]
    file.skip_columns([*found.values(), *columns])
    values, given = _finite(file, columns)
    for start in range(0, len(given) * any(given), len(values)):
        _check_one_unit(file, given[start : start + len(values)], columns[start // len(values)])
    return _one_row_each(
        file, "values", found.get(NODE), values if file.options.vector else values[:, 0]
    )


def _entries(file: InputFile, node: int | None) -> list[int]:
    """List the columns of numbers, less the row numbers. A gap in one is reported later."""
    every = range(max(len(row.cells) for row in file.rows))
    columns = [at for at in every if at != node and (at or not INDEX.fits(file.heading(0)))]
    columns = [at for at in columns if any(is_number(row.cell(at)) for row in file.rows[:3])]
    _check_size(file, len(columns))
    return columns


def _check_size(file: InputFile, size: int) -> None:
    if not 1 <= size <= MAX_SIZE:
        raise file.error(f"a value has {size:,} entries; give 1 to the limit of {MAX_SIZE:,}")


def _check_one_unit(file: InputFile, given: list[str], column: int) -> None:
    units = [unit.replace(" ", "").replace("℃", "°C").replace("℉", "°F") for unit in given]
    first = next(filter(None, units), "")
    # Letters after a few numbers only are more likely a slip of the finger than a unit.
    trusted = first.casefold() in UNITS or all(units)
    for row, unit in zip(file.rows, units, strict=True):
        if unit and (unit != first or not trusted):
            problem = "is not a number" if unit == first else f"is not in {first} like those above"
            raise file.error(f"{row.cell(column)!r} {problem}; give values in one unit", row.line)
    file.notes += [f"in {first}"] if first else []


def _finite(file: InputFile, columns: list[int]) -> tuple[Floats, list[str]]:
    """Give (rows, columns) numbers, and the unit of each of ``file.cells``."""
    numbers, units = parse_numbers(file, cells := file.cells(columns))
    if not (finite := np.abs(numbers) <= LIMIT).all():
        raise file.not_finite(cells, int(finite.argmin()))
    return numbers.reshape(len(columns), -1).T, units


def _one_row_each(
    file: InputFile, what: str, column: int | None, numbers: Floats
) -> tuple[tuple[str, ...], Floats]:
    if (wild := np.argwhere(~(np.abs(numbers) <= LIMIT))).size:
        raise file.error(f"entry {wild[0].tolist()} is not a finite number; correct it")
    if column is None:
        in_order = len(file.expected) == len(numbers)
        names = [*file.expected] if in_order else [*map(str, range(len(numbers)))]
        file.notes.append(f"no names, so the rows are the nodes {name_list(names, most=3)}")
    else:
        names = file.names(file.cells([column]))
    first: dict[str, int] = {}
    for at, name in enumerate(names):
        if (earlier := first.setdefault(name, at)) != at and (
            numbers[earlier] != numbers[at]
        ).any():
            problem = (
                f"node {name} is given twice, first on {file.row_word} {file.line_of(earlier)}"
            )
            raise file.error(f"{problem}; keep one row, or give --node-column", file.line_of(at))
    if len(first) > MAX_NODES:
        raise file.error(f"it names more than the limit of {MAX_NODES:,} nodes")
    what += f", {numbers.shape[1]:,} numbers each," if numbers.ndim > 1 else ""
    file.tell(what, nodes := node_order(first))
    return nodes, numbers[[first[name] for name in nodes]]
