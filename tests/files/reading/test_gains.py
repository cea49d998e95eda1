import csv
import gzip
from collections import defaultdict

import numpy as np
import pytest

from airmean import InputError, ReadOptions, read_gains
from tests.files.reading.samples import GAINS_CSV, LINKS, NUMBERED, POSITIONS_CSV, assert_clean


def rows(convert, heading="gain", links=LINKS):
    return f"tx,rx,{heading}\n" + "".join(f"{a},{b},{convert(level)}\n" for a, b, level in links)


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c\na,,-61.25,-73\nb,-60.5,,-64.75\nc,-72.5,-65,\n",
        ",c,a,b\na,-73,0,-61.25\nb,-64.75,-60.5,0\nc,0,-72.5,-65\n",
        "tx/rx;a;b;c\na;-;-60,5;-72,5\nb;-61,25;-;-65\nc;-73;-64,75;-\n",
        "a b c\nnan -61.25 -73\n-60.5 nan -64.75\n-72.5 -65 nan\n",
    ],
    ids=["named", "columns shuffled", "senders as rows", "names above"],
)
def test_a_square_table_has_listeners_as_rows_unless_it_says_otherwise(save, text):
    assert_clean(read_gains(save(text)))


def test_a_bare_table_is_not_taken_for_three_rows_of_links(save):
    assert_clean(read_gains(save("0,-61.25,-73\n-60.5,0,-64.75\n-72.5,-65,0\n")), NUMBERED)


def test_repeats_are_averaged_in_linear_power(save):
    network = read_gains(save("tx,rx,rssi\na,b,-60\na,b,-70\nb,a,-60\n"))
    assert network.gain[1, 0] == pytest.approx((1e-6 + 1e-7) / 2)


@pytest.mark.parametrize(
    ("convert", "unit"),
    [(lambda level: 10 ** (level / 10), "linear"), (lambda level: -level, "loss-db")],
)
def test_another_unit_is_named_with_the_flag_that_settles_it(save, convert, unit):
    path = save(rows(convert))
    with pytest.raises(InputError, match=f"looks like .* --gain-unit {unit}"):
        read_gains(path)
    assert_clean(read_gains(path, ReadOptions(gain_unit=unit)))


def test_a_heading_can_state_the_unit(save):
    assert_clean(read_gains(save(rows(lambda level: -level, "Path loss (dB)"))))


def test_links_given_one_way_need_a_flag(save):
    path = save(rows(float, links=LINKS[::2]))
    with pytest.raises(InputError, match=r"3 of 3 links are given one way.*--one-way mirror"):
        read_gains(path)
    mirrored = read_gains(path, ReadOptions(one_way="mirror")).gain
    kept = read_gains(path, ReadOptions(one_way="keep")).gain
    assert np.array_equal(mirrored, kept + kept.T) and np.count_nonzero(kept) == 3


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("-65.0", "weak", "line 4: 'weak' is not a number"),
        ("-65.0", "", "line 4: a number is missing"),
        ("-65.0", "-65,5", "line 4: 4 cells where 3"),
        ("-65.0", "-6500", "line 4: -6500 is not a gain"),
        ("-65.0", "-65 mW", "line 4: 'mW' after the number"),
        ("-65.0", "0", "line 4: a gain of 0 dB .* may stand for no link"),
        ("b,c,", ",c,", "line 4: a node's name is missing"),
        ("b,c,", "B,c,", "look like one node"),
        ("b,c,", '"b,c,', "line 4: a quote is never closed"),
    ],
)
def test_a_slip_is_named_with_its_line(save, old, new, complaint):
    with pytest.raises(InputError, match=complaint):
        read_gains(save(GAINS_CSV.replace(old, new)))


def test_a_file_of_another_kind_is_told_its_flag(save):
    with pytest.raises(InputError, match="give it as --positions"):
        read_gains(save(POSITIONS_CSV))


def test_a_real_k7_trace_agrees_with_a_plain_reading_of_it(measured):
    path, powers = measured / "links/grenoble_8.k7.gz", defaultdict(list)
    with gzip.open(path, "rt") as file:
        next(file)
        for row in csv.DictReader(file):
            if row["channel"] in ("11", "11.0") and row["mean_rssi"]:
                powers[row["dst"], row["src"]].append(10 ** (float(row["mean_rssi"]) / 10))
    network = read_gains(path, ReadOptions(trace_channel=11))
    assert np.count_nonzero(network.gain) == len(powers) > 100
    for link, measurements in powers.items():
        found = network.gain[tuple(map(network.nodes.index, link))]
        assert found == pytest.approx(np.mean(measurements), rel=1e-9, abs=0)
    with pytest.raises(InputError, match="no channel 5; give --trace-channel one of 11"):
        read_gains(path, ReadOptions(trace_channel=5))


def test_a_trace_is_corrected_for_its_transmit_power(save):
    body = "".join(
        f"{tx},{rx},{channel},{level + 3 + shift}\n"
        for tx, rx, level in LINKS
        for channel, shift in ((11, -20), (26, 0))
    )
    path = save('{"txpower": 3}\nsrc,dst,channel,mean_rssi\n' + body, "trace.k7")
    assert_clean(read_gains(path, ReadOptions(trace_channel=26)))
