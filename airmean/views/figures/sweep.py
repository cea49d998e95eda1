"""A sweep's plot: the final CE against one varied key, with lines and panels for the others."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from airmean.core.choices import Scheme
from airmean.core.units import Floats
from airmean.experiment.keys import FILE_KEYS
from airmean.files.sweep.grid import Setting, setting_text
from airmean.files.sweep.results import SweepResults, SweepRow, pooled_ce
from airmean.views.figures.style import (
    draw,
    house_style,
    label,
    log_ticks,
    log_y,
    panels,
    series_legend,
    series_style,
)

MAX_PANELS = 12
MAX_LINES = 7
_MAX_TICKS = 10
_SEEDS = ("seed", "layout_seed")

_Line = dict[Setting, list[SweepRow]]
"""The rows behind each mark: one, or one for each seed."""


def save_sweep_plot(results: SweepResults, folder: Path) -> None:
    """Write sweep.png and sweep.pdf."""
    with house_style():
        draw(sweep_figure(results)).save(folder / "sweep")


def sweep_figure(results: SweepResults) -> Figure:
    """Draw the final CE with its 95 % interval. Varied seeds are averaged over."""
    axes = dict(results.axes)
    rows = _with_comparable_schemes(results)
    axes["scheme"] = list(dict.fromkeys(row.scheme for row in rows))
    x_key, line_key, panel_keys = _roles(axes)
    grouped: dict[tuple[Setting, ...], dict[Setting, _Line]] = defaultdict(
        lambda: defaultdict(lambda: defaultdict(list))
    )
    for row in rows:
        at = row.settings | {"scheme": row.scheme}
        grouped[tuple(at[key] for key in panel_keys)][at[line_key]][at[x_key]].append(row)

    shown = list(grouped.items())[:MAX_PANELS]
    columns = 1 if len(shown) == 1 else 2 if len(shown) in (2, 4) else 3
    names = [_name(axes, line_key, setting) for setting in axes[line_key]]
    figure, grid = panels(
        -(-len(shown) // columns),
        columns,
        height_in=2.6 if len(shown) == 1 else 1.8,
        legend=series_legend(names),
    )
    for panel in grid[len(shown) :]:
        panel.remove()
    heights = []
    for panel, (settings, lines) in zip(grid, shown, strict=False):
        positions = _x_axis(panel, x_key, axes[x_key])
        for setting, line in lines.items():
            heights.append(_draw(panel, axes[line_key].index(setting), line, positions))
        title = (_name(axes, *each) for each in zip(panel_keys, settings, strict=True))
        panel.set_title(", ".join(label(part, "?") for part in title), loc="left", fontsize=7.5)
    pooled = any(len(axes.get(key, ())) > 1 and key != x_key for key in _SEEDS)
    is_error = all(rule.judged for rule in results.rules.values())
    quantity = "final CE" if is_error else "final distance from the mean"
    for index, panel in enumerate(grid[: len(shown)]):
        log_y(panel, heights)
        if index % columns == 0:
            panel.set_ylabel(f"{quantity}, mean over seeds" if pooled else quantity)
    if len(grouped) > len(shown):
        note = f"{len(shown)} of {len(grouped)} panels; results.csv has all"
        figure.text(0.995, 0.998, note, ha="right", va="top", fontsize=7)
    return figure


def _with_comparable_schemes(results: SweepResults) -> Sequence[SweepRow]:
    """Call a plan that a rule made and named itself ``tuned``, so that rules share a panel."""
    if len(results.axes.get("rule", ())) < 2:
        return results.rows
    known = get_args(Scheme)
    return [row if row.scheme in known else replace(row, scheme="tuned") for row in results.rows]


def _roles(axes: dict[str, list[Setting]]) -> tuple[str, str, list[str]]:
    """Choose the key along x, the key that tells lines apart, and those that tell panels apart."""
    varied = [key for key, values in axes.items() if len(values) > 1]
    keys = [key for key in varied if key not in _SEEDS]
    numeric = [key for key in keys if _is_numeric(axes[key])]
    x_key = (numeric or [key for key in keys if key != "scheme"] or varied or list(axes))[0]
    others = [key for key in keys if key != x_key]
    few = [key for key in others if len(axes[key]) <= MAX_LINES]
    line_key = next((key for key in ("rule", "scheme", *few) if key in few), "scheme")
    return x_key, line_key, [key for key in others if key != line_key]


def _is_numeric(values: list[Setting]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _name(axes: dict[str, list[Setting]], key: str, setting: Setting) -> str:
    text = _short(key, setting, axes[key])
    return text if key in ("rule", "scheme", *FILE_KEYS) else f"{key} = {text}"


def _short(key: str, setting: Setting, values: list[Setting]) -> str:
    """Drop a file's folder, unless that is all that tells it from another."""
    if key in FILE_KEYS and len({Path(str(each)).name for each in values}) == len(values):
        return Path(str(setting)).name
    return setting_text(setting)


def _x_axis(panel: Axes, key: str, values: list[Setting]) -> dict[Setting, float]:
    """Label the x axis, and give each value's position on it."""
    panel.set_xlabel(label(key, "the varied key"))
    if not _is_numeric(values) or key in _SEEDS:
        ticks = range(0, len(values), -(-len(values) // _MAX_TICKS))
        names = [label(_short(key, values[at], values), f"no. {at + 1}") for at in ticks]
        panel.set_xticks(ticks, names, fontsize=8 if len("".join(names)) < 30 else 6)
        panel.set_xlim(-0.5, len(values) - 0.5)
        return {value: float(at) for at, value in enumerate(values)}
    numbers = sorted(map(float, values))
    if numbers[0] > 0 and numbers[-1] >= 10 * numbers[0] and np.ptp(np.diff(numbers)) > 0:
        panel.set_xscale("log")
        log_ticks(panel.xaxis, numbers[0], numbers[-1])
    if len(numbers) <= 6:
        panel.set_xticks(numbers, [f"{number:g}" for number in numbers])
    return {value: float(value) for value in values}


def _draw(panel: Axes, index: int, line: _Line, positions: dict[Setting, float]) -> Floats:
    """Draw one line, and give the heights that the panel must hold."""
    marks = sorted(line, key=positions.__getitem__)
    ce, low, high = np.transpose([pooled_ce(line[mark]) for mark in marks])
    colour, marker = series_style(index)
    panel.errorbar(
        [positions[mark] for mark in marks],
        ce,
        [ce - low, high - ce],
        color=colour,
        marker=marker,
        linestyle="-" if _is_numeric(marks) else "none",
        elinewidth=0.8,
        capsize=2,
    )
    return np.concatenate([ce, high, np.maximum(low, ce / 3)])
