"""Only the validator sees these URIs: nothing here is ever opened."""

import pytest

from airmean.errors import InputError
from airmean.sdr.drivers import check_radios
from airmean.sdr.uri import check_pluto_uri, check_uri


@pytest.mark.parametrize(
    "uri", ["ip:127.0.0.1", "ip:127.0.0.1:5000", "ip:bench-3.invalid", "ip:[::1]:80", "usb:1.14.5"]
)
def test_complete_addresses_pass(uri):
    assert check_uri(uri).startswith(uri.partition(":")[0])


@pytest.mark.parametrize(
    "uri",
    [
        *("", "ip:", "usb:", "ip", "ip::5000", "ip: ", "usb:1", "local:", "serial:/dev/ttyUSB0"),
        *("127.0.0.1", "ip:127.0.0.1:0", "ip:127.0.0.1:70000", "ip:127.0.0.256", "ip:127.0.0.1\n"),
        *("ip:bänch", "usb:1.2.5\0", "xml:pluto.xml", "air:bench.invalid:5000", "air:127.0.0.1"),
    ],
)
def test_anything_that_could_start_a_scan_is_refused(uri):
    with pytest.raises(InputError, match="never scans"):
        check_uri(uri)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("ip:127.0.0.1", "ip:127.0.0.1:30431"),
        ("usb:1.4.5", "usb:001.004.0"),
        ("ip:A.test", "ip:a.test"),
    ],
)
def test_one_address_under_two_names_is_refused_however_it_is_spelt(one, other):
    with pytest.raises(InputError, match="nodes a and c both use"):
        check_radios({"a": one, "b": "usb:9.9.5", "c": other})


def test_a_bad_uri_is_refused_with_its_node():
    with pytest.raises(InputError, match="node b: 'ip:'"):
        check_radios({"a": "usb:1.4.5", "b": "ip:"})


def test_the_software_air_is_no_pluto():
    with pytest.raises(InputError, match="software air"):
        check_pluto_uri("air:127.0.0.1:5000")
