"""A driver to copy. Its radios are simulated, and their air is a folder that they share.

A URI is FOLDER/NAME. A radio sends by writing its waveform to a file, and captures by adding up
the other radios' files. Nothing is transmitted.

    airmean selftest air/a air/b --driver examples/folder_radio.py:FolderRadio --carrier-hz 915e6
"""

import zlib
from pathlib import Path

import numpy as np

import airmean

NOISE_MW = 1e-10  # Across the whole sample rate.
ADC_STEPS = 2**13  # From zero to full scale.


class FolderRadio(airmean.Radio):
    """A simulated radio with a 14-bit ADC, and gains that count up from zero."""

    limits = airmean.RadioLimits(
        full_scale_mw=10, tx_gain_db=(0, 60), tx_step_db=0.5, rx_gain_db=(0, 70)
    )
    simulated = True  # Leave this out for a radio that transmits.

    def __init__(self, uri, *, carrier_hz, sample_rate_hz):
        # A real driver connects, tunes, and turns automatic gain control off here.
        self.file = Path(f"{uri}.npy").resolve()
        self.file.parent.mkdir(parents=True, exist_ok=True)
        self.serial = str(self.file)
        self.rng = np.random.default_rng()
        self.stop()  # A program that was killed may have left it sending.

    def send(self, waveform, gain_db):
        """Repeat the waveform until the next send or stop."""
        draft = self.file.with_suffix(".draft")
        with draft.open("wb") as file:
            np.save(file, waveform * np.sqrt(self.limits.full_scale_at(gain_db)))
        draft.replace(self.file)  # So that no listener reads half of a waveform.

    def stop(self):
        """End the waveform."""
        self.file.unlink(missing_ok=True)

    def capture(self, samples, gain_db):
        """Give fresh samples, with full scale at 1."""
        field = self.rng.normal(0, np.sqrt(NOISE_MW / 2), 2 * samples).view(complex)
        for file in self.file.parent.glob("*.npy"):
            if file != self.file:
                # With no shared clock, a listener comes in at any point, and with any phase.
                waveform = np.load(file)
                heard = np.resize(np.roll(waveform, self.rng.integers(len(waveform))), samples)
                phase = np.exp(2j * np.pi * self.rng.random())
                field += heard * phase * 10 ** (link_db(file.stem, self.file.stem) / 20)
        rails = field.view(float) * 10 ** (gain_db / 20) * ADC_STEPS
        rails += self.rng.normal(0, 0.6, len(rails))  # The converter's own noise.
        return (np.rint(rails) / ADC_STEPS).clip(-1, 1).view(complex)

    def close(self):
        """Leave the radio silent."""
        self.stop()


def link_db(one, other):
    """Give a gain of -65 to -50 dB, which follows from the two names."""
    return -50 - zlib.crc32(" ".join(sorted([one, other])).encode()) % 16
