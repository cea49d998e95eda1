"""How the engine's functions are compiled, and kept on disk for the next run."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Without numba's runtime (_nrt), a function that allocates does not compile.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def entry_point(function: Function, variant: str = "") -> Function:
    """Compile a function that Python calls, on first use. It releases the GIL.

    Closures from one ``def`` each need a ``variant`` of their own. They would otherwise share a
    cache index, which two processes that compile at once can mix up.
    """
    # numba names a cache file after the function, and watches only the file that defines it. The
    # digest makes a change in any of the engine's files count.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    function.__qualname__ += f"_{variant}{hashlib.sha256(sources).hexdigest()[:8]}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the installation nor the user's cache folder can be written.
        return cast(Function, numba.njit(**_OPTIONS)(function))
