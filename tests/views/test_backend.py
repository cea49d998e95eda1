"""Figures, whatever backend the environment names."""

import os

import pytest

SCRIPT = """
import os
from airmean.views.figures.style import draw, house_style, panels
import matplotlib

with house_style():
    png = draw(panels(1, 1, height_in=1)[0]).png
print(png[1:4].decode(), os.environ["MPLBACKEND"], dict.__getitem__(matplotlib.rcParams, "backend"))
"""


@pytest.mark.parametrize(
    ("backend", "kept"), [("no-such-backend", False), ("module://a_notebooks.backend", True)]
)
def test_a_figure_is_drawn_and_the_users_choice_stays(python, backend, kept):
    printed = python("-c", SCRIPT, env=os.environ | {"MPLBACKEND": backend})
    kind, variable, chosen = printed.split(maxsplit=2)
    assert (kind, variable) == ("PNG", backend)
    assert (chosen.strip() == backend) == kept


def test_a_command_draws_under_a_notebooks_backend(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    cli("simulate", "--nodes", 3, "--scheme", "dpgd", "--rounds", 20, "--out", "dry")
    assert (tmp_path / "dry/errors.png").read_bytes().startswith(b"\x89PNG")
