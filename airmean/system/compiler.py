"""How numba compiles a function, and keeps it on disk for the next run."""

import contextlib
import hashlib
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.dispatcher import Dispatcher

_Compiled = TypeVar("_Compiled", bound=Callable[..., object])

# Without numba's runtime (_nrt), a function that allocates does not compile.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def inner(function: _Compiled) -> _Compiled:
    """Compile a function that only compiled code calls."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(_Compiled, numba.njit(**options)(function))


def entry_point(function: _Compiled, variant: str = "") -> _Compiled:
    """Compile a function that Python calls, on first use. It releases the GIL.

    Closures from one ``def`` each need a ``variant`` of their own. They would otherwise share a
    cache index, which two processes that compile at once can mix up.
    """
    # numba names a cache file after the function, and watches only the file that defines it. The
    # digest also covers this file, those beside the function's, and the constants that they import.
    paths = Path(__file__), *sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
    sources = b"".join(path.read_bytes() for path in paths)
    constants = repr(sorted(_constants(function, set()))).encode()
    function.__qualname__ += f"_{variant}{hashlib.sha256(sources + constants).hexdigest()[:8]}"
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # No folder can be written, so nothing is kept.
        compiled._cache = _ForgivingCache(function)
    return cast(_Compiled, compiled)


def _constants(function: Any, seen: set[str]) -> Iterator[tuple[str, str]]:
    """Give the global numbers that numba may freeze into a function, and into those it calls."""
    seen.add(function.__module__)
    for name, value in list(function.__globals__.items()):
        if isinstance(value, int | float | complex | np.ndarray | np.generic):
            yield f"{function.__module__}.{name}", repr(np.asarray(value).tolist())
        elif isinstance(value, Dispatcher) and value.py_func.__module__ not in seen:
            yield from _constants(value.py_func, seen)


class _WithChecksum(caching.CompileResultCacheImpl):
    """Stores compiled code with a checksum, since damaged machine code would crash the process."""

    def reduce(self, cres: Any) -> tuple[bytes, bytes]:
        code = serialize.dumps(super().reduce(cres))
        return hashlib.sha256(code).digest(), code

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        checksum, code = payload
        if hashlib.sha256(code).digest() != checksum:
            return None
        return super().rebuild(target_context, pickle.loads(code))


class _ForgivingCache(caching.FunctionCache):
    """numba's cache, except that whatever is wrong with its files only costs a compilation."""

    _impl_class = _WithChecksum

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba's own method first imports all that its compiler knows, and SciPy with it. Code
            # that is compiled already needs none of that, and loads in a tenth of the time.
            return self._load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # A full disk, or an index that cannot be replaced.
            super().save_overload(sig, data)
