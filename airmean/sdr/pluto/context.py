"""One libiio context on one Pluto: its attributes, its two buffers and its safe state."""

import errno
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from airmean.model.identity import Identity
from airmean.sdr.levels import TX_GAIN_MIN_DB, Words
from airmean.sdr.pluto.library import load_libraries
from airmean.sdr.radio import RadioError, RadioFault
from airmean.sdr.uri import check_pluto_uri

STOCK_QUEUE_BLOCKS = 4

PHY, DAC, ADC = "ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc"

_POWER = "a weak USB port or cable does that, so try a powered hub or the Pluto's power socket"
_REMEDIES = {
    errno.EIO: _POWER,
    errno.ENODEV: _POWER,
    errno.EPIPE: "it did not answer in time or the connection broke; check its cable and power",
    errno.ETIMEDOUT: "check its cable, its power and its address",
    errno.EBUSY: "another program is using it; close that one",
    errno.EACCES: "install the udev rule for the Pluto, and plug it in again",
}


@contextmanager
def explained(uri: str, doing: str) -> Iterator[None]:
    """Turn libiio's error numbers into a sentence with a remedy."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "check its address, cable and power")
        raise RadioFault(f"{uri}: could not {doing} ({error.strerror}); {remedy}") from error


@contextmanager
def visit(uri: str, doing: str) -> Iterator["PlutoContext"]:
    """Connect to a Pluto for one errand, and leave its settings as they are."""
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
    """

    def __init__(self, uri: str) -> None:
        check_pluto_uri(uri)
        adi, self._iio = load_libraries()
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

    def set_timeout(self, seconds: float) -> None:
        """Bound every later call."""
        self._context.set_timeout(round(seconds * 1000))

    def read(self, channel: str, name: str, *, output: bool) -> str:
        """Read an attribute of the transceiver chip that pyadi-iio has no property for."""
        return str(self._attribute(channel, name, output).value)

    def write(self, channel: str, name: str, text: str, *, output: bool) -> None:
        """Write such an attribute, and read it back."""
        self._attribute(channel, name, output).value = text
        self._expect(name, self.read(channel, name, output=output) == text, text)

    def available(self, channel: str, name: str, *, output: bool) -> tuple[float, float]:
        """Give the lowest and highest setting that the radio offers now."""
        low, _, high = self.read(channel, f"{name}_available", output=output).strip("[]").split()
        return float(low), float(high)

    def apply(self, name: str, wanted: float | str, *, tolerance: float = 0) -> None:
        """Set one of pyadi-iio's properties, and read it back."""
        setattr(self.sdr, name, wanted)
        found = getattr(self.sdr, name)
        close = found == wanted or (tolerance > 0 and abs(found - wanted) <= tolerance)
        self._expect(name, close, f"{wanted} (it reads {found})")

    @property
    def carrier_on(self) -> bool:
        """Whether the TX oscillator runs."""
        return self.read("altvoltage1", "powerdown", output=True) == "0"

    def power_carrier(self, on: bool) -> None:
        """Switch the TX oscillator, which leaks whenever it runs."""
        self.write("altvoltage1", "powerdown", "0" if on else "1", output=True)

    def silence(self) -> None:
        """Leave nothing that could radiate. A step that is refused does not hold up the rest."""
        steps: list[Callable[[], object]] = [
            lambda: self.apply("tx_hardwaregain_chan0", TX_GAIN_MIN_DB),
            self._zero_tones,  # Before the buffer goes, since that hands the DAC to the tones.
            lambda: self._buffers.pop(DAC, None),
            self.sdr.disable_dds,
            lambda: self.power_carrier(False),
        ]
        refusals = []
        for step in steps:
            try:
                step()
            except BrokenPipeError:
                raise
            except (OSError, RadioError) as error:
                refusals.append(error)
        if refusals:
            raise refusals[0]

    def set_queue(self, blocks: int) -> None:
        """Set how many captures the radio takes ahead of being asked."""
        self._buffers.pop(ADC, None)
        self._devices[ADC].set_kernel_buffers_count(blocks)

    def send(self, words: Words) -> None:
        """Start a cyclic buffer, with none running.

        pyadi-iio's ``tx`` would first switch the tone generators off again, which doubles the
        round trips. Their scales are 0 throughout.
        """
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
            del self._buffers[DAC]

    def receive(self, samples: int) -> Words:
        """Take the next block from the radio's queue. Every call asks for the same length."""
        if ADC not in self._buffers:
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
        self._devices.clear()
        self.sdr = self._context = None

    def _expect(self, name: str, taken: bool, wanted: str) -> None:
        """Stop if a setting did not take."""
        if not taken:
            raise RadioError(
                f"{self.identity.uri} did not take {name} = {wanted}; close any other program "
                "that uses it, and power it off and on"
            )

    def _zero_tones(self) -> None:
        self.sdr.dds_scales = ["0.000000"] * 4
        self._expect("the DDS scales", not any(map(float, self.sdr.dds_scales)), "0")

    def _open(self, name: str, samples: int) -> None:
        device = self._devices[name]
        for channel in "voltage0", "voltage1":
            device.find_channel(channel, name == DAC).enabled = True
        self._buffers[name] = self._iio.Buffer(device, samples, cyclic=name == DAC)

    def _attribute(self, channel: str, name: str, output: bool) -> Any:
        found = self._devices[PHY].find_channel(channel, output)
        if found is None or name not in found.attrs:
            raise RadioError(
                f"{self.identity.uri} has no attribute {name} in firmware "
                f"{self.identity.firmware}; update the firmware"
            )
        return found.attrs[name]
