"""Numba compilation with a disk cache that is warm in a second process and never stale.

Numba keys its cache on the timestamp of the function's own file, so it misses edits to callees,
and it cannot cache a function that receives another as an argument. Here the cache file's name
holds a digest of every package file that the function's module imports, and callees are bound as
globals (`specialise`) instead of being passed.

The package's own loops run without reference counting, which otherwise dominates a step. They
therefore cannot allocate: every array, scratch space included, is made in Python and passed in.
"""

import contextlib
import functools
import hashlib
import multiprocessing
import re
import sys
import time
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.cpu import CPUTargetOptions

from ucbq_gym._types import Records

F = TypeVar("F", bound=Callable[..., Any])

JIT_DISABLED = bool(numba.config.DISABLE_JIT)
_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"^from (ucbq_gym\.[\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_QUIET_SECONDS = 10  # compilations closer together than this share one notice
_entry_points: dict[Any, Any] = {}
_last_compiled = -np.inf


def jit(**options: Any) -> Callable[[Any], Any]:
    """`numba.njit`. Undocumented options only save time, so a Numba without them does without."""
    optional = ("_nrt", "no_cpython_wrapper", "no_cfunc_wrapper", "forceinline")
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, **options}
    known = {k: v for k, v in options.items() if k not in optional or hasattr(CPUTargetOptions, k)}
    return numba.njit(**known)  # type: ignore[no-any-return]


def inlined(function: F) -> F:
    """Compile a small function into its compiled callers."""
    _imported_by(function.__module__)  # read the source now, in case an upgrade replaces it later
    return cast(F, jit(_nrt=False, no_cpython_wrapper=True, forceinline=True)(function))


def subroutine(function: F) -> F:
    """Compile a larger function that only compiled code calls."""
    return cast(F, jit(_nrt=False, no_cpython_wrapper=True)(function))


def compiled(function: F) -> F:
    """Compile a function that Python calls, at its first call, and cache it on disk.

    Call it with one signature only: processes that cache different signatures at the same moment
    can overwrite each other's entries.
    """
    return cast(F, cached(function, [function.__module__], _nrt=False, nogil=True))


@functools.cache
def specialise(template: F, **callees: Callable[..., Any]) -> F:
    """Compile ``template`` with the named globals bound to compiled ``callees``."""
    function = types.FunctionType(template.__code__, {**template.__globals__, **callees})
    for callee in callees.values():
        function.__qualname__ += f"_{callee.__module__.rpartition('.')[2]}_{callee.__name__}"
    modules = [template.__module__, *(callee.__module__ for callee in callees.values())]
    return cast(F, cached(function, modules, _nrt=False, nogil=True))


def entry_point(function: F, *example: Any) -> F:
    """Return the machine code for arguments typed like ``example``, without Numba's dispatch.

    Dispatch on tuples of arrays costs more than a learning step. The result checks no types, and
    the first example stands for all later ones.
    """
    if JIT_DISABLED:
        return function
    if function not in _entry_points:
        signature = tuple(numba.typeof(value) for value in example)
        _entry_points[function] = cast(Any, function).compile(signature)
    return _entry_points[function]  # type: ignore[no-any-return]


def records(shape: int | tuple[int, ...], **initial: Any) -> Records:
    """Make a structured array whose fields have the types and values of ``initial``.

    Its entries' fields are attributes, in compiled code and in Python: ``pairs[s, a].visits``.
    """
    if taken := [name for name in initial if hasattr(np.void, name)]:
        raise ValueError(f"NumPy's records have an attribute {taken[0]!r}. Rename that field.")
    # NumPy 1 on Windows would give a Python int 32 bits.
    fields = [(k, np.int64 if type(v) is int else type(v)) for k, v in initial.items()]
    array = np.zeros(shape, np.dtype((np.record, np.dtype(fields, align=True))))
    for name, value in initial.items():
        array[name] = value
    return array


def cached(function: Callable[..., Any], modules: list[str], **options: Any) -> Any:
    """Compile on demand, under a cache name that follows ``modules`` and all that they import."""
    function.__qualname__ += f"_{source_digest(*modules)}"
    dispatcher = jit(**options)(function)
    if not JIT_DISABLED:
        try:
            dispatcher._cache = _Cache(FunctionCache(function))
        except (RuntimeError, OSError):  # neither the install nor the user's cache is writable
            dispatcher._cache = _Cache(NullCache())
    return dispatcher


@functools.cache
def source_digest(*modules: str) -> str:
    digest = hashlib.sha256()
    for module in sorted(set().union(*map(_imported_by, modules))):
        digest.update(_source(module))
    return digest.hexdigest()[:12]


class _Cache:
    """Numba's cache, for which a damaged file or a full disk only means compiling again."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if (found := self._files.load_overload(signature, context)) is not None:
                return found
        except Exception:
            with contextlib.suppress(OSError):
                self._files.flush()
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        global _last_compiled
        _last_compiled = time.monotonic()
        with contextlib.suppress(Exception):
            self._files.save_overload(signature, result)


def _announce() -> None:
    global _last_compiled
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    is_news = time.monotonic() - _last_compiled > _QUIET_SECONDS
    if watched and is_news and multiprocessing.parent_process() is None:
        print("ucbq-gym is compiling. Later runs of the same code load it.", file=sys.stderr)
    _last_compiled = time.monotonic()


@functools.cache
def _imported_by(first: str) -> set[str]:
    found: set[str] = set()
    waiting = [first]
    while waiting:
        module = waiting.pop()
        if module not in found:
            found.add(module)
            for parent, names in _IMPORT.findall(_source(module)):
                # The names after `import` may be modules too; for the others there is no source.
                children = [parent + b"." + name for name in re.findall(rb"\w+", names)]
                waiting += [name.decode() for name in (parent, *children)]
    return found


@functools.cache
def _source(module: str) -> bytes:
    path = _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")
    return path.read_bytes() if path.is_file() else b""
