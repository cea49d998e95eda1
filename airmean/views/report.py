"""The report: one HTML file with no scripts, which needs nothing else to open."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import jinja2
import numpy as np

from airmean.files.experiment_file import experiment_text
from airmean.files.folder import write_text
from airmean.model.results import Outcome, Results
from airmean.system.release import RELEASE
from airmean.views import tables, verdict, words
from airmean.views.figures import links
from airmean.views.figures.errors import errors
from airmean.views.figures.movement import movement
from airmean.views.figures.scores import scores
from airmean.views.figures.spectrum import spectrum
from airmean.views.figures.steps import steps
from airmean.views.figures.style import house_style, save_figure, to_png
from airmean.views.figures.trajectories import trajectories

REPORT = "report.html"
MOST_EVENTS = 500


@dataclass(frozen=True)
class _Chapter:
    """One folder's share of the page."""

    title: str
    folder: Path
    results: Results
    figures: dict[str, bytes]

    @property
    def experiment(self) -> str:
        return experiment_text(self.results.experiment, self.folder)


def write_report(found: Mapping[Path, Results], out: Path) -> Path:
    """Write the figures and the report of one folder's results, or of several overlaid.

    Args:
        found: The results, by the folder that holds them.
        out: The folder to write in.
    """
    titles = _titles(found)
    outcomes = _labelled(dict(zip(titles, found.values(), strict=True)))
    alone = len(found) == 1
    is_paper = next(iter(found.values())).command == "paper"
    finds_mean = all(results.rule.finds_mean for results in found.values())
    with house_style():
        parts = [
            _part(title, folder, results, out if alone else None)
            for title, (folder, results) in zip(titles, found.items(), strict=True)
        ]
        stem = "overlay" if not alone else "fig3" if is_paper else "errors"
        errors_png = save_figure(errors(outcomes, finds_mean=finds_mean), out / stem)
        steps_png = to_png(steps({name: outcome.plan for name, outcome in outcomes.items()}))
    page = (
        _environment()
        .get_template("report.html")
        .render(
            parts=parts,
            outcomes=outcomes,
            errors=errors_png,
            finds_mean=finds_mean,
            steps=steps_png,
            differences=_differences(list(found.values())),
            version=RELEASE,
        )
    )
    write_text(out / REPORT, page)
    return out / REPORT


def _part(title: str, folder: Path, results: Results, out: Path | None) -> _Chapter:
    figures, run = {"trajectories": trajectories(results)}, results.run
    if results.best.curves.scores:
        figures["scores"] = scores(results)
    if run and run.spectrum:
        figures["spectrum"] = spectrum(run.spectrum)
    if run and run.links and run.links.names:
        figures["movement"] = movement(run.links)
    stems = {"trajectories": "fig2"} if results.command == "paper" else {}
    drawn = {
        name: save_figure(figure, out / stems.get(name, name)) if out else to_png(figure)
        for name, figure in figures.items()
    }
    return _Chapter(title, folder, results, drawn)


def _titles(found: Mapping[Path, Results]) -> list[str]:
    """Tell folders apart by their sources if those differ, or else by their names."""
    sources = [str(results.source) for results in found.values()]
    names = [folder.resolve().name for folder in found]
    numbered = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    return next(titles for titles in (sources, names, numbered) if len(set(titles)) == len(found))


def _labelled(titled: Mapping[str, Results]) -> dict[str, Outcome]:
    return {
        f"{name}, {title}" if len(titled) > 1 else name: outcome
        for title, results in titled.items()
        for name, outcome in results.schemes.items()
    }


def _differences(compared: list[Results]) -> list[str]:
    """List what makes an overlay less than a like-for-like comparison."""
    first, *others = compared
    if any(other.network.nodes != first.network.nodes for other in others):
        return ["nodes"]
    same = {
        "starting values": all(
            other.size == first.size and np.allclose(other.values, first.values, atol=0)
            for other in others
        ),
        "range": all(other.value_range == first.value_range for other in others),
        "number of rounds": all(other.rounds_planned == first.rounds_planned for other in others),
    }
    return [name for name, is_same in same.items() if not is_same]


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("airmean.views"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "png": lambda data: "data:image/png;base64," + base64.b64encode(data).decode(),
        **{each.__name__: each for each in (words.figure, words.share, words.count)},
        **{each.__name__: each for each in (words.duration, words.entries, words.visible)},
        **{each.__name__: each for each in (verdict.verdict, verdict.movement, verdict.resolution)},
        **{each.__name__: each for each in (tables.scheme_table, tables.node_table)},
        **{each.__name__: each for each in (links.link_matrix, links.link_map)},
    }
    environment.globals |= {
        "SOURCES": words.SOURCES,
        "MAP_SIZE": links.MAP_SIZE,
        "MOST_EVENTS": MOST_EVENTS,
    }
    return environment
