"""A damaged file of any kind is read or refused, and never raises anything else."""

import gzip
import json
import os
import random
import time
from collections import Counter

import numpy as np
import scipy.io
import scipy.sparse

import airmean
from tests.files.reading.samples import GAIN_DB, GAINS_CSV, LINKS, POSITIONS_CSV, VALUES_CSV
from tests.files.reading.test_containers import workbook, written

PLAN = {"nodes": ["a", "b"], "alpha": [1, 2], "gamma": 1e6, "zeta": [0.1, 0.2], "eta": 0}
EXPERIMENT = """\
format_version = 1
gains = "links.csv"
range = [15, 30.5]
scheme = ["dpgd", "tuned"]
vary = { noise_dbm = [-100, -90], values = ["a.csv"] }
[radio]
a = "ip:127.0.0.1:1"
[signal]
subcarriers_hz = [3e5, 5.6e5]
"""
TABLES = [
    *(text.encode() for text in (GAINS_CSV, POSITIONS_CSV, VALUES_CSV)),
    ",a,b,c\na,,-61.25,-73\nb,-60.5,,-64.75\nc,-72.5,-65,\n".encode("utf-16"),
    b"0 -61.25 -73\n-60.5 0 -64.75\n-72.5 -65 0\n",
    "Lab\r\n\r\nid;Temp\r\nKüche;1.021,5 °C\r\nb;3 °C\r\nTotal;1.024,5\r\n".encode("cp1252"),
    b'{"txpower": 0}\nsrc,dst,channel,mean_rssi\n1,2,11.0,-60\n2,1,,-61\n2,1,12,\n',
    gzip.compress(GAINS_CSV.encode(), mtime=0),
    written(np.save, GAIN_DB),
    written(scipy.io.savemat, {"gains": GAIN_DB}),
    written(scipy.io.savemat, {"g": scipy.sparse.csc_array(np.nan_to_num(GAIN_DB, neginf=0))}),
    workbook(Gains=LINKS),
]
LOGS = [
    b"time (ms),tx,rx,rssi\n0,a,b,-60\n500,b,a,-61\n4294967000,a,b,-60\n",
    b"Date;Time;tx;rx;rssi\n21.06.2025;23:59:59;a;b;-60\n22.06.2025;00:00:01,5;b;a;-61\n",
    b"timestamp,node,value\nJun 11 2025 2:00:00 PM CET,a,20.5\n11-Jun-2025 14:05,b,23\n",
    b"time   a     b\n14:29:58  20.5  23\n14:30:00        24\n",
    b"year,month,day,a,b\n2025,6,11,20.5,\n2025,6,12,21,23\n",
    b"20250611142958,3,20.5\n20250611142958,8,23\n20250611143000,3,21\n",
]
CASES = [
    *((read, log) for log in LOGS for read in (airmean.read_trace, airmean.read_series)),
    *((airmean.read_values, log) for log in LOGS[2:]),
    *((read, table) for table in TABLES for read in (airmean.read_gains, airmean.read_values)),
    *((airmean.read_positions, table) for table in TABLES[:3]),
    *[(airmean.load_experiment, EXPERIMENT.encode())] * 4,
    *[(airmean.load_plan, json.dumps(PLAN).encode())] * 2,
]
PIECES = [
    *(piece.encode() for piece in ',;\t |"#.-\n\r\0()[]{}=−²٣'),
    *(b"nan", b"inf", b"1e999", b"9" * 30, b"0", b"total", b" dB", b"true", b"\\u0000"),
]


def damage(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, start = rng.randrange(len(content) + 1), rng.randrange(len(content) + 1)
        piece = rng.choice([b"", rng.randbytes(1), content[start:][:20], *rng.sample(PIECES, 3)])
        content[at : at + rng.choice([0, 1, 4, 30])] = piece
    return bytes(content)


def test_timed_fuzzing_finds_no_traceback(save):
    """Set AIRMEAN_FUZZ_S for a longer run."""
    rng, outcomes = random.Random(0), Counter()
    deadline = time.monotonic() + float(os.environ.get("AIRMEAN_FUZZ_S", "2"))
    while time.monotonic() < deadline or outcomes.total() < 1000:
        read, content = rng.choice(CASES)
        path = save(damage(content, rng))
        try:
            read(path)
            outcomes["read"] += 1
        except airmean.InputError as error:
            assert path.name in str(error)
            outcomes["refused"] += 1
    assert min(outcomes["read"], outcomes["refused"]) > 50
