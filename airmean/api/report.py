"""Results on disk: the numbers first, then the figures and the report."""

from pathlib import Path

from airmean.files.folder import claim_folder
from airmean.files.results.store import load_results, save_results
from airmean.model.results import Results


def publish(results: Results, folder: Path | str) -> Path:
    """Save results in a folder, then draw their figures and report.

    Args:
        results: What ``simulate``, ``paper`` or ``run`` gave.
        folder: Where to write. It is made if need be.

    Returns:
        The path of ``report.html``.

    Raises:
        InputError: If the results are a simulation's, and the folder holds others already.

    Example:
        >>> results = airmean.simulate(airmean.load_experiment(nodes=3, scheme="dpgd", rounds=20))
        >>> airmean.publish(results, "kept").as_posix()
        'kept/report.html'
    """
    save_results(results, folder)
    return report(folder)


def report(folder: Path | str, *others: Path | str, out: Path | str | None = None) -> Path:
    """Write ``report.html`` and the figures from stored results.

    Args:
        folder: What a simulation or a run wrote.
        others: More such folders, to overlay on it: a dry run and the run itself, say.
        out: A new folder to write in, instead of ``folder``.

    Returns:
        The path of ``report.html``.

    Example:
        >>> experiment = airmean.load_experiment(nodes=3, scheme="dpgd", rounds=20)
        >>> _ = airmean.simulate(experiment, out="dry")
        >>> airmean.report("dry", out="again").as_posix()
        'again/report.html'
    """
    found = {Path(each): load_results(each) for each in (folder, *others)}
    target = Path(folder) if out is None else claim_folder(out, "report")
    from airmean.views.report import draw_figures, write_report

    return write_report(found, draw_figures(found), target)
