"""Only the validator sees these addresses. Nothing is bound, connected or looked up."""

import pytest

from airmean.errors import InputError
from airmean.protocol.sockets import check_address


def check(address, *, listening=True, keyed=False, insecure=False):
    return check_address(address, listening=listening, keyed=keyed, insecure=insecure)


def test_loopback_needs_no_keys():
    assert check("tcp://127.0.0.1:5557") == "tcp://127.0.0.1:5557"
    assert check("tcp://localhost:5557", listening=False) == "tcp://127.0.0.1:5557"
    assert check("tcp://[::1]:0") == "tcp://[::1]:0"


@pytest.mark.parametrize(
    ("host", "listening"),
    [
        ("*", True),
        ("0.0.0.0", True),
        ("[::]", True),
        ("192.0.2.1", False),
        ("127.0.0.1.example.invalid", False),
        ("localhost.example.invalid", False),
    ],
)
def test_anything_further_needs_keys_or_insecure(host, listening):
    address = f"tcp://{host}:5557"
    with pytest.raises(InputError, match=r"--keys DIR.*--insecure"):
        check(address, listening=listening)
    assert check(address, listening=listening, keyed=True) == address
    assert check(address, listening=listening, insecure=True) == address


@pytest.mark.parametrize(
    "address",
    ["127.0.0.1:5557", "tcp://127.0.0.1", "tcp://127.0.0.1:70000", "tcp://127.0.0.1:0;192.0.2.1:1"],
)
def test_any_other_form_is_refused(address):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        check(address, keyed=True)


@pytest.mark.parametrize("address", ["tcp://*:5557", "tcp://127.0.0.1:0"])
def test_a_node_needs_one_host_and_port(address):
    with pytest.raises(InputError, match="controller's own"):
        check(address, listening=False, keyed=True)
