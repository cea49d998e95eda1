"""IIOD's wire format, byte for byte. These need no libiio."""

import socket
from contextlib import contextmanager

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from airmean.emulator.pluto.device import VirtualPluto
from airmean.emulator.pluto.server import IiodSession, answer
from tests.sdr.rig import air, eventually

OPEN_TX = b"OPEN iio:device2 2 00000003 CYCLIC\r\n"
PUSH = b"WRITEBUF iio:device2 8\r\n"
BLOCK = b"\x00\x40" * 4


@contextmanager
def client(bench):
    port = int(bench.uris["0"].rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port), 60) as connection:
        yield connection


def converse(bench, requests):
    with client(bench) as connection, connection.makefile("rb") as replies:
        connection.sendall(requests + b"\r\nEXIT\r\n")
        return replies.read()


@pytest.mark.parametrize(
    ("requests", "replies"),
    [
        (b"ZPRINT\r\nBINARY\r\nnonsense\r\n\r\nTIMEOUT 2500\r\n", b"-22\n-22\n-22\n0\n"),
        (b"READ iio:device0 OUTPUT altvoltage0 frequency\r\n", b"11\n2400000000\0\n"),
        (
            b"WRITE iio:device0 DEBUG loopback 2\r\n1\0READ iio:device0 DEBUG loopback\r\n",
            b"2\n2\n1\0\n",
        ),
        (b"WRITE iio:device0 OUTPUT altvoltage0 frequency 6\r\n915e6\0TIMEOUT 1\r\n", b"-22\n0\n"),
        (b"WRITE iio:device0 INPUT voltage0 hardwaregain 2\r\n5\0", b"-95\n"),
        (b"READ iio:device9 name\r\nREAD iio:device0 INPUT voltage9 rssi\r\n", b"-19\n-6\n"),
        (b"CLOSE iio:device3\r\nREADBUF iio:device3 8\r\n" + PUSH, b"-6\n-9\n-9\n"),
        (b"OPEN iio:device3 16 03\r\nOPEN iio:device3 9999999999 00000003\r\n", b"-22\n-12\n"),
        (OPEN_TX + PUSH + BLOCK + PUSH + BLOCK, b"0\n0\n8\n0\n-16\n"),
    ],
)
def test_replies(bench, requests, replies):
    assert converse(bench, requests) == replies


def test_only_the_first_chunk_of_a_read_carries_the_mask(bench):
    replies = converse(bench, b"OPEN iio:device3 2 00000003\r\nREADBUF iio:device3 16\r\n")
    assert (replies[:13], replies[21:23], len(replies)) == (b"0\n8\n00000003\n", b"8\n", 31)


def test_the_end_of_a_connection_releases_its_buffer(bench):
    with client(bench) as connection:
        connection.sendall(OPEN_TX + PUSH + BLOCK)
        eventually(lambda: bench.transmitting() == ["0"])
        assert converse(bench, OPEN_TX) == b"-16\n"
    eventually(lambda: not bench.transmitting())


WORDS = """READ WRITE OPEN CLOSE READBUF WRITEBUF SET TIMEOUT iio:device0 iio:device2 iio:device3
INPUT OUTPUT DEBUG BUFFERS_COUNT CYCLIC voltage0 altvoltage1 frequency scale direct_reg_access
00000003 0 1 64 -1 1e3 99999999999999999999 é""".split()  # noqa: SIM905


@settings(max_examples=200, suppress_health_check=[HealthCheck.too_slow])
@given(st.lists(st.tuples(st.lists(st.sampled_from(WORDS), min_size=1, max_size=6), st.binary())))
def test_any_request_gets_a_number_in_reply(requests):
    session = IiodSession(VirtualPluto(air(), 0, "virtual0"))
    for words, payload in requests:
        reply = answer(lambda: session.request(words, payload))  # noqa: B023
        assert reply.partition(b"\n")[0].lstrip(b"-").isdigit()
