"""Time KernelLeadLag with no parameter given beside a NumPy histogram, all from raw arrays.

Workloads: a million floats in each stream, ten a second, of which 30% are echoed after 5 ms with
1 ms of jitter; and a million nanosecond stamps in all, in bursts of heavy-tailed size.
"""

import argparse

import numpy as np
from race import Entry, race

from skpointproc import Events, KernelLeadLag

LAG, MAX_LAG, BIN_WIDTH = 0.005, 0.5, 1e-4


def echoed(size: int) -> list[np.ndarray]:
    rng, n_echoes = np.random.default_rng(0), int(0.3 * size)
    first = np.sort(rng.uniform(0, size / 10, size))
    echoes = rng.choice(first, n_echoes, replace=False) + rng.normal(LAG, 0.001, n_echoes)
    return [first, np.sort(np.append(echoes, rng.uniform(0, size / 10, size - n_echoes)))]


def bursty(size: int) -> list[np.ndarray]:
    """Bursts of 1 to 5,000 events, about 1 ms long. Each is echoed about 0.6 ms later."""
    rng = np.random.default_rng(0)
    sizes = np.minimum(1 + rng.pareto(1.1, size), 5000).astype(int)
    sizes = sizes[sizes.cumsum() <= size / 2]
    first = rng.uniform(0, 23_400, sizes.size).repeat(sizes) + rng.exponential(1e-3, sizes.sum())
    second = first + 5e-4 + rng.exponential(1e-4, first.size)
    return [np.rint(times * 1e9).astype(np.int64) for times in (first, second)]


def peak_by_numpy(first: np.ndarray, second: np.ndarray) -> float:
    start = second.searchsorted(first - MAX_LAG)
    counts = second.searchsorted(first + MAX_LAG, "right") - start
    partners = np.arange(counts.sum()) + np.repeat(start - (np.cumsum(counts) - counts), counts)
    bins = ((second[partners] - np.repeat(first, counts) + MAX_LAG) / BIN_WIDTH).astype(int)
    return (np.bincount(bins).argmax() + 0.5) * BIN_WIDTH - MAX_LAG


def whole_answer(X: object) -> float:
    """The lag, once its leader, test and interval are known too."""
    model = KernelLeadLag().fit(X)
    model.independence_test(), model.confidence_interval()
    return model.lag_


def races(quick: bool) -> None:
    size = 10_000 if quick else 1_000_000
    floats, bursts = echoed(size), bursty(size)

    def error(lag: float) -> str:
        return f"off by {abs(lag - LAG) * 1e6:.0f} us"

    entries = {
        "NumPy histogram": Entry(lambda: peak_by_numpy(*floats), error),
        "KernelLeadLag()": Entry(lambda: whole_answer(floats), error),
        "KernelLeadLag() on bursts": Entry(
            lambda: whole_answer(Events.from_streams(bursts, unit="ns")),
            lambda lag: f"peak at {lag * 1e3:.2f} ms",
        ),
    }
    race("The default lag", entries, 1 if quick else 15)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the workload")
    races(parser.parse_args().quick)
