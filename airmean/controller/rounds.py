"""The barriers of a round, and what the controller does with the links measured in it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from airmean.channel.timing import SLOTS
from airmean.controller.pool import UNFIT, BarrierError, NodePool
from airmean.controller.readings import Readings
from airmean.core.packed import Packed, pack_all
from airmean.core.rule import State
from airmean.core.units import Bools, Floats
from airmean.experiment.stage import Round, Stage, Start, Value
from airmean.planning.bias import BiasBound, Movement
from airmean.planning.live_weights import LiveWeights, Totals
from airmean.protocol import wire
from airmean.sdr.commands import MeasurementReport
from airmean.sdr.settings import Waveform
from airmean.sdr.sounding.result import Sounding
from airmean.sdr.tracking import LinkTracker
from airmean.sdr.transceiver import sends_in


class Weighing(NamedTuple):
    """A round's (nodes,) gamma, with the (listener, sender) gains and the noise behind it."""

    gamma: Floats
    gain: Floats
    gain_variance: Floats
    noise_mw: Floats


class StageLinks:
    """Follows the radios through one stage, gives each round's gamma, and bounds the bias.

    Args:
        sounding: Of the stage's nodes alone.
        bounds_bias: Whether the rule is the one for which the bound holds.
    """

    def __init__(
        self, stage: Stage, sounding: Sounding, waveform: Waveform, *, seed: int, bounds_bias: bool
    ) -> None:
        plan, gain = stage.plan, sounding.network.gain
        self.stage, self._seed = stage, seed
        live = plan.weights == "live"
        self.tracker = LinkTracker(sounding, waveform, live=live, alpha_mw=plan.alpha)
        self._weights = LiveWeights(plan, gain, stage.noise_mw, stage.share) if live else None
        self._bias = BiasBound(plan, share=stage.share) if bounds_bias else None
        self._movement = Movement(len(plan.nodes))

    def halves(self, number: int) -> Bools:
        """Give (nodes,) True for those that send first in a round of the run."""
        return self.stage.plan.halves_in(self.stage.step(number), seed=self._seed)

    def weigh(
        self, number: int, measurements: Sequence[MeasurementReport], sent_mw: Sequence[float]
    ) -> Weighing:
        """Turn what the nodes heard and sent into gamma. It leaves no mark until ``commit``."""
        gain, variance = self.tracker.observe(measurements, sent_mw, self.halves(number))
        noise_mw = np.array([measurement.noise_mw for measurement in measurements])
        totals = self.tracker.totals(measurements, sent_mw)
        gamma = self._gamma(number, gain, variance, noise_mw, totals)
        return Weighing(gamma, gain, variance, noise_mw)

    def commit(self, number: int, weighing: Weighing) -> tuple[float | None, float | None]:
        """Count a round as done, and give the links' movement in dB and the bound on the bias."""
        gamma, gain, variance, _ = weighing
        self._movement.add(gain, variance)
        if self._weights is not None:
            self._weights.commit()
        if self._bias is not None:
            self._bias.add(
                self.stage.planned_step(number), gamma, gain, variance, self.halves(number)
            )
        return self._movement.rms_db, self._bias.share_of_start if self._bias else None

    def recall(self, rounds: Iterable[Round]) -> Round | None:
        """Go through the stage's recorded rounds again, and give the last, if there is one."""
        done = None
        for done in rounds:
            measured = done.gain, done.gain_variance, done.noise_mw
            self._gamma(done.round, *measured)
            self.commit(done.round, Weighing(done.gamma, *measured))
        return done

    def _gamma(
        self,
        number: int,
        gain: Floats,
        variance: Floats,
        noise_mw: Floats,
        totals: Totals | None = None,
    ) -> Floats:
        if self._weights is None:
            return self.stage.plan.gamma
        step = self.stage.planned_step(number)
        return self._weights.gamma(step, gain, variance, self.halves(number), noise_mw, totals)


class Played(NamedTuple):
    """A round that every node has finished, and none has applied yet. It follows the nodes' order.

    Attributes:
        supplied: The readings that the controller gave to nodes with no sensor.
    """

    measurements: list[MeasurementReport]
    weighing: Weighing
    results: dict[str, wire.Concluded]
    supplied: dict[str, Value]


