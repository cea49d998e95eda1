"""The brief before the rounds, and the barriers of one round."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from airmean.controller.failures import UNFIT, BarrierError
from airmean.controller.stage_links import StageLinks, Weighing
from airmean.controller.team import Team
from airmean.core.rule import State
from airmean.core.timing import SLOTS
from airmean.model.orders import Hearing
from airmean.model.packed import pack_all
from airmean.protocol import wire
from airmean.sdr.transceiver import sends_in


class Played(NamedTuple):
    """A round that every node has finished, and none has applied yet. Lists follow the nodes."""

    hearings: list[Hearing]
    weighing: Weighing
    results: list[wire.Concluded]


def brief(
    team: Team, links: StageLinks, seats: Sequence[wire.Seat], states: Sequence[State]
) -> None:
    """Tell each node its own part of the plan, and its own last committed state."""
    stage = links.stage
    links.follower.retune(team.order)  # Crystals drift while a run plans, waits or is stopped.
    tables = pack_all(stage.plan.tables)
    tasks = {
        name: wire.Brief(
            round=team.rounds_done + 1,
            first_round=stage.first_round,
            seat=seats[row],
            calibration=links.follower.calibrations[row],
            alpha_mw=float(stage.plan.alpha[row]),
            share=stage.share,
            tables=tables,
            state=pack_all(states[row]),
        )
        for row, name in enumerate(stage.plan.nodes)
    }
    team.ask(tasks, wire.Done)


def play_round(team: Team, links: StageLinks, *, size: int, rule_s: float) -> Played:
    """Run the next round: two barriers a slot, and one to conclude.

    No waveform ends before all of its listeners have reported. Every node also answers once
    after the last capture, which vouches that its waveforms were on the air to the end.
    """
    plan, number = links.stage.plan, team.rounds_done + 1
    index, halves = links.stage.step(number) - 1, tuple(links.halves(number).tolist())
    cue = wire.Cue(float(plan.zeta[index]), float(plan.eta[index]), halves)
    hearings, sent_mw = _slots(team, links, cue, rule_s=rule_s)
    weighing = links.weigh(number, hearings, sent_mw)
    settings = zip(plan.nodes, weighing.gamma.tolist(), links.follower.calibrations, strict=True)
    tasks = {name: wire.Conclude(number, cue, gamma, tuning) for name, gamma, tuning in settings}
    results = team.ask(tasks, wire.Concluded, rule_s=2 * rule_s)  # It updates, and it scores.
    if unfit := [name for name, result in results.items() if not _fits(result, size)]:
        raise BarrierError(dict.fromkeys(unfit, UNFIT))
    return Played(hearings, weighing, [results[name] for name in plan.nodes])


def _slots(
    team: Team, links: StageLinks, cue: wire.Cue, *, rule_s: float
) -> tuple[list[Hearing], list[float]]:
    """Give what each node heard, and the power that it sent."""
    nodes, number = links.stage.plan.nodes, team.rounds_done + 1
    hearings: dict[str, Hearing] = {}
    sent_mw = dict.fromkeys(nodes, 0.0)
    senders: list[str] = []
    for slot in range(SLOTS):
        sending = [sends_in(slot, first) for first in cue.halves]
        turn = links.follower.turn(number, slot, np.array(sending))
        tasks: dict[str, wire.Task] = dict.fromkeys(senders, wire.Rest(number))
        senders = [name for name, sends in zip(nodes, sending, strict=True) if sends]
        tasks |= dict.fromkeys(senders, wire.Send(turn, cue))
        for name, reply in team.ask(tasks, wire.Sending, rule_s=rule_s).items():
            sent_mw[name] += reply.power_mw / 2
        listeners = dict.fromkeys(set(nodes).difference(senders), wire.Listen(turn))
        for name, listened in team.ask(listeners, wire.Listened).items():
            if listened.hearing is not None:
                hearings[name] = listened.hearing
    if unfit := [name for name in nodes if name not in hearings]:
        raise BarrierError(dict.fromkeys(unfit, UNFIT))
    return [hearings[name] for name in nodes], list(sent_mw.values())


def _fits(result: wire.Concluded, size: int) -> bool:
    estimate = result.state.get("x")
    return bool(estimate and estimate.shape == (size,) and result.energy_mw.shape == (size, 2))
