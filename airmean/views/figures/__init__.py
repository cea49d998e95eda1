"""Figures fit for a paper: two columns wide, colour-blind safe, and cheap to draw."""

import contextlib
import os
import sys


def _import_matplotlib() -> None:
    """Import matplotlib, even if ``MPLBACKEND`` names a backend that is not installed here.

    A notebook passes its own on to every command that it starts. These figures use no backend, but
    one that is valid still takes effect, for the user's own plots.
    """
    if "matplotlib" in sys.modules or not (backend := os.environ.get("MPLBACKEND")):
        return
    del os.environ["MPLBACKEND"]
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with contextlib.suppress(ValueError):
        matplotlib.rcParams["backend"] = backend


_import_matplotlib()
