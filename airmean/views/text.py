"""Results, designs, soundings and sweeps as plain text, for a terminal or a log."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from rich.cells import cell_len

from airmean.core.units import to_db
from airmean.experiment.causes import accuracy
from airmean.experiment.results import Design, Results
from airmean.files.summary import conditions, spectral_gap
from airmean.files.sweep.grid import setting_text
from airmean.files.sweep.results import SweepResults
from airmean.planning.forecast import CAUSES, Prediction
from airmean.sdr.sounding.result import Sounding
from airmean.views.verdict import movement, resolution, verdict
from airmean.views.words import count, entries, figure, share, value, visible

MAX_ROWS = 60

_SHOWN_STEPS = (0.0, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)  # As shares of a plan's rounds.
_SOUNDING_HEADERS = (
    *("node", "hears", "strongest, dB", "weakest, dB"),
    *("noise, dBm", "offset, kHz", "RX gain, dB", "headroom, dB"),
)
_NUMERIC = re.compile(r"[-+]?\.?\d|-?$|-?inf$|nan$|lost$")


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Align cells under their headers: the first column and words left, numbers right."""
    body = [
        [figure(cell) if isinstance(cell, float) else visible(str(cell)) for cell in row]
        for row in rows
    ]
    columns = []
    for index, cells in enumerate(zip(map(visible, headers), *body, strict=True)):
        width = max(map(cell_len, cells))
        right = index > 0 and all(_NUMERIC.match(cell) for cell in cells[1:])
        padded = [_pad(cell, width, right=right) for cell in cells]
        columns.append([padded[0], "-" * width, *padded[1:]])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _pad(cell: str, width: int, *, right: bool) -> str:
    gap = " " * (width - cell_len(cell))
    return gap + cell if right else cell + gap


def scheme_table(results: Results) -> tuple[list[str], list[list[str]]]:
    """Give the headers and each scheme's figures, with no column that the rule gives no meaning."""
    outcomes = list(results.schemes.values())
    columns = {"scheme": list(results.schemes)}
    if results.repeats:
        columns["repeats"] = [_repeats(results, name) for name in results.schemes]
    gaps = [spectral_gap(results, each) for each in outcomes]
    if any(gap is not None for gap in gaps) and not results.repeats:
        columns["spectral gap"] = ["-" if gap is None else figure(gap) for gap in gaps]
    if results.has_answer:
        errors = [accuracy(results, each) for each in outcomes]
        tracks = results.best.curves.readings_change
        columns["tracking CE" if tracks else "final CE"] = [figure(each.error) for each in errors]
        if results.repeats and not tracks:
            ends = [each.curves.interval() for each in outcomes]
            columns["95 % interval"] = [_between(e[0][-1], e[1][-1]) if e else "-" for e in ends]
        columns["of spread" if tracks else "of start"] = [share(*each[:2]) for each in errors]
    columns["final RMSE"] = [figure(each.curves.final_rmse) for each in outcomes]
    if any(predictions := [each.prediction for each in outcomes]):
        columns["predicted CE"] = [figure(each.ce) if each else "-" for each in predictions]
        columns["limited by"] = [each.limited_by if each else "-" for each in predictions]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def _repeats(results: Results, scheme: str) -> str:
    own = [each for each in results.repeats if each.scheme == scheme]
    done = [each for each in own if not each.failure]
    warned = sum(bool(each.warnings) for each in done)
    return f"{len(done)} of {len(own)}" + f", {warned} warned" * bool(warned)


def _between(low: float | None, high: float | None) -> str:
    return "-" if low is None or high is None else f"{figure(low)} to {figure(high)}"


def difference_table(results: Results) -> tuple[list[str], list[list[str]]]:
    """Give the headers, and how much more error each scheme has than the best, pair by pair."""
    best = results.best.plan.name
    return ["scheme", f"CE above {best}", "95 % interval", "pairs", "worse"], [
        [
            each.scheme,
            figure(each.mean),
            _between(each.low, each.high),
            str(each.pairs),
            "yes" if each.low > 0 else "undecided",
        ]
        for each in results.differences
        if each.other == best
    ]


def conditions_text(results: Results) -> str:
    """Say which tones, weights and room were in force on a bench."""
    if not (found := conditions(results)):
        return ""
    tones = f"{found['tones']} tones"
    if found["tones"] == "shared":
        tones += f" of {count(results.experiment.bins, 'bin')}"
    room = f", room {found['room']}" if found["room"] else ""
    return f"With {tones}, {found['weights']} weights{room}."


def node_table(results: Results) -> tuple[list[str], list[list[str]]]:
    """Give the headers, and where each node began and ended, with the rule's own figures."""
    curves, lost = results.best.curves, results.run.lost if results.run else ()
    fine = resolution(results)
    return ["node", "start", "end", *curves.scores], [
        [
            name,
            entries(results.values[row], fine),
            "lost" if name in lost else entries(curves.final_values[row], fine),
            *(figure(scores[-1, row]) for scores in curves.scores.values()),
        ]
        for row, name in enumerate(results.network.nodes)
    ]


