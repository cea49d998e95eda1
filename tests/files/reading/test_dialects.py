"""Whatever way a table is typed or saved, it reads as the numbers that went in."""

import csv
import gzip
import io
import unicodedata
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airmean import Network, read_gains, read_positions, read_values
from airmean.files.inputs import write_gains, write_values

NAMES = ["0", "7", "10", "007", "door", "Küche", "узел", "节点", "n-1", "N_2", "pi.lab"]
HEADINGS = {
    "tx": ["tx", "src", "from", "Sender"],
    "rx": ["rx", "dst", "to", "Receiver"],
    "gain": ["gain_db", "rssi", "Gain(dB)"],
    "node": ["node", "id", "name"],
    "value": ["value", "temperature", "reading"],
    "x": ["x", "x_m"],
    "y": ["y", "y_m"],
}


@dataclass
class Dialect:
    delimiter: str
    decimal_comma: bool
    minus: str
    with_unit: bool
    encoding: str
    line_end: str
    headed: bool
    upper_case: bool
    title: bool
    clutter: bool
    zipped: bool

    def write(self, roles, rows, unit, data):
        table = [[self._cell(cell, unit) for cell in row] for row in rows]
        table = data.draw(st.permutations(table))
        if self.headed:
            header = [data.draw(st.sampled_from(HEADINGS[role])) for role in roles]
            table.insert(0, [cell.upper() if self.upper_case else cell for cell in header])
            if self.clutter:
                table = [[*row, "ok" if at else "remark"] for at, row in enumerate(table)]
            order = data.draw(st.permutations(range(len(table[0]))))
            table = [[row[column] for column in order] for row in table]
        lines = [self._line(row) for row in table]
        if self.clutter:
            lines[2:2] = ["", "# the door was open"]
        if self.title:
            lines[:0] = ["Measurements in the lab", ""]
        content = self.line_end.join([*lines, ""]).encode(self.encoding)
        return gzip.compress(content) if self.zipped else content

    def _cell(self, cell, unit):
        if isinstance(cell, str):
            return cell
        text = f"{cell:.2f}".replace("-", self.minus)
        return text.replace(".", "," if self.decimal_comma else ".") + unit * self.with_unit

    def _line(self, cells):
        if self.delimiter == " ":
            return "  ".join(cells)
        line = io.StringIO()
        csv.writer(line, delimiter=self.delimiter, lineterminator="").writerow(cells)
        return line.getvalue()


dialects = st.builds(
    Dialect,
    delimiter=st.sampled_from(",;\t "),
    minus=st.sampled_from("-−"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
names = st.lists(st.sampled_from(NAMES), min_size=3, max_size=5, unique=True)


def hundredths(low, high):
    return st.integers(100 * low, 100 * high).map(lambda count: count / 100)


@settings(max_examples=150)
@given(names, dialects, st.data())
def test_gains(save, nodes, dialect, data):
    pairs = [(tx, rx) for tx in nodes for rx in nodes if tx != rx]
    rows = [(*pair, data.draw(hundredths(-120, -20))) for pair in pairs]
    network = read_gains(save(dialect.write(["tx", "rx", "gain"], rows, " dB", data)))
    assert sorted(network.nodes) == sorted(nodes)
    found = [network.gain_db[tuple(map(network.nodes.index, (rx, tx)))] for tx, rx in pairs]
    assert found == pytest.approx([level for *_, level in rows])


@settings(max_examples=150)
@given(names, dialects, st.data())
def test_positions(save, nodes, dialect, data):
    rows = [(name, *data.draw(st.tuples(*[hundredths(-900, 900)] * 2))) for name in nodes]
    found, places_m = read_positions(save(dialect.write(["node", "x", "y"], rows, " m", data)))
    assert {(name, *place) for name, place in zip(found, places_m, strict=True)} == set(rows)


@settings(max_examples=150)
@given(names, dialects, st.data())
def test_values(save, nodes, dialect, data):
    # "a 1,5" has two readings, which test_per_node.py covers.
    dialect.headed |= dialect.delimiter == " " and dialect.decimal_comma
    rows = [(name, data.draw(hundredths(-900, 900))) for name in nodes]
    assert read_values(save(dialect.write(["node", "value"], rows, " °C", data))) == dict(rows)


awkward_names = st.lists(
    st.sampled_from(
        ["=1+1", "@a", "-b", "+c", "#1", "a,b", 'a"b', "a b", "7.0", "'x", "<i>", "nan"]
    )
    | st.text(st.characters(categories=["L", "Nd"]), min_size=1, max_size=6).map(
        lambda name: unicodedata.normalize("NFC", name)
    ),
    min_size=2,
    max_size=4,
    unique=True,
)


@settings(max_examples=150)
@given(awkward_names, st.integers(0, 1000))
def test_what_airmean_writes_reads_back_and_is_no_formula(save, nodes, seed):
    rng, path = np.random.default_rng(seed), save("")
    network = Network.from_db(rng.uniform(-120, -20, (len(nodes),) * 2), nodes)
    write_gains(network, path)
    assert np.array_equal(read_gains(path).select(nodes).gain, network.gain)

    values = rng.normal(0, 1e3, len(nodes))
    write_values(nodes, values, path)
    assert read_values(path) == dict(zip(nodes, values, strict=True))
    with path.open(encoding="utf-8") as file:
        assert not any(name.startswith(tuple("=+-@")) for name, _ in csv.reader(file))
