"""Results as plain text, for a terminal or a log."""

import re
from collections.abc import Iterable, Sequence

from rich.cells import cell_len

from airmean.model.results import Results
from airmean.views.verdict import movement, resolution, verdict
from airmean.views.words import entries, figure, share, visible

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
    outcomes, start = list(results.schemes.values()), results.initial_ce
    columns = {
        "scheme": list(results.schemes),
        "spectral gap": [figure(each.spectral_gap) for each in outcomes],
    }
    if results.rule.finds_mean:
        columns["final CE"] = [figure(each.curves.final_ce) for each in outcomes]
        columns["of start"] = [share(each.curves.final_ce, start) for each in outcomes]
    columns["final RMSE"] = [figure(each.curves.final_rmse) for each in outcomes]
    if any(predictions := [each.prediction for each in outcomes]):
        columns["predicted CE"] = [figure(each.ce) if each else "-" for each in predictions]
        columns["limited by"] = [each.limited_by if each else "-" for each in predictions]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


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
    if run := results.run:
        parts.insert(0, table(*node_table(results)))
        if run.links and run.links.movement_db is not None:
            parts.append(movement(run.links.movement_db, run.links.bias))
    if results.claims:
        lines = (
            f"{'holds' if claim.holds else 'FAILS'}  {claim.statement}\n       {claim.evidence}"
            for claim in results.claims
        )
        parts.append("\n".join(["The paper's claims:", *lines]))
    return "\n\n".join([*parts, verdict(results)])
