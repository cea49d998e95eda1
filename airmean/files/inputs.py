"""Gains, traces, positions, values and series: read as people save them, and written again."""

import functools
import gzip
import hashlib
import json
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from airmean.core.network import Network, Trace
from airmean.core.plan import Plan
from airmean.core.series import Series
from airmean.core.units import Floats, from_db
from airmean.errors import InputError
from airmean.files.folder import replacing, write_text
from airmean.files.names import to_cell
from airmean.files.plan_file import save_plan
from airmean.files.reading.columns import GAINS, POSITIONS, SERIES, TRACE, VALUES, Kind
from airmean.files.reading.containers import as_file
from airmean.files.reading.gains import mean_network
from airmean.files.reading.input_file import InputFile
from airmean.files.reading.input_file import ReadOptions as ReadOptions
from airmean.files.reading.links import read_links
from airmean.files.reading.per_node import positions_in, values_in
from airmean.files.reading.series import refused_as_values, series_in
from airmean.files.reading.source import read_bytes

_FILE_DECIDES = ReadOptions()


def read_gains(path: Any, options: ReadOptions = _FILE_DECIDES) -> Network:
    """Read link gains: rows of ``tx,rx,gain_db``, a square table, an array or a K7 trace.

    Args:
        path: A file, or the same as an array, a dict or a data frame.
        options: What settles a file that can be read in two ways. Without, it is refused.

    Returns:
        The nodes sorted by name, with each link's measurements averaged in linear power.

    Example:
        >>> airmean.read_gains({("a", "b"): -60, ("b", "a"): -70}).gain_db[1, 0]
        np.float64(-60.0)
    """
    file = InputFile(*_content(path, GAINS), options)
    network = mean_network(read_links(file, GAINS))
    file.tell(f"{np.count_nonzero(network.gain):,} links", network.nodes)
    return network


def read_trace(path: Any, options: ReadOptions = _FILE_DECIDES) -> Trace:
    """Read links that move: rows of ``time_s,tx,rx,gain_db``.

    Args:
        path: A file, or the same as an array, a dict or a data frame.
        options: What settles a file that can be read in two ways.

    Returns:
        Every sample that was heard.

    Example:
        >>> airmean.read_trace([(0, "a", "b", -60), (2.5, "b", "a", -61)]).duration_s
        2.5
    """
    file, trace = _parsed_trace(*_content(path, TRACE), options)
    file.tell(f"{len(trace.time_s):,} samples in {trace.duration_s:.4g} s", trace.nodes)
    return trace


@functools.lru_cache(maxsize=4)  # A sweep reads its trace at every point.
def _parsed_trace(path: Path, data: bytes, options: ReadOptions) -> tuple[InputFile, Trace]:
    trace = read_links(file := InputFile(path, data, options), TRACE)
    file.rows = []
    return file, trace


def read_positions(
    path: Any, options: ReadOptions = _FILE_DECIDES
) -> tuple[tuple[str, ...], Floats]:
    """Read rows of ``node,x,y``, with or without names and heights, or of ``node,lat,lon``.

    Args:
        path: A file, or the same as an array, a dict or a data frame.
        options: What settles a file that can be read in two ways.

    Returns:
        The sorted names, and their positions in metres: (nodes, 2), or (nodes, 3) with heights.

    Example:
        >>> airmean.read_positions({"door": (0, 0), "desk": (3, 4)})[0]
        ('desk', 'door')
    """
    return positions_in(InputFile(*_content(path, POSITIONS), options))


def read_values(
    path: Any, options: ReadOptions = _FILE_DECIDES, *, nodes: Sequence[str] = ()
) -> dict[str, Any]:
    """Read rows of ``node,value``, or of a node and its vector.

    Args:
        path: A file, or the same as an array, a dict or a data frame.
        options: What settles a file that can be read in two ways.
        nodes: The network's. They show which column names them, and name rows that have no names.

    Returns:
        Each node's number or (size,) array, sorted by name.

    Example:
        >>> airmean.read_values(np.array([20.5, 23]), nodes=["a", "b"])
        {'a': 20.5, 'b': 23.0}
    """
    file, data = _content(path, VALUES)
    try:
        names, values = values_in(InputFile(file, data, options, nodes))
    except InputError as error:
        raise refused_as_values(InputFile(file, data, options, nodes), error) from None
    return dict(zip(names, values if values.ndim > 1 else values.tolist(), strict=True))


def read_series(
    path: Any, options: ReadOptions = _FILE_DECIDES, *, nodes: Sequence[str] = ()
) -> Series:
    """Read a sensor log: rows of ``time,node,value``, or of a time and each node's reading.

    Args:
        path: A file, or the same as an array, a dict or a data frame.
        options: What settles a file that can be read in two ways.
        nodes: The network's. They show which columns name them or are theirs.

    Returns:
        Every reading, with the nodes sorted by name.

    Example:
        >>> log = [("2025-06-11 14:00:00", "a", 20.5), ("2025-06-11 14:05:00", "b", 23.0)]
        >>> airmean.read_series(log).duration_s
        300.0
    """
    file, series = _parsed_series(*_content(path, SERIES), options, tuple(nodes))
    file.tell(f"{len(series.time_s):,} readings in {series.duration_s:.6g} s", series.nodes)
    return series


@functools.lru_cache(maxsize=4)
def _parsed_series(
    path: Path, data: bytes, options: ReadOptions, nodes: tuple[str, ...]
) -> tuple[InputFile, Series]:
    series = series_in(file := InputFile(path, data, options, nodes))
    file.rows = []
    return file, series


