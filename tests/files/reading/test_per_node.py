import numpy as np
import pytest

from airmean import InputError, ReadOptions, read_positions, read_values
from tests.files.reading.samples import VALUES, VALUES_CSV


@pytest.mark.parametrize(
    ("content", "flag", "options", "expected"),
    [
        ("a 1,5\nb 2,5\n", "--decimal", {"decimal": "comma"}, {"a": 1.5, "b": 2.5}),
        ("a\t1,234\nb\t2,500\n", "--decimal", {"decimal": "point"}, {"a": 1234, "b": 2500}),
        (
            "node,temp,humidity\na,1,2\nb,3,4\n",
            "--column",
            {"column": "humidity"},
            {"a": 2, "b": 4},
        ),
        (
            "окно,1\nстол,2\n".encode("cp1251"),
            r"--encoding, such as .*cp1251 \(окно\)",
            {"encoding": "cp1251"},
            {"окно": 1, "стол": 2},
        ),
    ],
)
def test_a_file_with_two_readings_names_the_flag(save, content, flag, options, expected):
    with pytest.raises(InputError, match=flag):
        read_values(save(content))
    assert read_values(save(content), ReadOptions(**options)) == expected


def test_a_western_code_page_needs_no_flag(save):
    content = "node;value\r\nKüche;21,5 °C\r\nBüro;1.019,5 °C\r\n".encode("cp1252")
    assert read_values(save(content)) == {"Büro": 1019.5, "Küche": 21.5}


def test_a_row_of_totals_is_no_node_but_a_node_may_be_called_so(save):
    assert read_values(save(VALUES_CSV + "Total,44.25\n")) == VALUES
    assert read_values(save(VALUES_CSV + "Total,1\n")) == VALUES | {"Total": 1}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "is empty"),
        ("node,value\n", "line 1|no rows"),
        (VALUES_CSV + "a,1\n", "line 5: node a is given twice, first on line 2"),
        (VALUES_CSV + "d,nan\n", "line 5: 'nan' is not a finite number"),
        (VALUES_CSV + "d,1e999\n", "line 5: '1e999' is not a finite number"),
        (VALUES_CSV + "d,2O\n", "line 5: '2O' is not a number"),
        ("a,20 °C\nb,68 °F\n", "line 2: '68 °F' is not in °C"),
        ("0,n/a\n1,2\n2,3\n", "line 1: 'n/a' is not a finite number"),
    ],
)
def test_bad_values_are_named_with_their_line(save, text, complaint):
    with pytest.raises(InputError, match=complaint):
        read_values(save(text))


def test_positions_become_metres(save):
    _, places_m = read_positions(save("node,x (cm),y (km)\na,150,2\nb,3 m,0\n"))
    assert places_m.tolist() == [[1.5, 2000], [3, 0]]
    # By the haversine formula these are 2,178 m apart.
    _, places_m = read_positions(save("node,lat,lon\na,48.5818,7.7509\nb,48.5975,7.7686\n"))
    assert np.linalg.norm(places_m[0] - places_m[1]) == pytest.approx(2178, abs=2)


def test_real_positions_with_spaces_and_no_header(measured):
    path = measured / "readings/intel_mote_locs.txt"
    nodes, places_m = read_positions(path)
    plain = [line.split() for line in path.read_text().splitlines() if line.strip()]
    assert nodes == tuple(row[0] for row in plain)
    assert places_m.tolist() == [[float(x), float(y)] for _, x, y in plain]
