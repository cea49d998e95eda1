"""The studies behind docs/rules.md. Each prints a Markdown table.

Every run has values and fading of its own, and no plan has seen either.
"""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from studies import show

import airmean
from airmean.core.agent import Step
from airmean.rules.loading import load_rule
from airmean.sim.backend import make_agents
from airmean.sim.engine.driver import CompiledChannel
from airmean.sim.trials import Trials
from airmean.views.figures import style

app = typer.Typer(help=__doc__, add_completion=False, no_args_is_help=True)

ROOM_GAIN_DB, ROOM_SHADOWING_DB = -60.0, 7.0
AIR_RULES = {"paper": "mean", "selective": "zoom"}
Shift = Annotated[float, typer.Option(min=0, max=0.99, help="Move the values off centre.")]


@app.command()
def zoom(count: int = 20, rounds: int = 10_000, runs: int = 128, shift: Shift = 0.0) -> None:
    """Compare zoom with mean on the selective channel, over random layouts of nine nodes."""
    channel, errors = airmean.Channel("selective"), {"mean": [], "zoom": []}
    for seed in range(count):
        network = airmean.random_network(seed=seed)
        values = draw_values(network.size, runs, shift, seed)
        for name, found in errors.items():
            found.append(final_shares(name, network, channel, values, rounds, seed))
    rows = []
    for name, found in errors.items():
        gains = np.mean(errors["mean"], axis=1) / np.mean(found, axis=1)
        shares = np.median(np.mean(found, axis=1)), np.quantile(found, 0.99), np.max(found)
        spread = f"{np.median(gains):.2g} ({gains.min():.2g} to {gains.max():.2g})"
        rows.append((f"`{name}`", *(f"{share:.2%}" for share in shares), spread))
    show(("Rule", "Median layout", "99th percentile", "Worst run", "Times lower (range)"), rows)


@app.command()
def tdma(
    nodes: str = "5,10,30,100,300,1000",
    rounds: int = 300,
    runs: int = 32,
    shift: Shift = 0.4,
    out: Annotated[Path, typer.Option(help="The figure, less its suffix.")] = Path("tdma"),
) -> None:
    """Draw the error against the number of nodes, for the air and for tdma at equal airtime."""
    sizes, errors = [int(size) for size in nodes.split(",")], {}
    for place, layout in ("One room", one_room), ("Spread out", airmean.random_network):
        for kind, air in AIR_RULES.items():
            for name in air, "tdma":
                errors[place, kind, name] = [
                    final_shares(
                        name,
                        layout(size, seed=0),
                        airmean.Channel(kind),
                        draw_values(size, runs, shift, seed=0),
                        rounds,
                        seed=0,
                    ).mean()
                    for size in sizes
                ]
    rows = [
        (place, f"`{kind}`", f"`{name}`", *(f"{100 * share:.2g} %" for share in shares))
        for (place, kind, name), shares in errors.items()
    ]
    show(("Nodes", "Channel", "Rule", *(f"{size:,}" for size in sizes)), rows)
    draw(sizes, errors, rounds, out)


def one_room(nodes: int, *, seed: int) -> airmean.Network:
    """Give a network in which all hear each other, with shadowing that is alike both ways."""
    shadowing_db = np.triu(np.random.default_rng(seed).normal(0, ROOM_SHADOWING_DB, (nodes, nodes)))
    return airmean.Network.from_db(ROOM_GAIN_DB + shadowing_db + shadowing_db.T)


def draw_values(nodes: int, runs: int, shift: float, seed: int) -> np.ndarray:
    """Give (nodes, runs) values that are uniform about a centre within ±shift, one for each run."""
    rng = np.random.default_rng([seed, nodes])
    return rng.uniform(shift - 1, 1 - shift, (nodes, runs)) + rng.uniform(-shift, shift, runs)


def final_shares(name, network, channel, values, rounds, seed) -> np.ndarray:
    """Give (runs,) a rule's final CE as a share of the starting error, in full duplex.

    A simulation gives all realizations the same values. So here the agents see the runs as the
    entries of a vector, and the channel sees them as realizations.
    """
    rule, runs = load_rule(name), values.shape[1]
    plan = rule.tune(network, channel, rounds=rounds, alpha_max=5.0)
    plan = plan or airmean.make_plan(network, channel, rounds=rounds, alpha_max=5.0)
    trials = Trials(network, channel, values, airmean.ValueRange(-1, 1), runs, seed, seed)
    air = CompiledChannel(plan, trials, range(runs), 1)
    agents = make_agents(rule, plan, values, seed=seed)
    states = [agent.start() for agent in agents]
    for number, (zeta, eta) in enumerate(zip(plan.zeta, plan.eta, strict=True), 1):
        step = Step(number, zeta, eta)
        sent = np.array([agent.send(states[agent.index], step) for agent in agents])
        heard = air.hear(number, sent[:, :, None], None)[:, :, 0]
        states = [agent.update(states[agent.index], heard[agent.index], step) for agent in agents]
    misses = np.array([state["x"] for state in states]) - values.mean(axis=0)
    return np.sqrt(np.mean(misses**2, axis=0)) / values.std(axis=0)


def draw(sizes: list[int], errors: dict, rounds: int, out: Path) -> None:
    """Draw a panel for each layout and channel. The lowest errors leave by the bottom."""
    names, cases = ["mean", "zoom", "tdma"], list(dict.fromkeys(key[:2] for key in errors))
    with style.house_style():
        figure, grid = style.panels(2, 2, height_in=1.7, legend=style.series_legend(names))
        for axes, (place, kind) in zip(grid, cases, strict=True):
            for name in AIR_RULES[kind], "tdma":
                colour, marker = style.series_style(names.index(name))
                percent = 100 * np.array(errors[place, kind, name])
                axes.loglog(sizes, percent, color=colour, marker=marker)
            axes.set(title=f"{place}, {kind} channel", ylabel="Final CE, % of the start")
            axes.set(ylim=(1e-3, 150), xlim=(min(sizes) / 1.2, max(sizes) * 1.2))
            style.log_ticks(axes.yaxis, 1e-3, 150)
            style.log_ticks(axes.xaxis, min(sizes), max(sizes))
        for axes in grid[2:]:
            axes.set_xlabel(f"Nodes, in {rounds:,} rounds")
        style.draw(figure).save(out)


if __name__ == "__main__":
    app()