def results_text(results: Results) -> str:
    """Give the table of schemes, a run's nodes, the paper's claims and the verdict."""
    parts = [table(*scheme_table(results))]
    if results.run and not results.repeats:
        parts.insert(0, table(*node_table(results)))
    headers, differences = difference_table(results)
    if results.repeats and differences:
        parts.append(table(headers, differences))
    parts.append(f"{conditions_text(results)} {movement(results)}".strip())
    if results.claims:
        words = ["FAILS" if each.holds is False else each.verdict for each in results.claims]
        width = max(map(len, words))
        lines = (
            f"{word:{width}}  {claim.statement}\n{'':{width}}  {claim.evidence}"
            for word, claim in zip(words, results.claims, strict=True)
        )
        parts.append("\n".join(["The paper's claims:", *lines]))
    return "\n\n".join(filter(None, [*parts, verdict(results)]))


def design_text(design: Design) -> str:
    """Give the powers, a few of the steps, the gap and the prediction with its causes."""
    plan = design.plan
    powers = zip(plan.nodes, plan.alpha, to_db(plan.alpha), plan.gamma, strict=True)
    shown = np.unique(np.maximum(np.multiply(_SHOWN_STEPS, plan.rounds), 1).astype(int))
    steps = [(f"{t:,}", plan.zeta[t - 1], plan.eta[t - 1]) for t in shown]
    tables = [
        table(("node", "alpha, mW", "alpha, dBm", "gamma, 1/mW"), powers),
        table(("round", "zeta", "eta"), steps),
    ]
    gap = f"The spectral gap is {figure(design.spectral_gap)} ({visible(plan.method)})"
    if design.gap_bound is not None:
        reached = share(design.spectral_gap, design.gap_bound)
        gap += f": {reached} of {figure(design.gap_bound)}, the bound under these caps"
    # A rule may scale its weights in a way of its own, and they then have no gap.
    lines = [f"{gap}."] if design.prediction or design.spectral_gap > 0 else []
    if plan.weights == "live":
        lines.append("The weights are live: each round's gamma is found anew, near the one above.")
    if design.prediction:
        tables.append(_causes(design.prediction))
        lines.append(_outcome(design, design.prediction))
    else:
        lines.append("Only the rule mean has a prediction; simulate this one to find its error.")
    return "\n\n".join([*tables, "\n".join(lines)])


def _causes(prediction: Prediction) -> str:
    total = prediction.ce**2 or 1.0
    rows = [
        (CAUSES[cause], value(part, prediction.ce / 10), f"{100 * part**2 / total:.0f} %")
        for cause, part in prediction.limits.items()
    ]
    return table(("cause", "CE alone", "share of CE²"), rows)


def _outcome(design: Design, prediction: Prediction) -> str:
    rounds = count(design.plan.rounds, "round")
    text = (
        f"After {rounds}, {visible(design.plan.name)} is predicted to end at a CE of "
        f"{figure(prediction.ce)}, {share(prediction.ce, prediction.initial_ce)} of the start."
    )
    if prediction.method == "rough":
        text += " That is only a rough figure: its steps are large, so simulate it."
    if design.target_ce:
        text += f"\nA CE of {design.target_ce:g} needs {rounds}, for values uniform in the range."
    return text


def sounding_text(sounding: Sounding) -> str:
    """Give a row for each listener, and how well the links are known."""
    gain_db = sounding.network.gain_db
    present = np.isfinite(gain_db)
    rows = []
    for row, name in enumerate(sounding.nodes):
        heard_db, calibration = gain_db[row, present[row]], sounding.calibrations[row]
        extremes = [f"{pick(heard_db):.1f}" if heard_db.size else "-" for pick in (max, min)]
        rows.append(
            (
                name,
                heard_db.size,
                *extremes,
                f"{to_db(sounding.noise_mw[row]):.1f}",
                f"{calibration.offset_hz / 1e3:+.2f}",
                calibration.rx_gain_db,
                f"{sounding.headroom_db[row]:.1f}",
            )
        )
    size = len(sounding.nodes)
    verdict = f"{present.sum()} of {size * (size - 1)} links heard at {sounding.power_mw:.3g} mW"
    if present.any():
        errors_db = sounding.uncertainty_db[present]
        verdict += f", known to {np.median(errors_db):.2g} dB (worst {errors_db.max():.2g} dB)"
    return f"{table(_SOUNDING_HEADERS, rows)}\n\n{verdict}."


def sweep_text(results: SweepResults) -> str:
    """Give a table of the first rows."""
    scores = results.score_names
    headers = (*results.keys, "scheme", "final CE", "95 % interval", "final RMSE", *scores)
    rows = [
        (
            *(setting_text(row.settings[key]) for key in results.keys),
            *(
                row.scheme,
                row.final_ce,
                _between(row.final_ce_low, row.final_ce_high),
                row.final_rmse,
            ),
            *(row.scores.get(name, "-") for name in scores),
        )
        for row in results.rows[:MAX_ROWS]
    ]
    rest = len(results.rows) - len(rows)
    notes = [f"and {rest:,} more rows in results.csv"] if rest else []
    notes += [
        f"{label} seeks no mean, so its CE is a distance and no error."
        for label, rule in results.rules.items()
        if not rule.judged
    ]
    return "\n".join([table(headers, rows), *notes])
