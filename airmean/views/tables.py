"""Results as plain text, for a terminal or a log."""

import re
from collections.abc import Iterable, Sequence

from rich.cells import cell_len

from airmean.errors import name_list
from airmean.model.results import Results
from airmean.views.words import figure, share, value, verdict, visible

_NUMERIC = re.compile(r"[-+]?\.?\d|-?$|-?inf$|nan$")

SCHEME_HEADERS = (
    "scheme",
    "spectral gap",
    "final CE",
    "of start",
    "final RMSE",
    "predicted CE",
    "limited by",
)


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


def scheme_rows(results: Results) -> list[tuple[str, ...]]:
    """Give each scheme's figures, under ``SCHEME_HEADERS``."""
    return [
        (
            name,
            figure(outcome.spectral_gap),
            figure(outcome.curves.final_ce),
            share(outcome.curves.final_ce, results.initial_ce),
            figure(outcome.curves.final_rmse),
            figure(outcome.prediction.ce) if outcome.prediction else "-",
            outcome.prediction.limited_by if outcome.prediction else "-",
        )
        for name, outcome in results.schemes.items()
    ]


def results_text(results: Results) -> str:
    """Give the table of schemes, a run's nodes, the paper's claims and the verdict."""
    parts = [table(SCHEME_HEADERS, scheme_rows(results))]
    if run := results.run:
        curves = results.best.curves
        rows = zip(results.network.nodes, results.values, curves.final_values, strict=True)
        cells = [
            (name, value(start, curves.final_ce), value(end, curves.final_ce))
            for name, start, end in rows
        ]
        parts.insert(0, table(("node", "start", "end"), cells))
        if run.lost:
            parts.append(f"The run went on without {visible(name_list(run.lost))}.")
    if results.claims:
        lines = (
            f"{'holds' if claim.holds else 'FAILS'}  {claim.statement}\n       {claim.evidence}"
            for claim in results.claims
        )
        parts.append("\n".join(["The paper's claims:", *lines]))
    return "\n\n".join([*parts, verdict(results)])
