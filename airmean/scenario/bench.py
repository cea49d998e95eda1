"""An experiment's radios and room: as the software air, and as the ``bench`` channel."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import msgspec

from airmean.channel.bench import LEAST_MOVEMENT_DB, TimeVaryingChannel, room_model, sounding_looks
from airmean.channel.room import Room
from airmean.channel.settings import WAVEFORM_FIGURES, BenchModel
from airmean.core.network import Network
from airmean.experiment.effects import given_bench, is_given
from airmean.experiment.keys import SIMULATED_ROUNDS, Experiment
from airmean.scenario.inputs import load_trace, node_noise_dbm
from airmean.sdr.levels import PLUTO_LIMITS
from airmean.sdr.nominal import nominal_bench
from airmean.sdr.radio import RadioLimits
from airmean.sdr.settings import LOOPBACK_CARRIER_HZ, Waveform
from airmean.sdr.tone_plan import choose_waveform
from airmean.sdr.transceiver import tx_gain_db

if TYPE_CHECKING:  # The software air is slow to import, and a dry run has no use for it.
    from airmean.emulator.air.medium import Air
    from airmean.emulator.air.server import LoopbackServer

logger = logging.getLogger(__name__)

_SHARED_OVERLAP = 0.1  # One shared bin overlaps by about 0.4, and spread tones far less.


def make_room(experiment: Experiment, network: Network) -> Room:
    """Make the experiment's room around the nodes that take part."""
    trace = load_trace(experiment)
    return Room(
        network,
        experiment.air.room_model(experiment.room),
        experiment.seed,
        trace.select(network.nodes) if trace else None,
        experiment.trace_start_s,
        experiment.bench_seed,
    )


def software_air(
    experiment: Experiment, network: Network, *, elapsed_s: float = 0.0
) -> "LoopbackServer":
    """Give each node a radio on the experiment's software air, within a ``with`` block.

    Args:
        elapsed_s: The room's time to begin at, for a run that is resumed.
    """
    from airmean.emulator.air.server import LoopbackServer

    # The experiment may give the noise of nodes that the run has left out.
    known = [*network.nodes, *experiment.noise_offset_db]
    return LoopbackServer(make_air(experiment, network, known, elapsed_s=elapsed_s))


def make_air(
    experiment: Experiment, network: Network, known: Sequence[str], *, elapsed_s: float = 0.0
) -> "Air":
    """Make the air between a network's nodes. ``known`` names all whose noise may be given."""
    from airmean.emulator.air.medium import Air

    noise_dbm = node_noise_dbm(experiment, known)
    return Air(
        network,
        noise_dbm=[noise_dbm[name] for name in network.nodes],
        settings=experiment.air,
        signal=experiment.signal,
        seed=experiment.seed,
        bench_seed=experiment.bench_seed,
        room=make_room(experiment, network),
        elapsed_s=elapsed_s,
    )


def waveform_for(
    experiment: Experiment,
    *,
    pairs: int,
    nodes: int,
    band_hz: tuple[float, float] | None = None,
    limits: Sequence[RadioLimits] = (),
) -> Waveform:
    """Give the experiment's waveform for so many pairs of subcarriers from each node."""
    return choose_waveform(
        experiment.signal,
        size=pairs,
        nodes=nodes,
        tones=experiment.tones,
        carrier_hz=experiment.carrier_hz or LOOPBACK_CARRIER_HZ,
        bins=experiment.bins,
        pilots=experiment.pilots if experiment.weights == "live" else 0,
        back_off_db=experiment.back_off_db,
        band_hz=band_hz,
        limits=limits,
    )


def set_up_bench(
    experiment: Experiment, network: Network, pairs: int
) -> tuple[Network, BenchModel, TimeVaryingChannel | None]:
    """Give the links as sounded, the model to plan on, and what changes after the sounding.

    A key of ``[bench]`` that the experiment leaves out follows from the waveform and the room.

    Args:
        experiment: What to simulate.
        network: The nodes that take part, with the gains that the experiment gives.
        pairs: The pairs of subcarriers that each node sends on.
    """
    table = experiment.bench
    limits = [PLUTO_LIMITS] if experiment.driver == "pluto" else []
    waveform = waveform_for(experiment, pairs=pairs, nodes=network.size, limits=limits)
    room, signal = _room(experiment, network), waveform.signal
    radios = nominal_bench(
        waveform, delay_spread_ns=room.model.delay_spread_ns, movement_db=room.model.movement_db
    )
    sounding_mw = min(experiment.alpha_max, radios.max_power_mw)
    varying = TimeVaryingChannel(
        room,
        sounding_mw,
        band_hz=signal.band_hz,
        capture_s=signal.samples / signal.sample_rate_hz,
        looks=sounding_looks(radios),
        tx_gain_db=partial(tx_gain_db, PLUTO_LIMITS, waveform, sounded_mw=sounding_mw),
        level_error_db=0.0 if table.sounded else table.level_error_db,
    )
    given = given_bench(experiment)
    if table.sounded and _sounded_otherwise(table, radios, experiment):
        logger.info("The sounding was for another waveform, so only its room and gains are used.")
        given = {key: value for key, value in given.items() if key not in WAVEFORM_FIGURES}
    if room.moves and table.sounded:  # The room plays the movement that this error came from.
        given["gain_error"] = min(table.gain_error, radios.gain_error)
    round_s, rounds = given.get("round_s", radios.round_s), experiment.rounds or SIMULATED_ROUNDS
    model = msgspec.structs.replace(radios, **varying.figures(round_s, rounds) | given)

    if room.trace or (room.moves and not table.sounded):
        network = Network(network.nodes, network.gain * varying.sounded_change)
    flaws = room.model.burst_share, room.model.step_error_db, room.model.gain_drift_db
    return network, model, varying if room.moves or varying.level_error_db or any(flaws) else None


def _sounded_otherwise(table: BenchModel, radios: BenchModel, experiment: Experiment) -> bool:
    """Tell whether a sounding's figures are those of another waveform than the experiment's."""
    if table.waveform:
        return table.waveform != radios.waveform
    # A sounding that names no waveform was on spread tones, or on shared ones of a single bin.
    was_shared = table.overlap > _SHARED_OVERLAP
    is_new = experiment.bins > 1 or radios.pilots > 0 or experiment.back_off_db > 0
    return is_new or was_shared != (experiment.tones == "shared")


def _room(experiment: Experiment, network: Network) -> Room:
    """Make the software air's room. What ``[bench]`` says of it fills in for a still one."""
    room, table = make_room(experiment, network), experiment.bench
    model, stated = room.model, room_model(table, experiment.signal.band_hz)
    if table.sounded and room.trace:  # A run's own trace holds its radios' flaws already.
        model = model._replace(step_error_db=0.0, gain_drift_db=0.0)
    if not table.sounded and is_given(experiment, "bench.level_error_db"):
        model = model._replace(step_error_db=0.0, gain_drift_db=0.0)
    if table.movement_db >= LEAST_MOVEMENT_DB and not room.moves:
        model = model._replace(movement_db=stated.movement_db, movement_s=stated.movement_s)
    if is_given(experiment, "bench.reciprocity"):
        model = model._replace(reciprocity=stated.reciprocity)
    if table.burst_share and not model.burst_share:
        model = model._replace(burst_share=stated.burst_share, burst_dbm=stated.burst_dbm)
    return replace(room, model=model)
