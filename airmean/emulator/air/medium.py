"""The medium: what each radio's antenna picks up from all the others, and from its own."""

import cmath
import math

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.network import Network
from airmean.core.types import Floats
from airmean.core.units import from_db
from airmean.emulator.air.emission import Field, Tunings, phasor
from airmean.emulator.air.front_end import FrontEnd
from airmean.errors import InputError
from airmean.model.air import AirSettings
from airmean.model.signal import SignalSettings
from airmean.sdr import levels
from airmean.sdr.levels import Words

MAX_RADIOS = 200
"""Each is a port, a thread and, in a run, a process."""

_FADING_WAVES = 4
_NEPERS_A_DB = math.log(10) / 20


class Air:
    """Static links between radios with the flaws of real ones. It serves one thread at a time.

    Args:
        noise_dbm: Thermal noise in each band of ``signal``: one figure, or one for each node.

    Attributes:
        gain: (listener, sender) the true gains, with each radio's own gain errors in them.
    """

    def __init__(
        self,
        network: Network,
        *,
        noise_dbm: ArrayLike,
        settings: AirSettings = AirSettings(),
        signal: SignalSettings = SignalSettings(),
        seed: int = 0,
    ) -> None:
        size = network.size
        if size > MAX_RADIOS:
            raise InputError(
                f"the software air carries up to {MAX_RADIOS} radios, not {size:,}; "
                "for more, use simulate --channel bench"
            )
        self._settings = settings = settings.in_effect()
        own_seed, *radio_seeds = np.random.SeedSequence([seed, size]).spawn(size + 1)
        rng = np.random.default_rng(own_seed)
        self.nodes = network.nodes
        self.radios = [FrontEnd(settings, signal, child) for child in radio_seeds]
        tx_error, rx_error = from_db(settings.gain_spread_db * rng.uniform(-1, 1, (2, size)))
        self.gain = network.gain * np.outer(rx_error, tx_error)
        self._noise_mw_a_hz = np.full(size, from_db(noise_dbm)) / signal.band_hz
        self._tilt = settings.tilt_db * _NEPERS_A_DB / 2 * rng.standard_normal((size, size))
        self._fading_hz = _reciprocal(rng.uniform(0.5, 1.5, (_FADING_WAVES, size, size)))
        self._fading_hz /= settings.fading_period_s
        self._fading_turns = _reciprocal(rng.random((_FADING_WAVES, size, size)))
        # For each link: its phase, and which emission its listener heard last, and from when.
        self._turns = rng.random((size, size)).tolist()
        self._heard_since = [[(-1, 0)] * size for _ in range(size)]

    def receive(self, listener: int, count: int) -> Words:
        """Give a radio's next samples. They follow on from its last unless it has paused."""
        radio = self.radios[listener]
        tuning = radio.tuning
        field = np.zeros(count, dtype=np.complex64)
        if tuning.rx_lo_on:
            own_error_hz = tuning.rx_lo_hz * (radio.error_ppm - tuning.correction_ppm) * 1e-6
            amplitudes = (np.sqrt(self.gain[listener]) * self._fading(listener)).tolist()
            for sender, amplitude in enumerate(amplitudes):
                if amplitude:
                    self._add_link(field, listener, sender, amplitude, own_error_hz)
            # Turning the sum, not each link, lets all listeners share each sender's phasor.
            field *= phasor(-own_error_hz / tuning.rx_rate_hz, count)
            self._add_link(field, listener, listener, 10 ** (self._settings.self_gain_db / 20), 0.0)
        return radio.digitise(field, self._noise_mw_a_hz[listener] * tuning.rx_rate_hz)

    def _fading(self, listener: int) -> Floats | float:
        if not self._settings.fading_db:
            return 1.0
        age_s = self.radios[listener].age_s
        turns = self._fading_hz[:, listener] * age_s + self._fading_turns[:, listener]
        swing = np.sin(2 * np.pi * turns).sum(axis=0) * math.sqrt(2 / _FADING_WAVES)
        return np.asarray(np.exp(self._settings.fading_db * _NEPERS_A_DB * swing))

    def _add_link(
        self, field: Field, listener: int, sender: int, amplitude: float, own_error_hz: float
    ) -> None:
        """Add what one transmitter contributes, before the listener's crystal has its say."""
        source, rx = self.radios[sender], self.radios[listener].tuning
        tx, count = source.tuning, len(field)
        if not tx.tx_lo_on:
            return
        offset_hz = tx.tx_lo_hz - rx.rx_lo_hz
        if sender != listener:  # A radio's two oscillators share one crystal.
            offset_hz += tx.tx_lo_hz * (source.tx_error_ppm - tx.correction_ppm) * 1e-6
        if abs(offset_hz) > (tx.tx_rate_hz + rx.rx_rate_hz) / 2:
            return
        passed = self._follow(listener, sender)
        turns = self._turns[listener][sender]
        turns += (offset_hz - own_error_hz) * passed / rx.rx_rate_hz
        turn = cmath.exp(2j * math.pi * turns)
        full_scale = turn * amplitude * math.sqrt(levels.full_scale_mw(tx.tx_gain_db))
        leak = full_scale * 10 ** (self._settings.lo_leakage_db / 20)
        if sender == listener:
            leak += turn * 10 ** (self._settings.own_carrier_dbm / 20)
        if abs(offset_hz) >= rx.rx_rate_hz / 2:
            leak = 0
        if source.emission:
            tunings = Tunings(tx.tx_rate_hz, rx.rx_rate_hz, offset_hz)
            slant = math.atan(self._tilt[listener, sender])
            mix = full_scale * math.cos(slant), full_scale * math.sin(slant), leak
            # Not a matrix product: BLAS would spin its threads on the cores that the nodes need.
            for share, part in zip(mix, source.emission.heard(tunings, passed, count), strict=True):
                field += share * part
        else:
            field += leak * phasor(offset_hz / rx.rx_rate_hz, count)

    def _follow(self, listener: int, sender: int) -> int:
        """Count the listener's samples since it first heard the sender's present emission."""
        now, changes = self.radios[listener].samples_passed, self.radios[sender].changes
        if self._heard_since[listener][sender][0] != changes:
            self._heard_since[listener][sender] = changes, now
        return now - self._heard_since[listener][sender][1]


def _reciprocal(draws: Floats) -> Floats:
    """Give both directions of each link the same draw."""
    upper = np.triu(draws, 1)
    return np.asarray(upper + upper.swapaxes(-1, -2))
