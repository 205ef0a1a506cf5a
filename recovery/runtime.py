"""How kernels are compiled and spread over threads."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numba

from .compiler import KernelCompiler
from .kernel_cache import KernelCache

njit: Any = numba.njit  # its stubs do not know the option _nrt

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# Reordered sums vectorise. The full fast-math set would also assume that nothing is infinite.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": KernelCompiler,
}


def kernel(function: F, *, allocates: bool = True) -> F:
    """``njit(nogil=True)``, with a cache where a folder can be written."""
    compiled = njit(_nrt=allocates, **_OPTIONS)(function)
    with suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return compiled


def leaf(function: F) -> F:
    """A kernel that allocates nothing. Without reference counts, it compiles and runs sooner."""
    return kernel(function, allocates=False)


def inner(function: F, *, allocates: bool = False, **options: Any) -> F:
    """A helper that returns no array. Only kernels may call it; from Python, that would crash."""
    return njit(no_cpython_wrapper=True, _nrt=allocates, **_OPTIONS, **options)(function)


def inline(function: F) -> F:
    """An `inner` helper that is compiled into the kernels that call it."""
    return inner(function, forceinline=True)


def thread_count() -> int:
    """The cores that this process may use, capped by NUMBA_NUM_THREADS or OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "")
        if value.isdecimal() and int(value) > 0:
            return min(cores, int(value))
    return cores


@contextmanager
def thread_pool() -> Iterator[Callable[..., list[Any]]]:
    """Yield a function like `in_threads` whose threads stay, for work that comes in many short rounds."""
    if (threads := thread_count()) == 1:
        yield lambda function, items: list(map(function, items))
        return
    with ThreadPoolExecutor(threads) as pool:
        yield lambda function, items: list(pool.map(function, items))


def in_threads(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """``[function(item) for item in items]`` on all threads.

    Plain threads around ``nogil`` kernels, unlike Numba's own pool, survive a fork and may be
    entered from several threads at once.
    """
    work = list(items)
    if len(work) <= 1:
        return [function(item) for item in work]
    with thread_pool() as run:
        context = copy_context()  # so that the threads' notices reach the caller's
        return run(lambda item: context.copy().run(function, item), work)


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_blas_lock, _blas_users = threading.Lock(), list[Any]()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread: inside our own threads, and for matrices too small to share out."""
    with _blas_lock:  # the setting is global, so the first to enter makes it and the last undoes it
        _blas_users.append(_blas_users[0] if _blas_users else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            limiter = _blas_users.pop()
            if not _blas_users:
                limiter.restore_original_limits()


def spans(count: int, size: int, *, even: bool = False) -> list[slice]:
    """``range(count)`` cut into near-equal slices of at most `size`; with `even`, into 1, 2, 4, 6, ..."""
    pieces = max(1, -(-count // size))
    pieces += even and pieces > 1 and pieces % 2
    return [slice(i * count // pieces, (i + 1) * count // pieces) for i in range(pieces)]
