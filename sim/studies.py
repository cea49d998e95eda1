"""The studies behind docs/algorithm.md. Each prints a Markdown table.

No search ever sees the values or the draws on which its plan is judged here.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import airmean
from airmean.core.choices import PAPER_SCHEMES
from airmean.core.mixing import spectral_gap
from airmean.planning.schemes import make_plans
from airmean.planning.tuned import tune
from airmean.sim.fitted_steps import fit_steps
from airmean.sim.predict import predict_all

app = typer.Typer(help=__doc__, add_completion=False, no_args_is_help=True)

GainFiles = Annotated[list[Path], typer.Argument(help="Files of measured gains.")]
RANGE = airmean.ValueRange()
CAPS = {"alpha_max": 5.0, "gamma_max": 5.0}


@app.command()
def layouts(count: int = 20, rounds: int = 10_000) -> None:
    """Compare tuned with the paper's best scheme on random layouts, with and without the cap."""
    names = [f"`dpgd-pcss`, {how}" for how in ("fitted", "the paper's steps", "fitted, no cap")]
    names += ["`tuned`, capped", "`tuned`"]
    rows = []
    for channel in airmean.Channel("paper"), airmean.Channel("selective"):
        errors = []
        for seed in range(count):
            network = airmean.random_network(seed=seed)
            capped, free = (
                airmean.make_plan(network, channel, scheme="dpgd-pcss", rounds=rounds, **caps)
                for caps in (CAPS, {})
            )
            plans = [
                fit_steps(capped, network, channel, schedule_seed=0),
                capped,
                fit_steps(free, network, channel, schedule_seed=0),
                tune(network, channel, rounds=rounds, **CAPS),
                airmean.make_plan(network, channel, rounds=rounds),
            ]
            errors.append(final_shares(plans, network, channel, seed))
        for name, error in zip(names, np.transpose(errors), strict=True):
            gains = error / np.transpose(errors)[-1]
            spread = f"{np.median(gains):.3g} ({gains.min():.2g} to {gains.max():.3g})"
            rows.append((f"`{channel.kind}`", name, f"{np.median(error):.2%}", spread))
    show(("Channel", "Scheme", "Median final CE", "Times that of `tuned` (range)"), rows)


@app.command()
def measured(files: GainFiles, rounds: int = 2000) -> None:
    """Compare all five schemes, and both kinds of power control, on measured links."""
    channel, rows = airmean.Channel(), []
    for file in files:
        network = airmean.read_gains(file)
        *papers, tuned = make_plans(
            network, channel, schemes=[*PAPER_SCHEMES, "tuned"], rounds=rounds
        )
        fitted = [fit_steps(plan, network, channel, schedule_seed=0) for plan in papers]
        rescaled = airmean.make_plan(
            network, channel, scheme="ac-pcss", rounds=1, pcss="alternating"
        )
        gaps = [
            spectral_gap(network.gain, plan.alpha, plan.gamma) for plan in (rescaled, papers[1])
        ]
        *shares, least = final_shares([*papers, *fitted, tuned], network, channel, seed=0)
        rows.append(
            (
                file.stem,
                *(f"{gap:.2g}" if gap < 0.1 else f"{gap:.3f}" for gap in gaps),
                *(f"{own:.1%}; {fit:.2%}" for own, fit in np.reshape(shares, (2, -1)).T),
                f"{least:.2%}",
                airmean.predict(tuned, network, channel).limited_by,
            )
        )
    schemes = (f"`{name}`; fitted" for name in PAPER_SCHEMES)
    show(("Links", "Gap, Algorithm 1", "Gap, direct", *schemes, "`tuned`", "Its limit"), rows)


@app.command()
def fit(count: int = 4, rounds: int = 300, value_sets: int = 32) -> None:
    """Hold fitted steps against the best of a fine grid of simulations."""
    wide = airmean.BenchModel(overlap=1 / 400, noise_samples=400)
    rows = []
    for kind in "paper", "selective", "bench":
        channel, ratios = airmean.Channel(kind, bench=wide), []
        for seed, scheme in itertools.product(range(count), PAPER_SCHEMES):
            network = airmean.random_network(seed=seed)
            plan = airmean.make_plan(network, channel, scheme=scheme, rounds=rounds)
            fitted = fit_steps(plan, network, channel, schedule_seed=0)
            grid = [
                replace(fitted, zeta=fitted.zeta * factor, eta=plan.eta * eta_scale)
                for factor in np.geomspace(1 / 4, 4, 13)
                for eta_scale in ((0, *np.geomspace(0.03, 2, 8)) if plan.eta.any() else (0,))
            ]
            own, *others = final_shares([fitted, *grid], network, channel, seed, value_sets)
            ratios.append(own / min(others))
        rows.append((f"`{kind}`", len(ratios), f"{np.median(ratios):.2f}", f"{max(ratios):.2f}"))
    show(("Channel", "Cases", "Median CE over the grid's least", "Worst"), rows)


