"""A bench with all of its nodes in the test's own process."""

import time
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from airmean.channel.timing import SLOTS
from airmean.core.network import Network
from airmean.emulator.air.medium import Air
from airmean.emulator.air.server import LoopbackServer
from airmean.emulator.pluto.server import PlutoServer
from airmean.emulator.settings import AirSettings
from airmean.sdr.commands import Calibration
from airmean.sdr.detector import periodogram
from airmean.sdr.drivers import open_radio
from airmean.sdr.settings import SignalSettings
from airmean.sdr.sounding.procedure import sound
from airmean.sdr.tone_plan import choose_waveform
from airmean.sdr.tracking import LinkTracker
from airmean.sdr.transceiver import Transceiver, sends_in

SIGNAL = SignalSettings(timeout_s=30)  # No call times out, however loaded the machine is.
CARRIER_HZ = 915e6
SERVERS = [
    pytest.param(LoopbackServer, id="loopback"),
    pytest.param(PlutoServer, id="virtual", marks=pytest.mark.libiio),
]


def even(nodes=2, gain_db=-50.0):
    """Make a network in which all links are alike."""
    return Network.from_db(np.full((nodes, nodes), gain_db))


def uneven(nodes, seed=0):
    return Network.from_db(np.random.default_rng(seed).uniform(-82, -45, (nodes, nodes)))


def air(network=None, *, noise_dbm=-110.0, seed=0, **impairments):
    settings = AirSettings(**impairments)
    return Air(network or even(), noise_dbm=noise_dbm, settings=settings, signal=SIGNAL, seed=seed)


def steady(network=None, **impairments):
    """Make an air in which ``gain`` is the whole truth, at any time, power and frequency."""
    exact = {"step_error_db": 0, "gain_drift_db": 0, "delay_spread_ns": 0, "droop_db": 0}
    return air(network, **exact | {"oip3_dbm": 200, "phase_noise_deg": 0} | impairments)


def tone(frequency_hz, amplitude=0.5, samples=4000, rate_hz=SIGNAL.sample_rate_hz):
    return amplitude * np.exp(2j * np.pi * frequency_hz / rate_hz * np.arange(samples))


def heard(counts, low_hz=100e3, high_hz=900e3, rate_hz=SIGNAL.sample_rate_hz):
    return periodogram(counts, rate_hz).find_tone(low_hz, high_hz)


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


@contextmanager
def opened(bench, signal=SIGNAL, carrier_hz=CARRIER_HZ):
    """Open every radio of a bench that is being served."""
    with ExitStack() as stack:
        yield [
            stack.enter_context(closing(open_radio(uri, signal, carrier_hz)))
            for uri in bench.uris.values()
        ]


def waveform_for(nodes, size=1, tones="spread", carrier_hz=CARRIER_HZ, **more):
    return choose_waveform(
        SIGNAL, size=size, nodes=nodes, tones=tones, carrier_hz=carrier_hz, **more
    )


class Rig:
    """Does what nodes and their controller do. A round leaves its gains and reports here."""

    def __init__(self, bench, radios, waveform):
        self.bench, self.radios, self.waveform = bench, radios, waveform
        self.nodes = [Transceiver(radio, waveform) for radio in radios]
        self.rounds = 0
        self.tracker = self.gain = self.variance = self.reports = None

    def ask(self, orders):
        index = self.bench.air.nodes.index
        return {name: self.nodes[index(name)].execute(order) for name, order in orders.items()}

    def sound(self, alpha_max=5.0, live=True):
        names = self.bench.air.nodes
        sounding = sound(self.ask, names, waveform=self.waveform, alpha_max=alpha_max, seed=0)
        self.tracker = LinkTracker(sounding, self.waveform, live=live)
        return sounding

    def assume(self, rx_gain_db=20):
        """Skip the sounding, and take the crystals from the air's truth."""
        medium, ppm_hz = self.bench.air, self.waveform.carrier_hz * 1e-6
        calibrations = [
            Calibration(row, len(self.nodes), 0, rx_gain_db, radio.error_ppm * ppm_hz)
            for row, radio in enumerate(medium.radios)
        ]
        known = SimpleNamespace(
            nodes=medium.nodes, gain=medium.gain, power_mw=0.05, calibrations=calibrations
        )
        self.tracker = LinkTracker(known, self.waveform, live=True)

    def round(self, shares, alpha_mw, first):
        """Send (nodes, size, 2) shares, and give the energies heard, less the noise."""
        self.rounds += 1
        alpha_mw = np.broadcast_to(alpha_mw, len(self.nodes))
        captures, sent_mw = [[] for _ in self.nodes], np.zeros(len(self.nodes))
        for node, calibration in zip(self.nodes, self.tracker.calibrations, strict=True):
            node.execute(calibration)
        for slot in range(SLOTS):
            sending = [sends_in(slot, half) for half in first]
            assignment = self.tracker.assignment(self.rounds, slot, sending)
            for row, node in enumerate(self.nodes):
                if sending[row]:
                    sent_mw[row] = node.send(node.compose(shares[row], alpha_mw[row], assignment))
                else:
                    node.stop()
            for row, node in enumerate(self.nodes):
                if not sending[row]:
                    captures[row].append(node.listen(assignment)())
        results = [node.merge(*own) for node, own in zip(self.nodes, captures, strict=True)]
        self.reports = [each.report for each in results]
        self.gain, self.variance = self.tracker.observe(self.reports, sent_mw, first)
        return np.array([each.signal_mw for each in results])


@contextmanager
def rig(medium, kind=LoopbackServer, carrier_hz=CARRIER_HZ, **waveform):
    chosen = waveform_for(len(medium.nodes), carrier_hz=carrier_hz, **waveform)
    with kind(medium) as bench, opened(bench, chosen.signal, carrier_hz) as radios:
        yield Rig(bench, radios, chosen)
