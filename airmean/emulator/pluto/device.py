"""One virtual Pluto: its chip and its two cores, wired to one radio of the software air."""

import errno

import numpy as np

from airmean.core.units import to_db
from airmean.emulator.air.medium import Air
from airmean.emulator.pluto.adc import Adc
from airmean.emulator.pluto.attributes import Device, context_xml, refusal
from airmean.emulator.pluto.dac import Dac
from airmean.emulator.pluto.phy import CRYSTAL_HZ, Phy
from airmean.sdr import levels
from airmean.sdr.levels import Words

_LEVEL_SAMPLES = 1024


class VirtualPluto:
    """A Rev. C with firmware v0.32, as far as a libiio client can tell, but for its serial."""

    def __init__(self, air: Air, index: int, serial: str) -> None:
        self._air, self._index = air, index
        self._front_end = air.radios[index]
        self._looped = 0
        self.phy = Phy(self._front_end.tuning, self._level_dbm)
        self.dac = Dac(self.phy, self._front_end)
        self.adc = Adc(self.phy, self._front_end, self._receive)
        self.phy.on_change = self._follow_chip
        self._follow_chip()
        # As on the real one, the gap is the FPGA's temperature sensor, which is left out.
        self.dac_device = self.dac.device("iio:device2")
        self.adc_device = self.adc.device("iio:device3")
        self._devices = self.phy.device("iio:device0"), self.dac_device, self.adc_device
        about = {
            "hw_model": "Analog Devices PlutoSDR Rev.C (Z7010-AD9363A)",
            "hw_serial": serial,
            "fw_version": "v0.32",
            "ad9361-phy,model": "ad9363a",
            "ad9361-phy,xo_correction": str(CRYSTAL_HZ),
        }
        self.xml = context_xml("airmean virtual Pluto", about, self._devices)

    @property
    def safe(self) -> bool:
        """Whether it has no buffer and no tones, full attenuation and its TX oscillator off."""
        tuning = self._front_end.tuning
        return self.dac.idle and tuning.tx_gain_db == levels.TX_GAIN_MIN_DB and not tuning.tx_lo_on

    def device(self, label: str) -> Device:
        """Find a device by its id or its name."""
        for device in self._devices:
            if label in (device.id, device.name):
                return device
        raise refusal(errno.ENODEV)

    def _follow_chip(self) -> None:
        tuning = self._front_end.tuning
        tuning.rx_rate_hz, tuning.tx_rate_hz = self.adc.rate_hz, self.dac.rate_hz
        self.dac.update()

    def _receive(self, samples: int) -> Words:
        if self.phy.loopback != 1:
            return self._air.receive(self._index, samples)
        if self.dac.playing is None:
            return np.zeros(2 * samples, "<i2")
        first, self._looped = self._looped, self._looped + 2 * samples
        return self.dac.playing[np.arange(first, self._looped) % len(self.dac.playing)] >> 4

    def _level_dbm(self) -> float:
        counts = levels.from_words(self._air.receive(self._index, _LEVEL_SAMPLES))
        scale = levels.counts_per_root_mw(self._front_end.tuning.rx_gain_db)
        return float(to_db(max(np.mean(np.abs(counts) ** 2), 0.1) / scale**2))
