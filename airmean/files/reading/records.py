"""Rows from nested data: JSON, networkx's edge lists, and Python's dicts, arrays and frames."""

import ast
import contextlib
import io
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from airmean.errors import InputError
from airmean.files.names import to_cell
from airmean.files.reading.headings import VALUES, Kind

_EDGE = re.compile(r"(\S+)[ ,;\t](\S+)[ ,;\t](\{.*\})")


def records_as_csv(text: str, kind: Kind) -> str | None:
    """Turn JSON, a JSON object a line, or lines of ``a b {'weight': -55}`` into CSV."""
    if not re.match(r"\s*[\[{]|.*\{.*\}\s*(\n|$)", text[:1000]):
        return None
    lines = list(filter(None, map(str.strip, text.split("\n"))))
    for document in text, f"[{','.join(lines)}]":
        with contextlib.suppress(ValueError, TypeError, RecursionError):
            return _csv(json.loads(document), kind)
    with contextlib.suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        edges: list[Any] = [_EDGE.fullmatch(line) for line in lines]
        return _csv([{"tx": e[1], "rx": e[2], **ast.literal_eval(e[3])} for e in edges], kind)
    return None


def as_file(data: Any, kind: Kind) -> bytes:
    """Give the CSV or .npy file that holds a data frame, a dict, an array or a list of rows."""
    if hasattr(data, "to_csv"):
        named = data.index.names != [None] or data.index.tolist() != [*range(len(data))]
        if named or data.ndim > 1:
            return str(data.to_csv(index=named)).encode()
    with contextlib.suppress(ValueError):  # Rows that differ in length are no array.
        array = np.asarray(data)
        links = len(kind.names) > 1 and array.shape[1:] == (len(kind.roles),)
        if array.ndim and array.dtype.kind in "fiuc" and not (links and array.shape != (3, 3)):
            np.save(content := io.BytesIO(), array)
            return content.getvalue()
    try:
        return _csv(data, kind).encode()
    except (TypeError, ValueError):
        raise InputError(
            f"{data!r:.80} is no table; give a file or rows of {kind.header}"
        ) from None


def _csv(data: Any, kind: Kind) -> str:
    def cell(item: Any) -> str:
        return to_cell(item) if isinstance(item, str) else "" if item is None else f'"{item}"'

    return "".join(",".join(map(cell, row)) + "\n" for row in _rows(data, kind))


def _rows(data: Any, kind: Kind) -> list[list[Any]]:
    if not isinstance(data, Mapping):
        data = list(data)
        if not all(isinstance(each, Mapping) for each in data):
            return [_items(each) for each in data]
        header = list(dict.fromkeys(key for record in data for key in record))
        return [header, *([record.get(key) for key in header] for record in data)]
    for key in kind.noun, *(("links", "edges") if kind.names[1:] else ("nodes",)), "data":
        if isinstance(data.get(key), list) and isinstance((*data[key], 0)[0], list | Mapping):
            return [data.get("columns", []), *_rows(data[key], kind)]
    rows = [[*_items(key), *_items(each)] for key, each in data.items()]
    nested = all(isinstance(each, Mapping) for each in data.values())
    if all(row[2:] for row in rows) and any(
        role.fits(str(key)) for key in data for role in kind.numbers
    ):
        index = [["", *next(iter(data.values()))]] if nested else []
        return [list(row) for row in zip(*index, *rows, strict=True)]  # The keys are headings.
    if nested and not kind.names[1:]:
        return _rows([{"node": name, **fields} for name, fields in data.items()], kind)
    if nested or not rows:
        raise ValueError("which way do the links go?")
    vector = kind is VALUES and np.ndim(next(iter(data.values())))
    entries = ["node", *(f"value[{at}]" for at in range(len(rows[0]) - 1))]
    return [entries if vector else [*kind.header.split(","), "z"][: len(rows[0])], *rows]


def _items(item: Any) -> list[Any]:
    item = list(item.values()) if isinstance(item, Mapping) else item
    item = item.tolist() if hasattr(item, "tolist") else item
    return list(item) if isinstance(item, list | tuple) else [item]
