"""How kernels are compiled and run."""

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any, TypeVar

import numba
import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# Below this many steps per thread, starting the pool costs more than it saves.
MIN_WORK_PER_THREAD = 2_000_000
# Python sees Ctrl-C only between calls of a kernel, so one call takes at most about so many steps.
WORK_PER_CALL = 50_000_000


class _RebuiltCache(FunctionCache):
    """Takes a damaged entry, as a full disk or a killed process leaves, for a missing one."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next compilation
            super().save_overload(sig, data)


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes so many objects that collecting garbage would take a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def jit(function: F, **options: Any) -> F:
    """Compile on first use, serially and without the GIL.

    ``parallel=True`` is avoided: its thread pools do not survive a fork or two calling threads.
    The cache misses changes to callees in other files, so a kernel calls only its own file.
    """
    kernel: Any = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError):  # no writable cache folder
        kernel._cache = _RebuiltCache(function)
    if hasattr(kernel, "compile"):  # not under NUMBA_DISABLE_JIT
        kernel.compile = _without_collection()(kernel.compile)
    return kernel


def jit_without_refcounts(function: F) -> F:
    """As `jit`, for a kernel that makes no array. It compiles sooner, and counts no references."""
    return jit(function, _nrt=False, error_model="numpy")


def jit_callee(function: F) -> F:
    """As `jit_without_refcounts`, for a kernel that only others call: Python gets no entry."""
    return numba.njit(
        _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy"
    )(function)


def thread_count(n_jobs: int | None, work: float) -> int:
    """Threads worth starting for ``work`` steps."""
    useful = int(work // MIN_WORK_PER_THREAD)
    return 1 if useful < 2 else min(effective_n_jobs(n_jobs), useful)


def run(task: Callable[..., T], arguments: Iterable[tuple], threads: int) -> list[T]:
    """Call ``task`` on each tuple of arguments, keeping their order."""
    if threads == 1:
        return [task(*args) for args in arguments]
    parallel = Parallel(n_jobs=threads, prefer="threads", require="sharedmem")
    return parallel(delayed(task)(*args) for args in arguments)


def short_ranges(
    start: np.ndarray, stop: np.ndarray, rows: slice, cost: int = 1
) -> Iterator[slice]:
    """Cut ``rows`` into calls; each row pairs with ``start:stop``, at ``cost`` steps a pair."""
    begin, end, _ = rows.indices(start.size)
    cuts = [begin, end]
    if (total := cost * (int(stop[rows].sum()) - int(start[rows].sum()))) > WORK_PER_CALL:
        work = np.cumsum(stop[rows] - start[rows])
        inner = work.searchsorted(np.arange(WORK_PER_CALL, total, WORK_PER_CALL) // cost)
        cuts = np.unique([begin, *(begin + inner), end]).tolist()
    return (slice(first, last) for first, last in pairwise(cuts))
