"""Results on disk: the numbers first, then the figures and the report."""

from pathlib import Path

from airmean.files.results import Results
from airmean.files.store import save_results


def publish(results: Results, folder: Path | str) -> None:
    """Save results in a folder, with their figures and ``report.html``."""
    save_results(results, folder)
