"""The error against the number of nodes: the air and ``tdma``, on the same bins and slots.

All nodes are in one still room, on the ``bench`` channel. The air spends B bins and T rounds on
wide subcarriers. A round has a pair of slots for each half of the nodes, so ``tdma`` gets 2 T turns
on the same waveform ("wide"), or 2 B T turns if every pair of bins is a channel ("narrow").
"""

import numpy as np
import typer
from studies import show

import airmean
from airmean.core.agent import Step
from airmean.rules.tdma import EVERYONE, Digit, Tdma
from airmean.sim.backend import make_agents

SHADOWING_DB, POWER_MW = 7.0, 1.0
BIN_NOISE_DBM = -136.0  # -110 dBm in 200 kHz, cut into bins of 500 Hz.
ENOUGH_TURNS = 12_000  # On strong links tdma is then exact, and more turns would only take long.
NEGLIGIBLE = 1e-5


def main(
    nodes: str = "5,10,30,100,300,1000",
    bins: str = "1,10,2000",
    gain_db: float = -60.0,
    rounds: int = 300,
    runs: int = 4,
) -> None:
    """Print the final CE, as a share of the starting error."""
    sizes, rows = [int(size) for size in nodes.split(",")], []
    cases = [(one_room(size, gain_db), off_centre(size, runs)) for size in sizes]
    for width in map(int, bins.split(",")):
        wide, turns = shared_tones(width), min(2 * width * rounds, ENOUGH_TURNS)
        found = {
            "The air": [over_the_air(*case, wide, rounds) for case in cases],
            "`tdma`, wide": [in_turns(*case, wide, 2 * rounds, POWER_MW) for case in cases],
        }
        if width > 1:  # A node that fills several narrow channels at once divides its power.
            found["`tdma`, narrow"] = [
                in_turns(*case, shared_tones(1), turns, POWER_MW * min(size * rounds / turns, 1))
                for case, size in zip(cases, sizes, strict=True)
            ]
        rows += [(f"{width:,}", name, *map(percent, shares)) for name, shares in found.items()]
    show(("Bins", "Nodes", *(f"{size:,}" for size in sizes)), rows)


def one_room(nodes: int, gain_db: float) -> airmean.Network:
    """Give a network in which all hear each other, with shadowing that is alike both ways."""
    shadowing_db = np.triu(np.random.default_rng(0).normal(0, SHADOWING_DB, (nodes, nodes)))
    return airmean.Network.from_db(gain_db + shadowing_db + shadowing_db.T)


def off_centre(nodes: int, runs: int) -> np.ndarray:
    """Give (nodes, runs) values that fill the upper 60 % of the range from -1 to 1."""
    return np.random.default_rng(nodes).uniform(-0.2, 1, (nodes, runs))


def shared_tones(bins: int) -> airmean.Channel:
    """Give a bench whose subcarriers are so wide. Each energy is summed over two slots."""
    bench = airmean.BenchModel(overlap=1 / (2 * bins), noise_samples=2 * bins)
    return airmean.Channel("bench", noise_dbm=BIN_NOISE_DBM + 10 * np.log10(bins), bench=bench)


def over_the_air(
    network: airmean.Network, values: np.ndarray, channel: airmean.Channel, rounds: int
) -> float:
    """Give the mean final share of ``tuned``, with sounded weights."""
    plan = airmean.make_plan(network, channel, rounds=rounds, alpha_max=POWER_MW, weights="sounded")
    given = {"value_range": airmean.ValueRange(-1, 1), "realizations": 16}
    return np.mean(
        [
            airmean.monte_carlo([plan], network, channel, run, seed=seed, **given)[0].final_ce
            / run.std()
            for seed, run in enumerate(values.T)
        ]
    )


def in_turns(
    network: airmean.Network,
    values: np.ndarray,
    channel: airmean.Channel,
    turns: int,
    power_mw: float,
) -> float:
    """Give the same for ``tdma``. Only the nodes that a turn concerns are stepped."""
    plan = Tdma().tune(network, channel, rounds=turns, alpha_max=power_mw)
    agents = make_agents(Tdma(), plan, values, seed=0)  # The runs are the entries of a vector.
    states = [agent.start() for agent in agents]
    error, noise_mw = channel.model.energy_error, channel.noise_power(network.size)
    rng, number = np.random.default_rng(0), 0
    for digit in map(Digit._make, plan.tables["turns"]):
        sender, listeners = int(digit.sender), [int(digit.listener)]
        if digit.listener == EVERYONE:
            listeners = np.flatnonzero(plan.tables["relays"] == sender).tolist()
        while number < digit.last_round:
            step = Step(number := number + 1)
            sent_mw = plan.alpha[sender] * agents[sender].send(states[sender], step)
            for n in listeners:
                mean_mw = network.gain[n, sender] * sent_mw
                spread = np.sqrt(error.variance(mean_mw, mean_mw**2, noise_mw[n]))
                states[n] = agents[n].update(states[n], rng.normal(mean_mw, spread), step)
    misses = np.array([state["x"] for state in states]) - values.mean(axis=0)
    return np.mean(np.sqrt(np.mean(misses**2, axis=0)) / values.std(axis=0))


def percent(share: float) -> str:
    """Write a share to two figures."""
    if share < NEGLIGIBLE:
        return f"< {100 * NEGLIGIBLE:g} %"
    return f"{float(f'{100 * share:.2g}'):g} %"


if __name__ == "__main__":
    typer.run(main)
