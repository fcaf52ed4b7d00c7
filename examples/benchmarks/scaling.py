"""How time and memory grow with the events, through partial_fit and in the steps around a fit.

Workload: days of 21,600 s with two streams of half a million stamps, a third of the second echoing
the first after 300 us; lags within 10 ms. Each measurement has a process of its own, whose peak
resident memory includes Python, the libraries and the data.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from race import resident_megabytes, traced_megabytes
from sklearn.base import BaseEstimator, clone

from skpointproc import (
    CumulantHawkes,
    DSEstimator,
    Events,
    KernelLeadLag,
    LepskiCV,
    NBNSPGammaQMLE,
)
from skpointproc.model_selection import fit_by
from skpointproc.preprocessing import MergeTies, TimeOfDay

ESTIMATORS = [
    KernelLeadLag(bandwidth=1e-4, max_lag=0.01),
    LepskiCV(max_lag=0.01),
    DSEstimator(bin_width=1e-5, max_lag=0.01),
    NBNSPGammaQMLE(max_lag=0.01, shift=3e-4),
    CumulantHawkes(support=0.01, n_bins=50),
]


def days(n_days: int, size: int, in_microseconds: bool = True) -> Iterator[list[np.ndarray]]:
    rng, length = np.random.default_rng(0), size * 21_600.0
    for _ in range(n_days):
        first, second = rng.uniform(0, length, (2, size // 2))
        second[::3] = first[::3] + rng.laplace(300, 50, second[::3].size)
        streams = [np.sort(times) for times in (first, second)]
        yield [times.astype(np.int64) if in_microseconds else times for times in streams]


def stream_through(estimator: BaseEstimator, n_days: int, size: int, is_whole: bool) -> tuple:
    """Seconds in partial_fit, and the process's peak gigabytes."""
    warnings.simplefilter("ignore", UserWarning)
    clone(estimator).partial_fit(Events.from_streams(next(days(1, 2000, is_whole)), unit="us"))
    seconds = 0.0
    for streams in days(n_days, size, is_whole):
        events = Events.from_streams(streams, unit="us")
        start = time.perf_counter()
        estimator.partial_fit(events)
        seconds += time.perf_counter() - start
    return seconds, resident_megabytes() / 1e3


def in_a_new_process(task: Callable, *arguments: object) -> tuple:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(task, *arguments).result()


def cost(job: Callable) -> np.ndarray:
    """The best of three times, and the peak of the job's own memory."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return np.array([min(times), traced_megabytes(job)])


def in_batches(size: int, few: int, run: Callable) -> None:
    many = 10 * few
    for is_whole in (True, False):
        print(f"partial_fit on a {'1 us' if is_whole else 'continuous'} clock")
        print(f"{'events':>26}{few * size:10.0e}{'':8}{many * size:10.0e}{'':8}  growth")
        for estimator in ESTIMATORS:
            small, large = (
                run(stream_through, clone(estimator), n, size, is_whole) for n in (few, many)
            )
            columns = "".join(f"{seconds:8.1f} s{peak:5.2f} GB" for seconds, peak in (small, large))
            print(f"{type(estimator).__name__:26}{columns}{large[0] / small[0]:8.1f}", flush=True)


def at_once(size: int) -> None:
    print(f"one call on {size:.0e} and {10 * size:.0e} events: s, MB and their growth")
    warnings.simplefilter("ignore", UserWarning)
    samples = [Events.from_streams(next(days(1, n)), unit="us") for n in (size, 10 * size)]
    jobs = {"fit_by, spans of 6 h": lambda events: fit_by(ESTIMATORS[0], events, "6h")}
    jobs["TimeOfDay"] = TimeOfDay("00:30", "00:00", breaks=[("03:00", "03:30")]).transform
    jobs["MergeTies"] = MergeTies().transform
    for name, job in jobs.items():
        small, large = (cost(lambda job=job, X=X: job(X)) for X in samples)
        growth = large / small
        print(f"{name:26}{small[0]:8.3f} s{small[1]:5.0f} MB{growth[0]:8.1f}{growth[1]:8.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="days of 2,000 events, one process")
    parser.add_argument("--only", choices=["partial_fit", "fit"])
    options = parser.parse_args()
    size = 2000 if options.quick else 10**6
    if options.only != "fit":
        in_batches(size, *((1, lambda f, *a: f(*a)) if options.quick else (10, in_a_new_process)))
    if options.only != "partial_fit":
        at_once(size)


if __name__ == "__main__":
    main()
