"""A bench with all of its nodes in the test's own process."""

import time
from contextlib import ExitStack, closing, contextmanager

import numpy as np
import pytest

from airmean.core.network import Network
from airmean.emulator.air.medium import Air
from airmean.emulator.loopback.server import LoopbackServer
from airmean.emulator.pluto.server import PlutoServer
from airmean.model.air import AirSettings
from airmean.model.signal import SignalSettings
from airmean.node.radio import open_radio
from airmean.sdr.detector import periodogram
from airmean.sdr.sounding.procedure import sound
from airmean.sdr.transceiver import SLOTS, Transceiver, average, sends_in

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


class Rig:
    def __init__(self, bench, radios, carrier_hz):
        self.bench, self.carrier_hz = bench, carrier_hz
        self.nodes = [Transceiver(radio, SIGNAL, carrier_hz) for radio in radios]
        self.rounds = 0

    def ask(self, orders):
        index = self.bench.air.nodes.index
        return {name: self.nodes[index(name)].execute(order) for name, order in orders.items()}

    def sound(self, alpha_max=5.0):
        names = self.bench.air.nodes
        return sound(
            self.ask, names, signal=SIGNAL, carrier_hz=self.carrier_hz, alpha_max=alpha_max, seed=0
        )

    def round(self, power_mw, first):
        """Send (nodes, 2) powers, and give the (nodes, 2) energies heard."""
        self.rounds += 1
        readings = [[] for _ in self.nodes]
        for slot in range(SLOTS):
            for node, own_mw, half in zip(self.nodes, power_mw, first, strict=True):
                if sends_in(slot, half):
                    node.send(np.sqrt(own_mw), self.rounds, slot)
                else:
                    node.stop()
            for node, own, half in zip(self.nodes, readings, first, strict=True):
                if not sends_in(slot, half):
                    own.append(node.listen(self.rounds, slot))
        return np.array([average(own).energy_mw for own in readings])


@contextmanager
def rig(medium, kind=LoopbackServer, carrier_hz=CARRIER_HZ):
    with kind(medium) as bench, opened(bench, carrier_hz=carrier_hz) as radios:
        yield Rig(bench, radios, carrier_hz)
