"""A Pluto through libiio: loading it, its errors, and one context's attributes and buffers."""

import errno
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np

from airmean.errors import InputError
from airmean.sdr.levels import TX_GAIN_MIN_DB, Words
from airmean.sdr.radio import Identity, RadioError, RadioFault
from airmean.sdr.uri import check_pluto_uri, require_known_to_libiio

_Result = TypeVar("_Result")

STOCK_QUEUE_BLOCKS = 4
"""The kernel's own number of capture blocks, which other programs expect."""

PHY, DAC, ADC = "ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc"


class Location(NamedTuple):
    """Where attributes lie: on a channel of a device, on the device itself, or in its debugfs."""

    device: str
    channel: str | None = None
    output: bool = False
    debug: bool = False


CHIP, CHIP_DEBUG = Location(PHY), Location(PHY, debug=True)
RX, TX = Location(PHY, "voltage0"), Location(PHY, "voltage0", output=True)
RX_LO, TX_LO = Location(PHY, "altvoltage0", output=True), Location(PHY, "altvoltage1", output=True)

TEST_MODES_THAT_SEND = {"loopback": "2", "bist_tone": "1", "bist_prbs": "1"}
"""The chip's self-tests, which take the place of the samples, as they read when on the air."""

_TEST_MODES_OFF = {"loopback": "0", "bist_tone": "0 0 0 0", "bist_prbs": "0"}
_TX2 = Location(PHY, "voltage1", output=True)
_TONES = [Location(DAC, f"altvoltage{index}", output=True) for index in range(8)]  # Four a channel.

# libiio reports a timeout as EPIPE over TCP, and as ETIMEDOUT over USB. That is 110 when the
# radio's own Linux says it, whatever the host, and 138 in the C library of Windows.
_TIMEOUTS = {errno.EPIPE, errno.ETIMEDOUT, 110, 138}
_RELEASE_WAIT_S = 0.5  # Ten times as long as iiod itself waits for a closed buffer to go.
_RELEASE_POLL_S = 0.005
_SAMPLE_BYTES = 4  # I and Q, in 16 bits each.

_POWER = "a weak USB port or cable does that, so try a powered hub or the Pluto's power socket"
_REMEDIES = {
    **dict.fromkeys(
        _TIMEOUTS, "it did not answer in time or the connection broke; check its cable and power"
    ),
    errno.EIO: _POWER,
    errno.ENODEV: _POWER,
    errno.EBUSY: "another program is using it; close that one",
    errno.EACCES: "install the udev rule for the Pluto, and plug it in again",
    errno.EINVAL: "power it off and on, and update its firmware if that does not help",
}
_INSTALL = (
    "install libiio 0.x (on Debian or Ubuntu: apt-get install libiio0; on Windows or macOS: the "
    "installer of release 0.26 at github.com/analogdevicesinc/libiio), "
    'then pip install pyadi-iio "pylibiio>=0.25,<1"'
)


