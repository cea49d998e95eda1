"""Node names in files: their one order, and how they stay text in a spreadsheet."""

import re
import unicodedata
from collections.abc import Iterable

# A spreadsheet runs a cell that starts like a formula, and airmean's reader takes # and // for
# a comment and 7.0 for 7. An apostrophe in front stops them all.
_NEEDS_APOSTROPHE = re.compile(r"'*(?:[-=+@#%\s]|//|\d+[.,]0+$)")
_NEEDS_QUOTES = re.compile(r'[,;|"#\s]')


def node_order(names: Iterable[str]) -> tuple[str, ...]:
    """Sort names as people count (2 before 10), so that no result depends on a file's row order."""
    return tuple(sorted(names, key=_sort_key))


def _sort_key(name: str) -> tuple[list[tuple[int, str]], str]:
    parts = re.split(r"([0-9]+)", name.casefold())
    # Digits compare by length, then as text, which holds for any number of them.
    return [
        (len(part.lstrip("0")), part.lstrip("0")) if index % 2 else (0, part)
        for index, part in enumerate(parts)
    ], name


def loosely(name: str) -> str:
    """Give what is left of a name without its case, spacing, leading zeros and last full stop."""
    return re.sub(r"^0+|[\s_]|[.,:;]$", "", unicodedata.normalize("NFKC", name).casefold())


def to_cell(text: str) -> str:
    """Write user text as a CSV cell that no spreadsheet runs, and that ``from_cell`` restores."""
    if _NEEDS_APOSTROPHE.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def from_cell(cell: str) -> str:
    """Give the name in a parsed cell, in the one Unicode form that all systems can agree on."""
    escaped = cell.startswith("'") and _NEEDS_APOSTROPHE.match(cell)
    return unicodedata.normalize("NFC", cell[1:] if escaped else cell)
