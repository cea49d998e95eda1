"""An experiment's radios and room: as the software air, and as the ``bench`` channel."""

import math
from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from airmean.channel.room import LEVEL_BAND_HZ, Room
from airmean.channel.settings import BenchModel
from airmean.channel.timing import first_round_s
from airmean.core.network import Network
from airmean.core.units import Floats, to_db
from airmean.emulator.air.medium import Air
from airmean.emulator.air.server import LoopbackServer
from airmean.experiment.keys import SIMULATED_ROUNDS, Experiment
from airmean.scenario.inputs import load_trace, node_noise_dbm
from airmean.sdr.nominal import nominal_bench
from airmean.sdr.settings import LOOPBACK_CARRIER_HZ
from airmean.sdr.tone_plan import choose_waveform
from airmean.sim.time_varying import TimeVaryingChannel


def make_room(experiment: Experiment, network: Network) -> Room:
    """Make the experiment's room around the nodes that take part."""
    trace = load_trace(experiment)
    return Room(
        network,
        experiment.air.room_model(experiment.room),
        experiment.seed,
        trace.select(network.nodes) if trace else None,
        experiment.trace_start_s,
    )


def software_air(
    experiment: Experiment, network: Network, *, elapsed_s: float = 0.0
) -> LoopbackServer:
    """Give each node a radio on the experiment's software air, within a ``with`` block.

    Args:
        elapsed_s: The room's time to begin at, for a run that is resumed.
    """
    # The experiment may give the noise of nodes that the run has left out.
    known = [*network.nodes, *experiment.noise_offset_db]
    return LoopbackServer(make_air(experiment, network, known, elapsed_s=elapsed_s))


def make_air(
    experiment: Experiment, network: Network, known: Sequence[str], *, elapsed_s: float = 0.0
) -> Air:
    """Make the air between a network's nodes. ``known`` names all whose noise may be given."""
    noise_dbm = node_noise_dbm(experiment, known)
    return Air(
        network,
        noise_dbm=[noise_dbm[name] for name in network.nodes],
        settings=experiment.air,
        signal=experiment.signal,
        seed=experiment.seed,
        room=make_room(experiment, network),
        elapsed_s=elapsed_s,
    )


_LEAST_MOVEMENT_DB = 0.1  # A sounding that finds less has only seen the radios warm.
_SAMPLED_ROUNDS = 300
_SAMPLED_GAINS = 1_000_000


def set_up_bench(
    experiment: Experiment, network: Network, size: int
) -> tuple[Network, BenchModel, TimeVaryingChannel | None]:
    """Give the links as sounded, the model to plan on, and what changes after the sounding.

    A key of ``[bench]`` that the experiment leaves at its default follows from the waveform and
    the room.

    Args:
        experiment: What to simulate.
        network: The nodes that take part, with the gains that the experiment gives.
        size: The entries that each node sends.
    """
    given = experiment.bench
    waveform = choose_waveform(
        experiment.signal,
        size=size,
        nodes=network.size,
        tones=experiment.tones,
        carrier_hz=experiment.carrier_hz or LOOPBACK_CARRIER_HZ,
    )
    room, signal = _room(experiment, network), waveform.signal
    radios = nominal_bench(
        waveform, delay_spread_ns=room.model.delay_spread_ns, movement_db=room.model.movement_db
    )
    surroundings = TimeVaryingChannel(
        room,
        sounding_mw=min(experiment.alpha_max, radios.max_power_mw),
        band_hz=signal.band_hz,
        capture_s=signal.samples / signal.sample_rate_hz,
    )
    rounds = experiment.rounds or SIMULATED_ROUNDS
    found = _room_figures(surroundings, radios.round_s, rounds)
    found["sounding_mw"] = surroundings.sounding_mw / 2
    found |= {
        key: value
        for key, value in msgspec.structs.asdict(given).items()
        if value != getattr(BenchModel(), key)
    }
    if experiment.tones == "shared":  # The sounding may have been for spread tones.
        found["overlap"] = max(given.overlap, radios.overlap)
    if room.moves and given.sounded:  # The room plays the movement that this error came from.
        found["gain_error"] = min(given.gain_error, radios.gain_error)
    model = msgspec.structs.replace(radios, **found)

    if room.trace or (room.moves and not given.sounded):
        network = Network(network.nodes, network.gain * surroundings.sounded_change)
    flaws = room.model.burst_share, room.model.step_error_db, room.model.gain_drift_db
    return network, model, surroundings if room.moves or any(flaws) else None


def _room(experiment: Experiment, network: Network) -> Room:
    """Make the software air's room. What ``[bench]`` says of it fills in for a still one."""
    room, bench = make_room(experiment, network), experiment.bench
    model = room.model
    if bench.sounded and room.trace:  # A run's own trace holds its radios' flaws already.
        model = model._replace(step_error_db=0.0, gain_drift_db=0.0)
    if bench.movement_db >= _LEAST_MOVEMENT_DB and not room.moves:
        model = model._replace(movement_db=bench.movement_db, movement_s=bench.movement_s)
    if bench.burst_share and not model.burst_share:
        level_dbm = bench.burst_dbm + float(to_db(LEVEL_BAND_HZ / experiment.signal.band_hz))
        model = model._replace(burst_share=min(bench.burst_share, 0.99), burst_dbm=level_dbm)
    return replace(room, model=model)


def _room_figures(
    surroundings: TimeVaryingChannel, round_s: float, rounds: int
) -> dict[str, float]:
    """Sum the room up for planning, as a sounding would."""
    room, model = surroundings.room, surroundings.room.model
    # Drift is uniform within its limit, and about half of it comes during a run.
    level_error_db = math.hypot(model.step_error_db, model.gain_drift_db / math.sqrt(12))
    figures = {"level_error_db": level_error_db}
    if model.burst_share:
        level_dbm = model.burst_dbm + float(to_db(surroundings.band_hz / LEVEL_BAND_HZ))
        figures |= {"burst_share": model.burst_share, "burst_dbm": level_dbm}
    if room.moves:
        nodes = room.network.size
        # However short the run, the movement takes some rounds to show.
        count = max(min(rounds, _SAMPLED_ROUNDS, _SAMPLED_GAINS // nodes**2), 8)
        change = room.change(first_round_s(nodes) + round_s * np.arange(count))
        figures |= _movement(to_db(change[:, room.network.gain > 0]), round_s)
    return figures


def _movement(gain_db: Floats, step_s: float) -> dict[str, float]:
    """Give the RMS movement of (times, links) gains, and when its correlation falls to 1/e."""
    offset_db = gain_db - gain_db.mean(axis=0)
    power = np.abs(np.fft.rfft(offset_db, 2 * len(offset_db), axis=0)) ** 2
    covariance = np.fft.irfft(power.mean(axis=1))[: len(offset_db)] / len(offset_db)
    lag = max(int(np.argmax(covariance < covariance[0] / math.e)), 1)
    return {"movement_db": min(math.sqrt(covariance[0]), 30.0), "movement_s": lag * step_s}
