"""Control addresses, and the rule that only keys may reach beyond this machine."""

import ipaddress
import re

from airmean.errors import InputError

_FORM = re.compile(r"tcp://(\*|[A-Za-z0-9][\w.-]*|\[[0-9A-Fa-f:.]+\]):(\d{1,5})", re.ASCII)


def check_address(address: str, *, listening: bool, keyed: bool, insecure: bool) -> str:
    """Check a control address without touching the network, and give it as ZeroMQ takes it.

    A listener may give ``*`` for every interface, and port 0 for one that the system picks.
    """
    flag = "--listen" if listening else "--controller"
    form = _FORM.fullmatch(address)
    if form is None or int(form[2]) > 65535:
        raise InputError(f"{flag} {address}: give tcp://HOST:PORT, such as tcp://127.0.0.1:5557")
    host, port = form[1], int(form[2])
    if not listening and (host in ("*", "0.0.0.0") or port == 0):
        raise InputError(f"{flag} {address}: give the controller's own host and port")
    if host.lower() == "localhost":
        host = "127.0.0.1"
    if not (keyed or insecure or _is_loopback(host)):
        raise InputError(
            f"{flag} {address} reaches beyond this machine, where anyone could key the "
            "transmitters. Make keys with `airmean keys DIR` and give --keys DIR, "
            "or give --insecure"
        )
    return f"tcp://{host}:{port}"


def _is_loopback(host: str) -> bool:
    # A name is never trusted: it may resolve differently by the time that ZeroMQ uses it.
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False
