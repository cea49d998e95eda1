"""Which column holds what: a guess is right, or the file is refused with a flag that works."""

import logging
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import airmean
from airmean import InputError, ReadOptions
from tests.files.reading.samples import LINKS, NODES, VALUES, assert_clean

ONE_TWO = "a,b,-55\nb,a,-56\n"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("id,mote_id,temp\n1,2,7.5\n2,3,9.5\n3,1,4.0\n", {"1": 4, "2": 7.5, "3": 9.5}),
        ('"","eui","temp"\n"1","f0",7.5\n"2","e1",9.5\n', {"e1": 9.5, "f0": 7.5}),
        ("room,value,battery\nloft,7.5,3.1\nshed,9.5,2.8\n", {"loft": 7.5, "shed": 9.5}),
        (f"{1:.18e} {7.5:.18e}\n{2:.18e} {9.5:.18e}\n", {"1": 7.5, "2": 9.5}),
    ],
    ids=["row counter", "R's row names", "more numbers", "savetxt"],
)
def test_values_land_on_their_nodes(save, text, expected):
    assert airmean.read_values(save(text)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n0,1,-55\n1,0,-56\n",
        "tx,rx,rssi\na,b,127\n" + ONE_TWO,
        "src,dst,txpower,rssi\na,b,10,-45\nb,a,3,-53\n",
        "node_tx,a,b\na,,-55\nb,-56,\n",
        "gain\t0\t1\t-55\ngain\t1\t0\t-56\nnoise\t0\t-99\t3\nnoise\t1\t-98\t3\n",
        "timestamp,mac,rssi,crc,srcmac\n09.10.01,b,-55,1,a\n09.10.02,a,-56,1,b\n",
        '"","V1","V2"\n"1",NA,-56\n"2",-55,NA\n',
        "a b {'weight': -55.0}\nb a {'weight': -56.0}\n",
    ],
    ids=["pandas", "no reading", "tx power", "pivot", "TOSSIM", "packets", "R", "networkx"],
)
def test_links_keep_their_gain_and_their_direction(save, text):
    gain_db = airmean.read_gains(save(text)).gain_db
    assert gain_db == pytest.approx(np.array([[-np.inf, -56], [-55, -np.inf]]))


@pytest.mark.parametrize(
    ("text", "distance_m"),
    [
        ("0.5 1.5\n3.5 5.5\n", 5),
        ("0.5 1.5 1.25\n2.5 4.5 7.25\n", 7),
        ("mac,x,y,z\naa-01,1,1,0.5\naa-02,1,1,2.5\n", 2),
        ("name,lat,lon\nq,60.0,10.0\nr,60.0,10.01\n", 556),  # Half of 1,112 m, at 60°.
        ('[{"address": "q", "x": "0", "y": "0"}, {"address": "r", "x": "3", "y": "4"}]', 5),
    ],
)
def test_positions_lie_as_far_apart_as_they_should(save, text, distance_m):
    _, (first, second) = airmean.read_positions(save(text))
    assert np.linalg.norm(first - second) == pytest.approx(distance_m, rel=1e-3)


