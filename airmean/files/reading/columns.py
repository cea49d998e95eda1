"""Which column holds what: by its heading if that is known, and else by its position."""

import logging

from airmean.errors import InputError, name_list
from airmean.files.reading.grid import Grid, Row
from airmean.files.reading.headings import MAX_COLUMNS, Kind, Role, candidates
from airmean.files.reading.numbers import is_number

logger = logging.getLogger(__name__)

_SAMPLE_ROWS = 100


def assign_columns(
    grid: Grid, kind: Kind, header: tuple[str, ...], rows: list[Row], wanted: str | None
) -> tuple[int, ...]:
    """Give each role the column with its heading, and the rest their columns by position."""
    found = {role: at[0] for role in kind.names if (at := candidates(role, header))}
    for role in kind.numbers:
        column = _number_column(grid, role, header, wanted if len(kind.numbers) == 1 else None)
        if column is not None:
            found[role] = column
    if len(found) < len(kind.roles):
        found |= _by_position(grid, kind, header, rows, found)
    return tuple(found[role] for role in kind.roles)


def _number_column(
    grid: Grid, role: Role, header: tuple[str, ...], wanted: str | None
) -> int | None:
    folded = [heading.casefold() for heading in header]
    if wanted and wanted.casefold() in folded:
        return folded.index(wanted.casefold())
    fitting = candidates(role, header)
    usual = [column for column in fitting if role.rank(header[column]) == 0]
    if len(fitting) > 1 and len(usual) != 1:
        listed = name_list(header[column] for column in fitting)
        raise InputError(
            f"{grid.path}: the columns {listed} could each be the {role.name}; "
            "choose one with --column NAME, or remove the others"
        )
    if fitting and wanted:
        logger.info("%s has no column %r; took %r", grid.path, wanted, header[fitting[0]])
    return fitting[0] if fitting else None


def _by_position(
    grid: Grid, kind: Kind, header: tuple[str, ...], rows: list[Row], found: dict[Role, int]
) -> dict[Role, int]:
    sample = rows[:_SAMPLE_ROWS]
    width = min(max(len(row.cells) for row in sample), MAX_COLUMNS)
    free = [
        at
        for at in range(width)
        if at not in found.values() and any(row.cell(at) for row in sample)
    ]
    names = [role for role in kind.names if role not in found]
    numbers = [role for role in kind.numbers if role not in found]
    rest = free[len(names) :]
    numeric = [
        at for at in rest if 2 * sum(is_number(row.cell(at)) for row in sample) >= len(sample)
    ]
    if len(rest) == len(numbers):
        numeric = rest
    # Text between the names and the numbers may mean that the names are elsewhere.
    in_order = not names or numeric == rest[: len(numbers)]
    if len(free) < len(names) or len(numeric) != len(numbers) or not in_order:
        raise _unclear_columns(
            grid, kind, header, rows[0], names, [header[at] for at in numeric if at < len(header)]
        )
    assigned = dict(zip(names + numbers, free[: len(names)] + numeric, strict=True))
    if header and len(kind.roles) > 2:
        taken = (
            f"{header[at]!r} as {role.name}" for role, at in assigned.items() if at < len(header)
        )
        logger.warning(
            "%s: took %s; head the columns %s to be sure", grid.path, ", ".join(taken), kind.header
        )
    return assigned


def _unclear_columns(
    grid: Grid, kind: Kind, header: tuple[str, ...], row: Row, names: list[Role], numeric: list[str]
) -> InputError:
    if not header:
        return InputError(
            f"{grid.place(row)}: {len(row.filled)} columns and no header, so it is unclear which "
            f"hold the {kind.noun}; add a header that names {kind.header}"
            + (", or make the table square" if len(kind.names) == 2 else "")
        )
    if len(numeric) > 1 == len(kind.numbers) and len(names) < 2:
        return InputError(
            f"{grid.path}: the columns {name_list(numeric)} could each hold the {kind.noun}; "
            "choose one with --column NAME"
        )
    missing = (role.name for role in kind.roles if not candidates(role, header))
    return InputError(
        f"{grid.path}: no {name_list(missing)} among the columns "
        f"{name_list(filter(None, header))}; head them {kind.header}"
    )
