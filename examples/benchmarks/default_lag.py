"""Time the whole answer of KernelLeadLag() and of PriceLeadLag beside NumPy, from raw arrays.

Workloads: a million events in each stream, with three rates and shapes of echo, as floats and on
clocks of 1 µs and 1 ms. NumPy counts the lags within the default ``max_lag`` in 10,000 bins.
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from race import Entry, race

from skpointproc import Events, KernelLeadLag, PriceLeadLag, simulate

# Events a second, the share that is echoed, and the delay in seconds, whose mode is 5 ms.
SHAPES = {
    "normal, 10/s": (10, 0.3, lambda rng, n: rng.normal(0.005, 0.001, n)),
    "sharp front, 46/s": (46, 0.05, lambda rng, n: 0.005 + rng.exponential(0.002, n)),
    "skewed, 1/s": (1, 0.6, lambda rng, n: rng.gamma(2, 0.005, n)),
}
CLOCKS = {"floats": (1, None), "us": (10**6, "us"), "ms": (10**3, "ms")}


def echoed(size: int, rate: float, share: float, delays: Callable) -> list[np.ndarray]:
    rng, n = np.random.default_rng(0), int(share * size)
    first = np.sort(rng.uniform(0, size / rate, size))
    echoes = rng.choice(first, n, replace=False) + delays(rng, n)
    return [first, np.sort(np.append(echoes, rng.uniform(0, size / rate, size - n)))]


def peak_by_numpy(first: np.ndarray, second: np.ndarray, max_lag: float) -> float:
    width = max_lag / 5000
    start = second.searchsorted(first - max_lag)
    counts = second.searchsorted(first + max_lag, "right") - start
    partners = np.arange(counts.sum()) + np.repeat(start - (np.cumsum(counts) - counts), counts)
    bins = ((second[partners] - np.repeat(first, counts) + max_lag) / width).astype(int)
    return (np.bincount(bins).argmax() + 0.5) * width - max_lag


def whole_answer(streams: list[np.ndarray], unit: str | None) -> float:
    """The lag, once its leader, test and interval are known too."""
    model = KernelLeadLag().fit(Events.from_streams(streams, unit=unit))
    model.independence_test(), model.confidence_interval()
    return model.lag_


def error(lag: float, per_second: float = 1) -> str:
    return f"off by {abs(lag / per_second - 0.005) * 1e6:.0f} us"


def race_prices(size: int, repeats: int) -> None:
    """All lags within 50 ms with the verdict, beside the contrast at five single lags."""
    ticks = simulate.prices(size / 21_600, 21_600, lag=0.005, correlation=0.7, random_state=0)
    (t, x), (s, y) = ((own.times, own.marks) for own in map(ticks.select, (0, 1)))

    def by_numpy() -> None:
        dx, logs = np.diff(np.log(x)), np.log(y)
        for lag in np.linspace(-0.05, 0.05, 5):
            after = logs.take(s.searchsorted(t[1:] + lag), mode="clip")
            dx @ (after - logs.take(s.searchsorted(t[:-1] + lag, "right") - 1, mode="clip"))

    def ours() -> float:
        events = Events(np.append(t, s), np.repeat([0, 1], [t.size, s.size]), np.append(x, y))
        model = PriceLeadLag(max_lag=0.05).fit(events)
        model.confidence_interval()
        return model.lag_

    race(
        "Prices", {"NumPy, five lags": Entry(by_numpy), "PriceLeadLag": Entry(ours, error)}, repeats
    )


def races(quick: bool) -> None:
    size, repeats = (10_000, 0) if quick else (1_000_000, 4)
    for (shape, options), (clock, (scale, unit)) in product(SHAPES.items(), CLOCKS.items()):
        streams = echoed(size, *options)
        streams = [(times * scale).astype(np.int64) for times in streams] if unit else streams
        max_lag = int(5 * scale / options[0]) if unit else 5 / options[0]
        entries = {
            "NumPy histogram": Entry(
                partial(peak_by_numpy, *streams, max_lag), partial(error, per_second=scale)
            ),
            "KernelLeadLag()": Entry(partial(whole_answer, streams, unit), error),
        }
        race(f"The default lag: {shape}, {clock}", entries, repeats)
    race_prices(size, repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the workload")
    races(parser.parse_args().quick)