@app.command()
def scaling(count: int = 5, rounds: int = 10_000) -> None:
    """Show what four times the rounds buys tuned, at each noise level."""
    lengths, rows = (rounds // 16, rounds // 4, rounds, rounds * 4), []
    for noise_dbm in -110, -90, -70, -50:
        channel = airmean.Channel(noise_dbm=noise_dbm)
        errors = np.zeros((count, len(lengths)))
        for seed, column in np.ndindex(errors.shape):
            network = airmean.random_network(seed=seed)
            plan = airmean.make_plan(network, channel, rounds=lengths[column])
            errors[seed, column] = final_shares([plan], network, channel, seed)[0]
        least_gain = (errors[:, :-1] / errors[:, 1:]).min()
        medians = (f"{share:.2%}" for share in np.median(errors, axis=0))
        rows.append((f"{noise_dbm} dBm", *medians, f"{least_gain:.2f}"))
    show(("Noise", *(f"{length:,} rounds" for length in lengths), "Least gain of a step"), rows)


@app.command()
def prediction(files: GainFiles, count: int = 6, rounds: int = 2000) -> None:
    """Hold predicted_ce against simulations that end under half their starting error."""
    cases = [(airmean.random_network(seed=seed), CAPS) for seed in range(count)]
    cases += [(airmean.read_gains(file), {}) for file in files]
    channels = [airmean.Channel(kind) for kind in ("paper", "selective", "bench")]
    channels += [replace(channel, duplex="half") for channel in channels[:2]]
    ratios: dict[str, list[float]] = {"all": []}
    for seed, (network, caps) in enumerate(cases):
        values = np.random.default_rng(seed).uniform(RANGE.low, RANGE.high, network.size)
        for channel in channels:
            schemes = [*PAPER_SCHEMES, "tuned"]
            plans = make_plans(network, channel, schemes=schemes, rounds=rounds, **caps)
            expected = predict_all(plans, network, channel, value_range=RANGE, values=values)
            found = airmean.monte_carlo(plans, network, channel, values, value_range=RANGE)
            for predicted, curves in zip(expected, found, strict=True):
                if curves.final_ce < values.std() / 2:
                    for group in "all", predicted.method:
                        ratios.setdefault(group, []).append(predicted.ce / curves.final_ce)
    misses = {group: np.abs(np.array(each) - 1) for group, each in ratios.items()}
    rows = [
        (group, len(miss), f"{np.mean(miss <= 0.25):.0%}", f"{np.median(miss):.0%}")
        for group, miss in misses.items()
    ]
    show(("Method", "Cases", "Within 25 %", "Median miss"), rows)


@app.command()
def power_control(count: int = 200) -> None:
    """Count the random layouts on which PCSS widens the gap, under the paper's caps."""
    rows = []
    for method in "direct", "alternating":
        widening = []
        for seed in range(count):
            network = airmean.random_network(seed=seed)
            plans = make_plans(
                network, airmean.Channel(), schemes=["ac", "ac-pcss"], rounds=1, pcss=method, **CAPS
            )
            uniform, pcss = (spectral_gap(network.gain, plan.alpha, plan.gamma) for plan in plans)
            widening.append(pcss / uniform)
        rows.append((f"`{method}`", *(f"{np.mean(np.array(widening) > k):.0%}" for k in (1.1, 2))))
    show(("`--pcss`", "Gap over 10 % wider", "Gap more than doubled"), rows)


def final_shares(
    plans: list[airmean.Plan],
    network: airmean.Network,
    channel: airmean.Channel,
    seed: int,
    value_sets: int = 8,
) -> np.ndarray:
    """Give each plan's final CE as a share of the starting error, over several sets of values."""
    rng = np.random.default_rng([seed, network.size])
    shares = []
    for index, values in enumerate(rng.uniform(RANGE.low, RANGE.high, (value_sets, network.size))):
        found = airmean.monte_carlo(
            plans, network, channel, values, value_range=RANGE, realizations=32, seed=index
        )
        shares.append([curves.final_ce / values.std() for curves in found])
    return np.mean(shares, axis=0)


def show(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in headers, ["---"] * len(headers), *rows:
        print("| " + " | ".join(map(str, row)).replace("%", " %").replace("  %", " %") + " |")


if __name__ == "__main__":
    app()