def _content(given: Any, kind: Kind) -> tuple[Path, bytes]:
    if isinstance(given, str | os.PathLike):
        return Path(given), read_bytes(Path(given))
    return Path(f"the {kind.noun} given"), as_file(given, kind)


def write_trace(trace: Trace, path: Path | str) -> None:
    """Write gzipped rows of ``time_s,tx,rx,gain_db``, at full precision."""
    names = [to_cell(name) for name in trace.nodes]
    columns = trace.time_s, trace.sender, trace.listener, trace.gain_db
    rows = zip(*(column.tolist() for column in columns), strict=True)
    text = "".join(f"{t!r},{names[tx]},{names[rx]},{gain!r}\n" for t, tx, rx, gain in rows)
    with replacing(Path(path)) as scratch:
        scratch.write_bytes(gzip.compress(f"time_s,tx,rx,gain_db\n{text}".encode(), 6, mtime=0))


def write_gains(network: Network, path: Path | str, uncertainty_db: Floats | None = None) -> None:
    """Write a row of ``tx,rx,gain_db`` for each link, with its (listener, sender) uncertainty."""
    names = [to_cell(name) for name in network.nodes]
    senders, listeners = np.nonzero(network.gain.T)
    columns = {
        "tx": [names[row] for row in senders.tolist()],
        "rx": [names[row] for row in listeners.tolist()],
        "gain_db": list(map(repr, _exact_db(network)[listeners, senders].tolist())),
    }
    if uncertainty_db is not None:
        columns["uncertainty_db"] = [f"{each:.3g}" for each in uncertainty_db[listeners, senders]]
    rows = map(",".join, zip(*columns.values(), strict=True))
    write_text(Path(path), "\n".join([",".join(columns), *rows, ""]))


def _exact_db(network: Network) -> Floats:
    """Find the levels in dB that give these very gains back, as short as they were typed.

    The logarithm alone can be off in its last bits, which would change a repeated simulation.
    """
    best = below = above = rough = network.gain_db
    candidates = []
    for _ in range(2):
        below, above = np.nextafter(below, -np.inf), np.nextafter(above, np.inf)
        candidates += [below, above]
    for candidate in *candidates, rough, rough.round(9):
        best = np.where(from_db(candidate) == network.gain, candidate, best)
    return best


def write_values(nodes: Sequence[str], values: Floats, path: Path | str) -> None:
    """Write a row for each node, at full precision: ``node,value``, or ``node,value[0],...``."""
    table = np.asarray(values, dtype=float).reshape(len(nodes), -1)
    entries = [f"value[{at}]" for at in range(table.shape[1])] if np.ndim(values) > 1 else ["value"]
    rows = [
        [to_cell(name), *map(repr, row)] for name, row in zip(nodes, table.tolist(), strict=True)
    ]
    write_text(Path(path), "".join(",".join(row) + "\n" for row in [["node", *entries], *rows]))


def write_series(series: Series, path: Path | str) -> None:
    """Write rows of ``time_s,node,value``, or of a vector's entries, at full precision."""
    table = series.readings.reshape(len(series.time_s), -1)
    entries = [f"value[{at}]" for at in range(table.shape[1])] if table.shape[1] > 1 else ["value"]
    columns = series.time_s.tolist(), series.node.tolist(), table.tolist()
    rows = [
        [repr(time_s), to_cell(series.nodes[node]), *map(repr, reading)]
        for time_s, node, reading in zip(*columns, strict=True)
    ]
    lines = (",".join(row) + "\n" for row in [["time_s", "node", *entries], *rows])
    write_text(Path(path), "".join(lines))


_KINDS = {"trace": TRACE} | {kind.noun: kind for kind in (GAINS, POSITIONS, VALUES, SERIES)}


def hold(key: str, given: Any) -> Any:
    """Give a file's key a path: its own, or that of a file which lasts as long as this process."""
    if given is None or isinstance(given, str | os.PathLike | int | float):
        return given
    with tempfile.TemporaryDirectory(dir=_folder().name) as scratch:
        path = Path(scratch, key)
        suffix = _write(key, given, path)
        # Named by its content, so that equal data makes equal experiments.
        digest = hashlib.sha256(path.read_bytes()).hexdigest()[:12]
        return path.replace(Path(_folder().name, f"{key}-{digest}{suffix}"))


def is_in_memory(path: Path) -> bool:
    """Tell whether a path is one that ``hold`` gave."""
    return bool(_folder.cache_info().currsize) and path.parent == Path(_folder().name)


@functools.cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="airmean-")


def _write(key: str, given: Any, path: Path) -> str:
    """Write the data, and give the suffix that suits it."""
    match key, given:
        case "gains", Network():
            write_gains(given, path)
            return ".csv"
        case "trace", Trace():
            write_trace(given, path)
            return ".csv.gz"
        case "series", Series():
            write_series(given, path)
            return ".csv"
        case "plan", Plan():
            save_plan(given, path)
            return ".json"
        case "plan", Mapping():
            path.write_text(json.dumps({"name": "plan", **given}, default=_as_list))
            return ".json"
        case "plan", _:
            raise InputError(f"plan is {given!r:.80}; give a file, a Plan or a dict")
    path.write_bytes(content := as_file(given, _KINDS[key]))
    return ".npy" if content.startswith(b"\x93NUMPY") else ".csv"


def _as_list(item: Any) -> object:
    return item.tolist() if hasattr(item, "tolist") else repr(item)