@pytest.mark.parametrize(
    ("read", "text", "complaint", "options"),
    [
        (
            airmean.read_gains,
            "tx,rx,gain,rssi\na,b,-3,-55\nb,a,-3,-56\n",
            "gain, rssi; choose with --column",
            {"column": "rssi"},
        ),
        (
            airmean.read_positions,
            "X,Y,name\n15.6101,58.4012,q\n15.6152,58.4033,r\n",
            "degrees; give --column lon=X,lat=Y",
            {"column": "lon=X,lat=Y"},
        ),
        (
            airmean.read_values,
            "heat,damp\n21.5,56.5\n22.5,57.5\n",
            "no column of heat, damp names the nodes.*--node-column none",
            {"node_column": "none", "column": "heat"},
        ),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(save, read, text, complaint, options):
    with pytest.raises(InputError, match=complaint):
        read(save(text))
    assert read(save(text), ReadOptions(**options))


def test_one_line_says_how_a_file_was_read(save, caplog):
    caplog.set_level(logging.INFO, "airmean")
    airmean.read_gains(save("Lab 3\nsrc,dst,rssi,lqi\na,b,-55,99\nb,a,-56,98\n"))
    (line,) = caplog.messages
    for part in "2 links of 2 nodes", "rssi as gain", "in dB", "skipped column lqi", "line 1":
        assert part in line


def test_arrays_dicts_and_rows_stand_for_files(tmp_path):
    assert_clean(airmean.read_gains(LINKS))
    assert_clean(airmean.read_gains({(tx, rx): gain_db for tx, rx, gain_db in LINKS}))
    experiment = airmean.load_experiment(gains=LINKS, values=VALUES, rounds=5, scheme="dpgd")
    airmean.save_experiment(experiment, tmp_path / "kept.toml")
    results = airmean.simulate(airmean.load_experiment(tmp_path / "kept.toml"))
    assert dict(zip(results.network.nodes, results.values, strict=True)) == VALUES


def test_data_frames_stand_for_files():
    import pandas as pd

    links = pd.DataFrame(LINKS, columns=["tx", "rx", "gain_db"])
    assert_clean(airmean.read_gains(links))
    assert_clean(airmean.read_gains(links.pivot(index="tx", columns="rx", values="gain_db")))
    assert airmean.read_values(pd.Series(VALUES)) == VALUES


@st.composite
def table(draw, columns, decoys):
    """Mix (headings, cells) columns with decoys, and shuffle the columns and the rows."""
    rows = len(columns[0][1])
    chosen = columns + draw(st.lists(st.sampled_from(decoys(rows)), max_size=3, unique_by=id))
    headings = [draw(st.sampled_from(names)) for names, _ in chosen]
    order = draw(st.permutations(range(rows)))
    lines = [headings, *([cells[row] for _, cells in chosen] for row in order)]
    places = draw(st.permutations(range(len(chosen))))
    text = "".join(",".join(str(line[at]) for at in places) + "\n" for line in lines)
    return text, headings[: len(columns)]


def decoys(rows):
    return [
        (["id", "row", "no", "index"], range(1, rows + 1)),
        (["battery", "volts"], np.linspace(2.6, 3.1, rows).round(2)),
        (["date", "taken"], [f"2031-04-{day + 1:02}" for day in range(rows)]),
        (["lqi", "packets"], range(90, 90 + 3 * rows, 3)),
        (["note", "state"], ["ok"] * rows),
        (["noise", "floor"], np.linspace(-99, -93, rows).round(1)),
    ]


@settings(max_examples=300)
@given(st.sampled_from([NODES, ("7", "3", "12"), ("3", "1", "2")]), st.data())
def test_values_among_decoys_are_read_rightly_or_refused(save, nodes, data):
    columns = [
        (["node", "sensor_id", "mac", "unit", "knoten"], nodes),
        (["value", "temperature", "wert", "warmth"], list(VALUES.values())),
    ]
    text, (node, value) = data.draw(table(columns, decoys))
    right = dict(zip(nodes, VALUES.values(), strict=True))
    # An id beats later numbers under an unknown heading, with a warning.
    assume(
        not (
            re.match(rf"(.*,)?id,.*,{node}", text)
            and node in ("unit", "knoten")
            and nodes[0] == "7"
        )
    )
    try:
        assert airmean.read_values(save(text)) == right
    except InputError as error:
        assert "column" in str(error)
    assert airmean.read_values(save(text), ReadOptions(node_column=node, column=value)) == right


@settings(max_examples=300)
@given(st.data())
def test_links_among_decoys_are_read_rightly_or_refused(save, data):
    senders, listeners, gains_db = zip(*LINKS, strict=True)
    columns = [
        (["tx", "src", "from", "von"], senders),
        (["rx", "dst", "to", "nach"], listeners),
        (["gain_db", "rssi", "pegel", "strength"], gains_db),
    ]
    text, (tx, rx, gain) = data.draw(table(columns, decoys))
    # Under two unknown headings that open the row, the sender is taken to be first, with a warning.
    assume(not re.match(r"((row|no|index),)?nach,von,", text))
    try:
        assert_clean(airmean.read_gains(save(text)))
    except InputError as error:
        assert "column" in str(error)
    options = ReadOptions(node_column=f"{tx},{rx}", column=gain)
    assert_clean(airmean.read_gains(save(text), options))


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (airmean.read_values, "node,value\n,1.5\n,2.5\n", "line 2: a node's name is missing"),
        (airmean.read_values, "node,Temp (C),volts\na,,2.9\nb,,3.1\n", "line 2: a number is miss"),
        (airmean.read_positions, "node,x,y\na,1,\nb,2,\n", "line 2: a number is missing"),
        (airmean.read_gains, "tx,rx,gain_db\n,a,-60\n,b,-61\n", "line 2: a node's name is missing"),
    ],
)
def test_a_needed_column_that_is_empty_is_named_as_the_cause(save, read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(save(text))


def test_a_leading_id_is_taken_with_a_warning_unless_the_network_settles_it(save, caplog):
    path = save("id,value,unit\n1,20.5,7\n2,21.5,3\n3,22.5,12\n")
    assert list(airmean.read_values(path, nodes=["3", "7", "12"])) == ["3", "7", "12"]
    assert "to be sure" not in caplog.text
    assert list(airmean.read_values(path)) == ["1", "2", "3"]
    assert "took id for the node" in caplog.text
