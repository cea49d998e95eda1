"""The report: one HTML file with no scripts, which needs nothing else to open."""

import base64
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
import numpy as np

from airmean.core.metrics import student_factor
from airmean.experiment.results import Outcome, Results
from airmean.files.experiment_file import experiment_text
from airmean.files.folder import write_text
from airmean.files.summary import conditions
from airmean.system.release import RELEASE
from airmean.views import text, verdict, words
from airmean.views.figures import links
from airmean.views.figures.links import movement, spectrum
from airmean.views.figures.rounds import errors, scores, steps, trajectories
from airmean.views.figures.style import Drawing, Look, draw, house_style, panels

if TYPE_CHECKING:  # views.figures must be the first to import matplotlib.
    from matplotlib.figure import Figure

REPORT = "report.html"
MOST_EVENTS = 500

_PAPER_STEMS = {"trajectories": "fig2", "errors": "fig3"}


@dataclass(frozen=True)
class Figures:
    """Every figure of a report. Those of ``own`` are drawn for each folder, the others for all.

    Attributes:
        comparison: The errors one column wide, for a paper. Only repeats have it.
    """

    own: list[dict[str, Drawing]]
    errors: Drawing
    steps: Drawing
    comparison: Drawing | None


@dataclass(frozen=True)
class _Chapter:
    """One folder's part of the page."""

    title: str
    folder: Path
    results: Results
    figures: dict[str, Drawing]

    @property
    def experiment(self) -> str:
        return experiment_text(self.results.experiment, self.folder)


def draw_figures(found: Mapping[Path, Results], look: Look) -> Figures:
    """Draw the figures of one folder's results, or of several overlaid. Nothing is written."""
    plans = {name: outcome.plan for name, outcome in _labelled(found).items()}
    titled = dict(zip(titles(found), found.values(), strict=True))
    saved = len(found) == 1 or _is_paper(found)
    has_repeats = bool(next(iter(found.values())).repeats)
    with house_style():
        return Figures(
            [
                {name: draw(figure, pdf=saved) for name, figure in _own_figures(results, look)}
                for results in found.values()
            ],
            draw(errors(titled, look)),
            draw(steps(plans), pdf=False),
            draw(errors(titled, replace(look, one_column=True))) if has_repeats and saved else None,
        )


def write_report(
    found: Mapping[Path, Results], figures: Figures, out: Path, *, overlay: bool = False
) -> Path:
    """Write the figures and the page.

    Args:
        found: The results, by the folder that holds them.
        figures: Theirs, from ``draw_figures``.
        out: The folder to write in.
        overlay: Whether they come from several folders. Their errors are then saved as
            ``overlay``, and no figure of a folder's own is replaced.
    """
    files = {"overlay": figures.errors} if overlay else {}
    if not overlay or (len(found) == 1 and out not in found):
        files |= figures.own[0] | {"errors": figures.errors}
        files |= {"comparison": figures.comparison} if figures.comparison else {}
    stems = _PAPER_STEMS if _is_paper(found) else {}
    if stems and not overlay and len(found) > 1:
        files["fig2_dry_run"] = figures.own[1]["trajectories"]
    for name, drawing in files.items():
        drawing.save(out / stems.get(name, name))
    page = _template().render(
        parts=list(map(_Chapter, titles(found), found, found.values(), figures.own)),
        outcomes=_labelled(found),
        errors=figures.errors,
        has_answer=all(results.has_answer for results in found.values()),
        steps=figures.steps,
        differences=_differences(list(found.values())),
        version=RELEASE,
    )
    write_text(out / REPORT, page)
    return out / REPORT


def warm_up() -> None:
    """Do now what makes the first report slower than later ones: load fonts, writers, templates."""
    _template().environment.get_template("sections.html")
    student_factor(2)  # It loads SciPy.
    with house_style():
        figure, _ = panels(0, 1, height_in=0)
        figure.text(0, 0, "round")
        draw(figure)


def _own_figures(results: Results, look: Look) -> Iterator[tuple[str, "Figure"]]:
    run = results.run
    yield "trajectories", trajectories(results, look)
    if results.best.curves.scores:
        yield "scores", scores(results, look)
    if run and run.spectrum:
        yield "spectrum", spectrum(run.spectrum)
    if run and run.links and run.links.names:
        yield "movement", movement(run.links)


def _is_paper(found: Mapping[Path, Results]) -> bool:
    return next(iter(found.values())).command == "paper"


def titles(found: Mapping[Path, Results]) -> list[str]:
    """Tell folders apart by their sources if those differ, or else by their names."""
    sources = [str(results.source) for results in found.values()]
    names = [folder.resolve().name for folder in found]
    numbered = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    return next(each for each in (sources, names, numbered) if len(set(each)) == len(found))


def _labelled(found: Mapping[Path, Results]) -> dict[str, Outcome]:
    return {
        f"{name}, {title}" if len(found) > 1 else name: outcome
        for title, results in zip(titles(found), found.values(), strict=True)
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


@functools.cache
def _template() -> jinja2.Template:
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
        **{each.__name__: each for each in (text.scheme_table, text.node_table)},
        **{each.__name__: each for each in (text.difference_table, conditions)},
        **{each.__name__: each for each in (links.link_matrix, links.link_map)},
    }
    environment.globals |= {
        "SOURCES": words.SOURCES,
        "MAP_SIZE": links.MAP_SIZE,
        "MOST_EVENTS": MOST_EVENTS,
    }
    return environment.get_template("report.html")
