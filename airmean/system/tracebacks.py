"""Finding the line of a user's file at which their rule went wrong."""

import inspect
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from types import FrameType

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
    "<frozen",
)

Function = Callable[..., object]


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
    """Prefer the function's own file, then any that is no library's."""
    code = getattr(inspect.unwrap(function), "__code__", None) if function else None
    places = [(frame.f_code.co_filename, line) for frame, line in lines]
    users = [place for place in places if not place[0].startswith(_LIBRARIES)]
    own = [place for place in places if code and place[0] == code.co_filename]
    found = [place for place in own if place in users] or users or own
    return f"{found[-1][0]}, line {found[-1][1]}" if found else None
