"""Pluto addresses. libiio searches the network for any that is incomplete, so none reaches it."""

import ipaddress
import re

from airmean.errors import InputError

IIOD_PORT = 30431
AIR_PREFIX = "air:127.0.0.1:"
"""Followed by a port, this names a radio of the software air."""

_LABEL = r"[A-Za-z0-9](?:[A-Za-z0-9_-]{0,61}[A-Za-z0-9])?"
_HOST = re.compile(rf"(?:{_LABEL}\.)*(?![0-9]+$){_LABEL}")
_ENDPOINT = re.compile(r"(?P<host>\[[^\]]+\]|[^:]+)(?::(?P<port>[0-9]{1,5}))?")
_USB = re.compile(r"[0-9]{1,3}\.[0-9]{1,3}(?P<interface>\.[0-9]{1,3})?")
_PORTS_FROM_LIBIIO = 0, 24


def check_uri(uri: str) -> str:
    """Refuse a URI that does not name exactly one radio. Nothing is opened or looked up.

    Returns:
        A spelling that is the same for all ways to write that address.
    """
    scheme, _, address = uri.partition(":")
    if scheme == "usb" and (usb := _USB.fullmatch(address)):
        if not usb["interface"]:
            raise InputError(
                f"{uri} lacks its interface, for which libiio would take 0; a Pluto's is 5, so "
                f"give {uri}.5"
            )
        return "usb:" + ".".join(str(int(number)) for number in address.split(".")[:2])
    if endpoint := _ENDPOINT.fullmatch(address):
        host, port = _host(endpoint["host"]), int(endpoint["port"] or IIOD_PORT)
        if host and 0 < port < 2**16 and (scheme == "ip" or uri.startswith(AIR_PREFIX)):
            return f"{scheme}:{host}:{port}"
    raise InputError(
        f"{uri!r} does not name one radio; give ip:HOST, ip:HOST:PORT or "
        "usb:BUS.ADDRESS.INTERFACE in full, since airmean never scans"
    )


def check_pluto_uri(uri: str) -> str:
    """Do as ``check_uri``, but take only a Pluto, real or virtual."""
    if (spelling := check_uri(uri)).startswith(AIR_PREFIX):
        raise InputError(f"{uri} is a radio of the software air; give a Pluto's ip: or usb: URI")
    return spelling


def require_known_to_libiio(uri: str, version: tuple[int, int]) -> None:
    """Refuse a port that an old libiio would take for part of a name, and go searching for."""
    scheme, _, address = uri.partition(":")
    if scheme == "ip" and ":" in address and version < _PORTS_FROM_LIBIIO:
        raise InputError(
            f"{uri} needs libiio 0.24 or later, and this is {version[0]}.{version[1]}, which takes "
            "only ip:HOST; leave the port out, or install a newer 0.x (virtual Plutos need one)"
        )


def _host(text: str) -> str | None:
    try:
        if text.startswith("["):
            return f"[{ipaddress.IPv6Address(text[1:-1])}]" if text.isascii() else None
        return str(ipaddress.IPv4Address(text))
    except ValueError:
        return text.lower() if _HOST.fullmatch(text) else None
