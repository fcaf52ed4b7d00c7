"""Time the curves of marks beside vectorised NumPy, in one run on one thread.

Workload: 3 million Fréchet marks, 61 lags a minute apart and a bandwidth of a minute. The baseline
searches once for each end that two bands share, and gives only the curves. Ours add standard
errors, the rule for predictions, and the Pareto fit or the two curves of dependence.
"""

import argparse
import tracemalloc
from collections.abc import Callable

import numpy as np
from race import best_times
from threadpoolctl import threadpool_limits

from skpointproc import Events, MarkMoments, MarkTailIndex, simulate

LAGS = np.arange(-30, 31)


def pair_means(times: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The means of the rows of ``values``, given a neighbour at each lag."""
    centres, ranks, means = times[rows], {}, []
    for lag in LAGS:
        for end in {lag - 1, lag + 1} - set(ranks):
            ranks[end] = times.searchsorted(centres + end)
        counts = ranks[lag + 1] - ranks.pop(lag - 1) - (lag == 1) if lag else np.ones(rows.size)
        means.append(values @ counts.astype(float) / counts.sum())
    return np.array(means).T


def numpy_tail(events: Events) -> np.ndarray:
    sizes = np.abs(events.marks)
    threshold = np.quantile(sizes, 0.95)
    rows = np.flatnonzero(sizes > threshold)
    return pair_means(events.times, rows, np.log(sizes[rows] / threshold))


def numpy_variance(events: Events) -> np.ndarray:
    powers = np.array([events.marks, events.marks**2])
    mean, square = pair_means(events.times, np.arange(len(events)), powers)
    return square - mean**2


def our_tail(events: Events) -> np.ndarray:
    return MarkTailIndex(lags=LAGS, bandwidth=1, tail="both", quantile=0.95).fit(events).curve_


def our_variance(events: Events) -> np.ndarray:
    return MarkMoments(lags=LAGS, bandwidth=1).fit(events).variance_


def bytes_per_event(job: Callable[[Events], np.ndarray], events: Events) -> float:
    tracemalloc.start()
    job(events)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / len(events)


def compare(name: str, theirs: Callable, ours: Callable, events: Events, repeats: int) -> None:
    with threadpool_limits(1):
        jobs = {"NumPy": lambda: theirs(events), "ours": lambda: ours(events)}
        slow, fast = best_times(jobs, repeats).values()
    equal = np.allclose(theirs(events), ours(events), rtol=1e-6)
    print(
        f"{name:14}NumPy {slow:.3f} s, ours {fast:.3f} s: {slow / fast:.1f} times as fast",
        f"equal: {equal}",
        sep="; ",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the events")
    minutes = 14_400 if parser.parse_args().quick else 1_440_000
    events = simulate.frechet_cox(minutes, random_state=0)
    print(f"{len(events):,} events")
    compare("MarkTailIndex", numpy_tail, our_tail, events, 7)
    compare("MarkMoments", numpy_variance, our_variance, events, 2)
    for share in (0.3, 1, 3):
        events = simulate.frechet_cox(share * minutes, random_state=0)
        tail, moments = (bytes_per_event(job, events) for job in (our_tail, our_variance))
        print(f"{len(events):10,} events: peak bytes per event {tail:.0f} and {moments:.0f}")


if __name__ == "__main__":
    main()
