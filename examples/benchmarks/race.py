"""Timing jobs side by side, with their memory and the quality of their results."""

import contextlib
import ctypes
import importlib
import re
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

# Seconds: a job this slow is timed only once, and its memory in the same run.
SLOW = 5


class Entry(NamedTuple):
    """``quality`` words the result of ``job``."""

    job: Callable
    quality: Callable[[Any], str] = lambda result: ""


def peer(module: str, name: str, remedy: str = "Install the 'bench' extra.") -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        print(f"{name} is missing, so it is left out. {remedy}")
        return None


def best_times(jobs: dict[str, Callable], repeats: int) -> dict[str, float]:
    """Warm, best-of timings; the jobs take turns, so that a busy spell hits them all."""
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(repeats + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def traced_megabytes(job: Callable) -> float:
    """The most that NumPy, numba and Python allocate at once during the job."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def resident_megabytes(field: str = "VmHWM") -> float:
    """The peak memory of this process; NaN outside Linux."""
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else np.nan


def measured(job: Callable) -> tuple[Any, float, float]:
    """The result, the seconds, and how far the resident memory rose, in whatever language."""
    before = np.nan
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's own peak
        before = resident_megabytes("VmRSS")
    start = time.perf_counter()
    result = job()
    return result, time.perf_counter() - start, resident_megabytes() - before


def show_title(title: str) -> None:
    print(f"\n{title:46}{'s':>9}{'speed-up':>10}{'peak MB':>9}  accuracy")


def show(name: str, seconds: float, reference: float, megabytes: float, quality: str) -> None:
    row = f"{name:46}{seconds:9.4f}{reference / seconds:10.2f}{megabytes:z9.0f}  {quality}"
    print(row.rstrip(), flush=True)


def race(title: str, entries: dict[str, Entry], repeats: int) -> dict[str, float]:
    """Speed-ups are over the first entry. All run on one thread, unless they ask for more."""
    with threadpool_limits(1):
        runs = {name: measured(entry.job) for name, entry in entries.items()}
        fast = {name: entries[name].job for name, run in runs.items() if run[1] < SLOW}
        times = {name: run[1] for name, run in runs.items()} | best_times(fast, repeats)
        runs |= {name: measured(job) for name, job in fast.items()}
    show_title(title)
    for name, (result, _, megabytes) in runs.items():
        reference = next(iter(times.values()))
        show(name, times[name], reference, megabytes, entries[name].quality(result))
    return times
