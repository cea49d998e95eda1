"""IIO devices as tables of attributes, the kernel's number syntax, and the XML that lists them."""

import errno
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, SubElement, tostring

_INTEGER = re.compile(r"[-+]?[0-9]{1,19}\n?")
_DECIMAL = re.compile(r"([-+]?(?:[0-9]{1,19}(?:\.[0-9]*)?|\.[0-9]+))(?: ?dB)?\n?")

# Each element's children and its XML attributes. libxml2 complains of a context without them.
_GRAMMAR = {
    "context": ("(device | context-attribute)*", "name description"),
    "context-attribute": ("EMPTY", "name value"),
    "device": ("(channel | attribute | debug-attribute | buffer-attribute)*", "id name"),
    "channel": ("(scan-element?, attribute*)", "id type name"),
    "scan-element": ("EMPTY", "index format"),
    "attribute": ("EMPTY", "name filename"),
    "debug-attribute": ("EMPTY", "name"),
    "buffer-attribute": ("EMPTY", "name"),
}

# The attributes of which all channels of one type and direction share one file.
_SHARED = re.compile(
    r"filter_fir_en|.*_tracking_en|gain_control_mode_available"
    r"|(rf_bandwidth|sampling_frequency)(_available)?"
)


def refusal(code: int) -> OSError:
    """Make the error that a request is answered with."""
    return OSError(code, os.strerror(code))


def require(condition: object) -> None:
    """Answer EINVAL unless the condition holds."""
    if not condition:
        raise refusal(errno.EINVAL)


def integer(text: str) -> int:
    """Parse a whole number, with no point and no exponent."""
    require(_INTEGER.fullmatch(text))
    return int(text)


def decimal(text: str) -> float:
    """Parse a plain decimal. The kernel knows no exponent, so Python's ``3e-05`` is refused."""
    if match := _DECIMAL.fullmatch(text):
        return float(match[1])
    raise refusal(errno.EINVAL)


def switch(text: str) -> bool:
    """Parse 0 or 1."""
    require(integer(text) in (0, 1))
    return bool(integer(text))


def span(low: int, high: int) -> str:
    """Write a range of whole numbers as an ``_available`` attribute does."""
    return f"[{low} 1 {high}]"


def _read_only(text: str) -> None:
    raise refusal(errno.EACCES)


@dataclass(frozen=True)
class Attribute:
    """One sysfs file. Either function may raise an OSError."""

    read: Callable[[], object]
    write: Callable[[str], None] = _read_only


def constant(value: object) -> Attribute:
    """Make an attribute that cannot be written."""
    return Attribute(lambda: value)


def stored(value: object, parse: Callable[[str], object]) -> Attribute:
    """Make an attribute that keeps what is written, and has no effect on the samples."""

    def write(text: str) -> None:
        nonlocal value
        value = parse(text)

    return Attribute(lambda: value, write)


def one_of(choices: Sequence[str]) -> Callable[[str], str]:
    """Make a parser for one of some words."""

    def parse(text: str) -> str:
        require(text.strip() in choices)
        return text.strip()

    return parse


Attributes = Mapping[str, Attribute]


@dataclass(frozen=True)
class IioChannel:
    """An input or output. One with a ``scan`` index and format carries samples."""

    id: str
    output: bool
    attributes: Attributes
    name: str | None = None
    scan: tuple[int, str] | None = None

    def filename(self, attribute: str) -> str:
        """Give an attribute's name in sysfs, by which GNU Radio's blocks find it."""
        if _SHARED.fullmatch(attribute):
            owner = self.id.rstrip("0123456789")
        else:
            owner = f"{self.id}_{self.name}" if self.name else self.id
        return f"{'out' if self.output else 'in'}_{owner}_{attribute}"


@dataclass(frozen=True)
class Device:
    """One IIO device."""

    id: str
    name: str
    channels: Sequence[IioChannel]
    attributes: Attributes = field(default_factory=dict)
    debug: Attributes = field(default_factory=dict)
    buffer: Attributes = field(default_factory=dict)

    def find(self, address: Sequence[str]) -> Attribute:
        """Look an attribute up by the words that follow the device in a READ or a WRITE."""
        match address:
            case [name]:
                table = self.attributes
            case [kind, name] if kind.upper() in ("DEBUG", "BUFFER"):
                table = self.debug if kind.upper() == "DEBUG" else self.buffer
            case [kind, channel, name] if kind.upper() in ("INPUT", "OUTPUT"):
                table = self._channel(channel, output=kind.upper() == "OUTPUT").attributes
            case _:
                raise refusal(errno.EINVAL)
        if name not in table:
            raise refusal(errno.ENOENT)
        return table[name]

    def _channel(self, label: str, *, output: bool) -> IioChannel:
        for channel in self.channels:
            if channel.output == output and label in (channel.id, channel.name):
                return channel
        raise refusal(errno.ENXIO)


def context_xml(description: str, about: Mapping[str, str], devices: Sequence[Device]) -> str:
    """Describe a context as IIOD's PRINT does."""
    root = Element("context", name="local", description=description)
    for name, value in about.items():
        SubElement(root, "context-attribute", name=name, value=value)
    for device in devices:
        parent = SubElement(root, "device", id=device.id, name=device.name)
        for channel in device.channels:
            kind = "output" if channel.output else "input"
            element = SubElement(parent, "channel", id=channel.id, type=kind)
            if channel.name:
                element.set("name", channel.name)
            if channel.scan:
                index, layout = channel.scan
                SubElement(element, "scan-element", index=str(index), format=layout)
            for name in sorted(channel.attributes):
                SubElement(element, "attribute", name=name, filename=channel.filename(name))
        _list(parent, "attribute", device.attributes)
        _list(parent, "buffer-attribute", device.buffer)
        _list(parent, "debug-attribute", device.debug)
    rules = "".join(
        f"<!ELEMENT {tag} {children}>"
        + "".join(f"<!ATTLIST {tag} {name} CDATA #IMPLIED>" for name in names.split())
        for tag, (children, names) in _GRAMMAR.items()
    )
    prologue = f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{rules}]>'
    return prologue + tostring(root, encoding="unicode")


def _list(parent: Element, tag: str, attributes: Attributes) -> None:
    for name in sorted(attributes):
        SubElement(parent, tag, name=name)
