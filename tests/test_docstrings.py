"""The API reference is made of docstrings. So each must be whole, and each example must run."""

import ast
import dataclasses
import doctest
import inspect
import re
import textwrap
from pathlib import Path

import numpy as np
import pytest

import airmean

PACKAGE = Path(airmean.__file__).parent
_STARTS_PROCESSES_OR_DRAWS = re.compile(
    r"airmean\.(run|resume|sweep|sound|selftest|node|paper|publish|report)\(|\bout="
)


def examples():
    for file in sorted(PACKAGE.rglob("*.py")):
        for owner in ast.walk(ast.parse(file.read_bytes())):
            documented = isinstance(owner, ast.ClassDef | ast.FunctionDef)
            if documented and ">>>" in (text := ast.get_docstring(owner) or ""):
                marks = [pytest.mark.slow] if _STARTS_PROCESSES_OR_DRAWS.search(text) else []
                if re.search(r"airmean\.(virtual_plutos|doctor|silence|selftest)\(", text):
                    marks.append(pytest.mark.libiio)
                name = f"{file.relative_to(PACKAGE).with_suffix('').as_posix()}:{owner.name}"
                yield pytest.param(text, file, owner.body[0].lineno - 1, id=name, marks=marks)


@pytest.mark.parametrize(("text", "file", "line"), list(examples()))
def test_an_example_runs(text, file, line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"airmean": airmean, "np": np, "__name__": "__main__"}
    example = doctest.DocTestParser().get_doctest(text, scope, file.stem, str(file), line)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(example)
    assert outcome.attempted and not outcome.failed


def written_docstring(thing):
    """Read it from the source: a dataclass makes up a ``__doc__``, and a subclass inherits one."""
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(thing))).body
    return ast.get_docstring(definition) or ""


def section(text, *headings):
    found = re.search(rf"^(?:{'|'.join(headings)}):\n((?:(?: .*)?(?:\n|\Z))*)", text, re.MULTILINE)
    return found[1] if found else ""


def gaps_in(thing):
    """Name what a function's or a class's docstring lacks."""
    text = written_docstring(thing)
    if not text:
        return ["a docstring"]
    if inspect.isclass(thing):
        # A field may speak for itself, but none may be described that is not there.
        described = re.findall(r"^    (\w+):", section(text, "Attributes"), re.MULTILINE)
        source = inspect.getsource(thing)
        return [
            f"the field {name}" for name in described if len(re.findall(rf"\b{name}\b", source)) < 2
        ]
    signature, arguments = inspect.signature(thing), section(text, "Args")
    gaps = [
        f"Args: {name}"
        for name in signature.parameters
        if not re.search(rf"^    \**{name}:", arguments, re.MULTILINE)
    ]
    if signature.return_annotation is not None and not section(text, "Returns", "Yields"):
        gaps.append("Returns")
    return gaps if ">>>" in section(text, "Example", "Examples") else [*gaps, "Example"]


@pytest.mark.parametrize("name", airmean.__all__)
def test_a_public_name_is_documented(name):
    assert gaps_in(getattr(airmean, name)) == []


def test_gaps_are_noticed():
    @dataclasses.dataclass
    class Bare:
        x: int

    @dataclasses.dataclass
    class Stale:
        """A point.

        Attributes:
            y: Its height.
        """

        x: int

    def double(x, base) -> int:
        """Double x.

        Args:
            base: Of x.
        """

    assert Bare.__doc__ and gaps_in(Bare) == ["a docstring"]
    assert gaps_in(Stale) == ["the field y"]
    assert gaps_in(double) == ["Args: x", "Returns", "Example"]
