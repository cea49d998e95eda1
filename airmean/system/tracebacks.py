"""Finding the line of a user's file at which their code went wrong, and wording the failure."""

import importlib.util
import inspect
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from types import FrameType

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    f"{Path(__file__).parents[1]}{os.sep}",
    "<frozen",
)

Function = Callable[..., object]


def is_users(file: str) -> bool:
    """Tell whether a file of code is a user's own, and not Python's, airmean's or a package's."""
    return not file.startswith(_LIBRARIES)


def located(line: str | None, problem: str) -> str:
    """Put the user's line before a message, if it is known."""
    return f"{line}: {problem}" if line else problem


def described(error: BaseException) -> str:
    """Word an exception from a user's code, with the remedy if an import went astray."""
    text = f"{type(error).__name__} ({error!s:.300})"
    module = error.name if isinstance(error, ImportError) else None
    if isinstance(error, AttributeError) and inspect.ismodule(error.obj):
        module = error.obj.__name__
    if isinstance(error, ImportError) and "relative import" in str(error):
        return f"{text}; name the file as FILE.py:CLASS, and import its neighbours as it does"
    for frame, _ in traceback.walk_tb(error.__traceback__) if module else ():
        file = frame.f_code.co_filename
        if is_users(file) and (remedy := hidden_neighbour(str(module), Path(file))):
            return f"{text}; {remedy}"
    return text


def hidden_neighbour(module: str, file: Path) -> str | None:
    """Give the remedy if importing a module from a file does not give that file's neighbour."""
    name = module.partition(".")[0]
    for neighbour in file.parent / f"{name}.py", file.parent / name / "__init__.py":
        if name != "airmean" and neighbour != file and neighbour.is_file():
            with suppress(ValueError):  # A module that was made by hand has no spec.
                spec = importlib.util.find_spec(name)
                if spec and Path(spec.origin or "").resolve() != neighbour.resolve():
                    return (
                        f"`import {name}` gives the installed module, and not {neighbour}; rename "
                        f"that file, or write `from . import {name}`"
                    )
    return None


def raised_at(error: BaseException, function: Function | None = None) -> str | None:
    """Give the user's last line that an exception passed through, as ``file.py, line 7``."""
    return _innermost(traceback.walk_tb(error.__traceback__), function)


def running_at(thread_id: int, function: Function) -> str | None:
    """Give the user's line at which another thread stands now."""
    frame = sys._current_frames().get(thread_id)
    return _innermost(reversed(list(traceback.walk_stack(frame))), function) if frame else None


def returned_at(function: Function, *arguments: object) -> str | None:
    """Call a pure function again, to see from which line it returns."""
    returns: list[tuple[FrameType, int]] = []

    def watch(frame: FrameType, event: str, _: object) -> None:
        if event == "return":
            returns.append((frame, frame.f_lineno))

    profiler = sys.getprofile()
    sys.setprofile(watch)
    try:
        with suppress(Exception):
            function(*arguments)
    finally:
        sys.setprofile(profiler)
    return _innermost(returns, function)


def _innermost(lines: Iterable[tuple[FrameType, int]], function: Function | None) -> str | None:
    """Give the last line that is in a user's file, and if possible in the function's own."""
    code = getattr(inspect.unwrap(function), "__code__", None) if function else None
    best, best_rank = None, (False, False)
    for frame, line in lines:
        file = frame.f_code.co_filename
        rank = is_users(file), code is not None and file == code.co_filename
        if any(rank) and rank >= best_rank:
            best, best_rank = f"{file}, line {line}", rank
    return best