def brief(
    pool: NodePool, links: StageLinks, configs: Sequence[wire.NodeConfig], states: Sequence[State]
) -> None:
    """Tell each node its own part of the plan, and its own last committed state."""
    stage = links.stage
    links.tracker.retune(pool.command)  # Oscillators drift while a run plans, waits or is stopped.
    tables = pack_all(stage.plan.tables)
    tasks = {
        name: wire.Brief(
            round=pool.rounds_done + 1,
            first_round=stage.first_round,
            config=configs[row],
            calibration=links.tracker.calibrations[row],
            alpha_mw=float(stage.plan.alpha[row]),
            share=stage.share,
            tables=tables,
            state=pack_all(states[row]),
        )
        for row, name in enumerate(stage.plan.nodes)
    }
    pool.ask(tasks, wire.Done)


def play_round(
    pool: NodePool, links: StageLinks, start: Start, readings: Readings, *, rule_s: float
) -> Played:
    """Run the next round: two barriers a slot, and one to conclude.

    No waveform ends before all of its listeners have reported. Every node also answers once
    after the last capture, which vouches that its waveforms were on the air to the end.
    """
    plan, number = links.stage.plan, pool.rounds_done + 1
    index, halves = links.stage.planned_step(number) - 1, tuple(links.halves(number).tolist())
    parameters = wire.RoundParameters(float(plan.zeta[index]), float(plan.eta[index]), halves)
    supplied = readings.supply(number, pool.opened)
    scaled = {name: Packed.of(start.scaled(reading)) for name, reading in supplied.items()}
    measurements, sent_mw = _slots(pool, links, parameters, scaled, rule_s=rule_s)
    weighing = links.weigh(number, measurements, sent_mw)
    settings = zip(plan.nodes, weighing.gamma.tolist(), links.tracker.calibrations, strict=True)
    tasks = {
        name: wire.Conclude(number, parameters, gamma, tuning) for name, gamma, tuning in settings
    }
    results = pool.ask(tasks, wire.Concluded, rule_s=2 * rule_s)  # It updates, and it scores.
    if unfit := [name for name, result in results.items() if not _fits(result, start, readings)]:
        raise BarrierError(dict.fromkeys(unfit, UNFIT))
    return Played(measurements, weighing, {name: results[name] for name in plan.nodes}, supplied)


def _slots(
    pool: NodePool,
    links: StageLinks,
    parameters: wire.RoundParameters,
    readings: Mapping[str, Packed],
    *,
    rule_s: float,
) -> tuple[list[MeasurementReport], list[float]]:
    """Give what each node heard, and the power that it sent."""
    nodes, number = links.stage.plan.nodes, pool.rounds_done + 1
    measurements: dict[str, MeasurementReport] = {}
    sent_mw = dict.fromkeys(nodes, 0.0)
    senders: list[str] = []
    for slot in range(SLOTS):
        sending = [sends_in(slot, first) for first in parameters.halves]
        assignment = links.tracker.assignment(number, slot, np.array(sending))
        tasks: dict[str, wire.Task] = dict.fromkeys(senders, wire.Rest(number))
        senders = [name for name, sends in zip(nodes, sending, strict=True) if sends]
        tasks |= dict.fromkeys(senders, wire.Send(assignment, parameters))
        for name in readings.keys() & senders:
            tasks[name] = wire.Send(assignment, parameters, readings[name])
        for name, reply in pool.ask(tasks, wire.Sending, rule_s=rule_s).items():
            sent_mw[name] += reply.power_mw / 2
        listeners = dict.fromkeys(set(nodes).difference(senders), wire.Listen(assignment))
        for name, listened in pool.ask(listeners, wire.Listened).items():
            if listened.measurement is not None:
                measurements[name] = listened.measurement
    if unfit := [name for name in nodes if name not in measurements]:
        raise BarrierError(dict.fromkeys(unfit, UNFIT))
    return [measurements[name] for name in nodes], list(sent_mw.values())


def _fits(result: wire.Concluded, start: Start, readings: Readings) -> bool:
    estimate = result.state.get("x")
    shapes = estimate and estimate.shape, result.energy_mw.shape
    plausible = result.reading is None or readings.accepts(result.reading.value)
    return plausible and shapes == ((start.size,), (start.pairs, 2))
