"""The barriers of one round, and the brief that comes before them."""

from collections.abc import Sequence

from airmean.controller.team import Team
from airmean.core.schedule import splits
from airmean.model.sounding import Sounding
from airmean.model.stage import Stage, Start
from airmean.protocol import wire
from airmean.sdr.transceiver import SLOTS, sends_in


def brief(
    team: Team, stage: Stage, sounding: Sounding, start: Start, states: Sequence[float] | None
) -> None:
    """Tell each node its own part of the plan, and its own last committed state, if any."""
    plan, bounds = stage.plan, start.value_range
    tasks = {}
    for row, name in enumerate(plan.nodes):
        # A node that comes back with another value is held to the one that the run began with.
        holds_own = start.range_is_public and team.opened[name].value == start.values[name]
        tasks[name] = wire.Brief(
            round=team.rounds_done + 1,
            calibration=sounding.calibration(name),
            alpha_mw=float(plan.alpha[row]),
            gamma=float(plan.gamma[row]),
            noise_mw=float(stage.noise_mw[row]),
            share=stage.share,
            start=None if holds_own else float(bounds.to_state(start.values[name]).clip(-1, 1)),
            state=None if states is None else states[row],
            range=(bounds.low, bounds.high) if start.range_is_public else None,
        )
    team.ask(tasks, wire.Done)


def play_round(team: Team, stage: Stage, *, seed: int) -> list[wire.Concluded]:
    """Run the next round, and give each node's result. No node applies its own yet.

    No waveform ends before all of its listeners have reported. Every node also answers once
    after the last capture, which vouches that its waveforms were on the air to the end.
    """
    nodes, number = stage.plan.nodes, team.rounds_done + 1
    step = number - stage.first_round
    first_half = splits(len(nodes), seed=seed, start=step, stop=step + 1)[0].tolist()
    sending: list[str] = []
    for slot in range(SLOTS):
        tasks: dict[str, wire.Task] = dict.fromkeys(sending, wire.Rest(number))
        sending = [n for n, first in zip(nodes, first_half, strict=True) if sends_in(slot, first)]
        team.ask(tasks | dict.fromkeys(sending, wire.Send(number, slot)), wire.Done)
        listening = set(nodes).difference(sending)
        team.ask(dict.fromkeys(listening, wire.Listen(number, slot)), wire.Done)
    conclude = wire.Conclude(number, float(stage.plan.zeta[step]), float(stage.plan.eta[step]))
    results = team.ask(dict.fromkeys(nodes, conclude), wire.Concluded)
    return [results[name] for name in nodes]