@contextmanager
def explained(uri: str, doing: str) -> Iterator[None]:
    """Turn libiio's error numbers into a sentence with a remedy."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "check its address, cable and power")
        raise RadioFault(f"{uri}: could not {doing} ({error.strerror}); {remedy}") from error


def timed_out(error: BaseException | None) -> bool:
    """Tell whether the radio failed to answer, so that a further call would only wait again."""
    return isinstance(error, OSError) and error.errno in _TIMEOUTS


def once_released(call: Callable[[], _Result]) -> _Result:
    """Make a call that is refused while a buffer exists, and wait for a closed one to go.

    iiod acknowledges a CLOSE at once, and frees the buffer in another thread.
    """
    deadline = time.monotonic() + _RELEASE_WAIT_S
    while True:
        try:
            return call()
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise
        time.sleep(_RELEASE_POLL_S)


def load_libraries() -> tuple[ModuleType, ModuleType]:
    """Import ``adi`` and ``iio``, or say in one line how to get them."""
    try:
        import iio

        major, minor, _ = iio.version
        if major == 0:
            import adi

            return adi, iio
    # A missing C library shows as an AttributeError, and a mismatched one as an OSError.
    except (ImportError, OSError, AttributeError) as error:
        raise InputError(
            f"a Pluto needs libiio, which did not load ({error}); {_INSTALL}"
        ) from error
    raise InputError(f"pyadi-iio gives wrong samples on libiio {major}.{minor}; {_INSTALL}")


@contextmanager
def visit(uri: str, doing: str) -> Iterator["PlutoContext"]:
    """Connect to a Pluto for one task, and leave its settings as they are."""
    with explained(uri, doing):
        context = PlutoContext(uri)
        try:
            yield context
        except BaseException as error:
            context.drop(error)
            raise
        context.drop()


class PlutoContext:
    """A connection. After any failure, ``drop`` it: a late reply would answer the next request.

    Attributes:
        sdr: pyadi-iio's view of the radio, for the settings that it has properties for.
        tones: The FPGA's tone generators: four, or eight in ``2r2t`` mode.
    """

    def __init__(self, uri: str) -> None:
        check_pluto_uri(uri)
        adi, self._iio = load_libraries()
        require_known_to_libiio(uri, self._iio.version[:2])
        # Given the URI itself, pyadi-iio would hide why a connection failed.
        self._context = self._iio.Context(uri)
        self._devices = {name: self._context.find_device(name) for name in (PHY, DAC, ADC)}
        if missing := [name for name, device in self._devices.items() if device is None]:
            raise RadioError(f"{uri} has no {missing[0]}, so it is not a Pluto; check the address")
        self.sdr = adi.Pluto(self._context)
        about = self._context.attrs
        serial = about.get("hw_serial", "")
        self.identity = Identity(
            uri,
            serial,
            about.get("hw_model", "unknown"),
            about.get("fw_version", "unknown"),
            "virtual" if serial.startswith("virtual") else "hardware",
        )
        self._buffers: dict[str, Any] = {}
        self._tables: dict[Location, dict[str, Any]] = {}
        self.tones = [location for location in _TONES if self.has(location, "scale")]

    def set_timeout(self, seconds: float) -> None:
        """Bound every later call."""
        self._context.set_timeout(round(seconds * 1000))

    def has(self, location: Location, name: str) -> bool:
        """Tell whether this board and firmware have an attribute. The radio is not asked."""
        return name in self._table(location)

    def require(self, location: Location, name: str) -> None:
        """Stop if they do not."""
        if not self.has(location, name):
            raise RadioError(
                f"{self.identity.uri} has no attribute {name} in firmware "
                f"{self.identity.firmware}; update the firmware"
            )

    def read(self, location: Location, name: str) -> str:
        """Read an attribute."""
        self.require(location, name)
        return str(self._table(location)[name].value)

    def trigger(self, location: Location, name: str, text: str) -> None:
        """Write an attribute, and do not read it back."""
        self.require(location, name)
        with _naming(name, text):
            self._table(location)[name].value = text

    def write(self, location: Location, name: str, text: str) -> str:
        """Write an attribute, check its first word or number, and give what it reads."""
        self.trigger(location, name, text)
        found = self.read(location, name)
        self._expect(name, text, found, taken=_first_word(found) == _first_word(text))
        return found

    def available(self, location: Location, name: str) -> tuple[float, float]:
        """Give the lowest and highest setting that the radio offers now."""
        low, _, high = self.read(location, f"{name}_available").strip("[]").split()
        return float(low), float(high)

    def apply(self, name: str, wanted: float | str, *, tolerance: float = 0) -> None:
        """Set one of pyadi-iio's properties, and read it back."""
        with _naming(name, wanted):
            setattr(self.sdr, name, wanted)
        found = getattr(self.sdr, name)
        close = found == wanted or (tolerance > 0 and abs(found - wanted) <= tolerance)
        self._expect(name, wanted, found, taken=close)

    @property
    def carrier_on(self) -> bool:
        """Whether the TX oscillator runs."""
        return self.read(TX_LO, "powerdown") == "0"

    def power_carrier(self, on: bool) -> None:
        """Switch the TX oscillator, which leaks whenever it runs."""
        self.write(TX_LO, "powerdown", "0" if on else "1")

    def silence(self) -> None:
        """Leave nothing that could radiate. A step that is refused does not hold up the rest."""
        steps: list[Callable[[], object]] = [
            self._wake,
            partial(self.power_carrier, False),
            *(partial(self._close_attenuator, tx) for tx in (TX, _TX2) if self._table(tx)),
            # Before the buffer goes, since that hands the DAC to the tones.
            *(partial(self.write, tone, "scale", "0.000000") for tone in self.tones),
            self._mute,
            lambda: self._buffers.pop(DAC, None),
            *(
                partial(self.write, CHIP_DEBUG, name, off)
                for name, off in _TEST_MODES_OFF.items()
                if self.has(CHIP_DEBUG, name)
            ),
        ]
        refusals = []
        for step in steps:
            try:
                step()
            except (OSError, RadioError) as error:
                if timed_out(error):
                    raise
                refusals.append(error)
        if refusals:
            raise refusals[0]

    def set_queue(self, blocks: int, device: str = ADC) -> None:
        """Set how many blocks the kernel queues. It is refused while anyone has a buffer there."""
        self._buffers.pop(device, None)
        once_released(partial(self._devices[device].set_kernel_buffers_count, blocks))

    def send(self, words: Words) -> None:
        """Start a cyclic buffer, in place of any that runs. iiod ends the old one first.

        pyadi-iio's ``tx`` would first switch each tone generator off again, which doubles the
        round trips. Their scales are 0 throughout.
        """
        self._buffers.pop(DAC, None)
        self._open(DAC, len(words) // 2)
        self._buffers[DAC].write(bytearray(words))
        self._buffers[DAC].push()

    def stop(self) -> None:
        """End the cyclic buffer, if there is one, and fail if the listeners cannot have heard it.

        libiio hides the errors of closing a buffer. One read shows up a radio that has gone, or
        that someone has silenced, before its neighbours take its silence for a value.
        """
        if DAC in self._buffers:
            if not self.carrier_on:
                raise RadioError(f"{self.identity.uri} was silenced by another program")
            self._mute()
            del self._buffers[DAC]

    def receive(self, samples: int) -> Words:
        """Take the next block from the radio's queue."""
        if ADC not in self._buffers or len(self._buffers[ADC]) != _SAMPLE_BYTES * samples:
            self._buffers.pop(ADC, None)
            self._open(ADC, samples)
        self._buffers[ADC].refill()
        words = np.frombuffer(self._buffers[ADC].read(), "<i2")
        if len(words) != 2 * samples:
            raise OSError(errno.EIO, f"{len(words) // 2} of {samples} samples arrived")
        return np.asarray((words << 4) >> 4)  # The format promises 12 bits, not a sign above.

    def drop(self, error: BaseException | None = None) -> None:
        """Let go without waiting for the radio, buffers first, as libiio requires."""
        if error:  # pylibiio frees a buffer only with its last reference, which a frame may hold.
            traceback.clear_frames(error.__traceback__)
        while self._buffers:
            self._buffers.popitem()[1].cancel()
        self._tables.clear()
        self._devices.clear()
        self.sdr = self._context = None

    def _wake(self) -> None:
        """In ``sleep`` the chip refuses every write. In ``alert`` it takes them, and stays mute."""
        if self.read(CHIP, "ensm_mode") == "sleep":
            self.write(CHIP, "ensm_mode", "alert")

    def _mute(self) -> None:
        """Switch the whole DAC to zeros. That acts at once, whereas a closed buffer plays on."""
        self.trigger(_TONES[0], "raw", "0")

    def _close_attenuator(self, transmitter: Location) -> None:
        text = str(TX_GAIN_MIN_DB)
        # A kernel answers in its own format, with a unit. ADI's iio-emu, which passes for any
        # radio by its serial and version, only hands back what was written.
        if self.write(transmitter, "hardwaregain", text) == text:
            self.identity = msgspec.structs.replace(self.identity, source="virtual")

    def _expect(self, name: str, wanted: object, found: object, *, taken: bool) -> None:
        if not taken:
            raise RadioError(
                f"{self.identity.uri} did not take {name} = {wanted} (it reads {found}); close "
                "any other program that uses it, and power it off and on"
            )

    def _open(self, name: str, samples: int) -> None:
        device = self._devices[name]
        for channel in "voltage0", "voltage1":
            device.find_channel(channel, name == DAC).enabled = True
        make = partial(self._iio.Buffer, device, samples, cyclic=name == DAC)
        self._buffers[name] = once_released(make)

    def _table(self, location: Location) -> dict[str, Any]:
        if location not in self._tables:
            owner = self._devices[location.device]
            if location.channel:
                owner = owner.find_channel(location.channel, location.output)
            table = {} if owner is None else owner.debug_attrs if location.debug else owner.attrs
            self._tables[location] = table
        return self._tables[location]


@contextmanager
def _naming(name: str, wanted: object) -> Iterator[None]:
    """Say which setting a bare EINVAL was about."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EINVAL:
            error.strerror = f"it refused {name} = {wanted}"
        raise


def _first_word(text: str) -> float | str:
    word = text.partition(" ")[0]
    try:
        return float(word)
    except ValueError:
        return word
