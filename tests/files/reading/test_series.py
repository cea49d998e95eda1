"""Sensor logs, as loggers and their users' programs write them."""

import json

import numpy as np
import pandas as pd
import pytest

import airmean
from airmean import InputError, ReadOptions

TIMES_S = [0, 59, 60, 119, 120, 1e6]
RIGHT = [[20.5, 23], [20.5, 23], [20.75, 23], [20.75, 23], [21, 23.5], [21, 23.5]]
ROWS = [(0, "a", 20.5), (0, "b", 23.0), (1, "a", 20.75), (2, "a", 21.0), (2, "b", 23.5)]


def long(header, form):
    return header + "".join(form.format(m=m, s=60 * m, n=n, v=v) + "\n" for m, n, v in ROWS)


LONG = long("timestamp,sensor_id,value\n", "2025-06-11 14:0{m}:00,{n},{v}")
WIDE = (
    "Timestamp,a,b\n"
    "2025-06-11 14:00:00,20.5,23\n"
    "2025-06-11 14:01:00,20.75,\n"
    "2025-06-11 14:02:00,21,23.5\n"
)


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        WIDE,
        long("", "{s},{n},{v}"),
        long("", "2025-06-11 14:0{m}:00.000 {n} {v}"),
        long("entity_id,state,last_changed\n", "{n},{v},2025-06-11T14:0{m}:00.000Z"),
        long("# Exported log\nDate;Time;Room;Temp\n", "11.06.2025;14:0{m};{n};{v}")
        .replace("0.", "0,")
        .replace("1.0\n", "1\n")
        .replace("3.", "3,"),
        long("t (min),mote,temperature,battery\n", "{m},{n},{v},2.{m}"),
        json.dumps(
            [{"ts": 1749650400000 + 60_000 * m, "device": n, "temp": v} for m, n, v in ROWS]
        ),
        "\n".join([LONG.split("\n")[0], *LONG.split("\n")[:0:-1]]),
        WIDE.replace(",\n", ",NaN\n"),
        WIDE.replace(",a,b", ",a_C,b (°C)"),
        (
            "created_at,entry_id,a,b\n"
            "2025-06-11 14:00:00 UTC,1,20.5,23\n"
            "2025-06-11 14:01:00 UTC,2,20.75,\n"
            "2025-06-11 14:02:00 UTC,3,21,23.5\n"
        ),
        "time   a      b\n0      20.5   23\n60     20.75\n90            23\n120    21     23.5\n",
        "time,a,b\nms,°C,°C\n0,20.5,23\n60000,20.75,\n120000,21,23.5\n",
        "0,20.5,23\n60,20.75,\n120,21,23.5\n",
    ],
)
def test_a_log_gives_each_nodes_reading_of_the_moment(save, text):
    series = airmean.read_series(save(text), nodes=["a", "b"])
    assert (series.nodes, series.duration_s) == (("a", "b"), 120)
    assert series.at(TIMES_S).tolist() == RIGHT


def test_python_data_stands_for_a_file(save):
    wide = pd.read_csv(save(WIDE), index_col=0, parse_dates=True)
    array = np.c_[[0, 60, 120], wide.to_numpy()]
    columns = {"time": [0, 60, 120], "a": [20.5, 20.75, 21], "b": [23, None, 23.5]}
    for data in wide, pd.read_csv(save(LONG)), array, columns:
        assert airmean.read_series(data, nodes=["a", "b"]).at(TIMES_S).tolist() == RIGHT
    kept = airmean.load_experiment(series=airmean.read_series(wide)).series
    assert airmean.read_series(kept).at(TIMES_S).tolist() == RIGHT


def test_nodes_may_be_numbers_in_either_shape(save):
    wide = airmean.read_series(save("time,3,8\n0,20,23\n60,21,24\n"))
    tall = airmean.read_series(save("0 3 20\n0 8 23\n60 3 21\n60 8 24\n"))
    assert wide.nodes == tall.nodes == ("3", "8")
    assert wide.at(60).tolist() == tall.at(60).tolist() == [21, 24]


@pytest.mark.parametrize("word", ["unavailable", "-127", "-9999"])
def test_a_failed_reading_is_left_out_and_named(save, caplog, word):
    series = airmean.read_series(save(WIDE.replace(",\n", f",{word}\n")))
    assert series.at(TIMES_S).tolist() == RIGHT
    assert f"first '{word}' on line 3" in caplog.text


def test_a_total_is_skipped_and_a_name_in_two_spellings_is_refused(save):
    assert airmean.read_series(save(f"{LONG}Total,,108.75\n")).at(TIMES_S).tolist() == RIGHT
    with pytest.raises(InputError, match="line 4: 'A' and 'a' look like one node"):
        airmean.read_series(save(LONG.replace(",a,", ",A,", 1)))


def test_several_quantities_are_a_choice_or_a_vector(save):
    path = save("time,node,temperature,humidity\n0,a,20,40\n0,b,23,50\n9,a,21,\n")
    with pytest.raises(InputError, match="temperature, humidity; choose with --column"):
        airmean.read_series(path)
    assert airmean.read_series(path, ReadOptions(column="humidity")).at(9).tolist() == [40, 50]
    assert airmean.read_series(path, ReadOptions(vector=True)).at(9).tolist() == [
        [21, 40],
        [23, 50],
    ]


def test_a_log_with_no_header_and_many_columns_is_settled_by_numbers(save):
    path = save("2004-03-01 00:00:30.5 2 7 19.5 37.1\n2004-03-01 00:01:00.5 3 9 20.5 38.2\n")
    series = airmean.read_series(path, ReadOptions(column="5", node_column="4"))
    assert (series.nodes, series.duration_s, series.at(0).tolist()) == (
        ("7", "9"),
        30,
        [19.5, 20.5],
    )


@pytest.mark.parametrize("text", [LONG, WIDE])
def test_a_series_given_as_values_names_its_flag_which_reads_it(cli, save, text):
    path = save(text)
    assert "give it as --series" in cli("simulate", "--values", path, status=2).stderr
    done = cli("simulate", "--series", path, "--rounds", 50, "--realizations", 2, "--json")
    assert done.json["nodes"] == ["a", "b"]


def test_a_reading_outside_the_range_is_refused_before_anything_runs(cli, save):
    done = cli("simulate", "--series", save(LONG), "--range", 15, 23.2, status=2)
    assert "node b has 23.5, outside the range 15 to 23.2" in done.stderr


def test_a_day_of_real_readings_agrees_with_pandas(measured):
    path = measured / "readings/intel_day.csv.gz"
    series, log = airmean.read_series(path), pd.read_csv(path, parse_dates=["time"])
    noon = log[log.time <= log.time.min() + pd.Timedelta(hours=12)].groupby("node").last()
    assert series.at(12 * 3600).tolist() == noon.temperature.tolist()
