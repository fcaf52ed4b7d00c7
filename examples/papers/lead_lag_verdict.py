"""Measure the verdict of `KernelLeadLag` with all its defaults: no leader where there is only a
confound, and the right one for a real echo beside it.

With --trades, the folder of files named like spy_20131007.csv.gz, it also pairs real venues.
"""

import argparse
from collections.abc import Callable
from itertools import combinations, permutations
from pathlib import Path

import numpy as np
from replicates import replicate

from skpointproc import Events, KernelLeadLag, read_events

# Times are in milliseconds. A real echo follows the first stream by this lag, with this jitter.
LAG, JITTER = -20, 1
Generator = np.random.Generator


def with_echo(rng: Generator, first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
    chosen = first[rng.random(first.size) < share]
    return np.sort(np.append(second, chosen + rng.normal(LAG, JITTER, chosen.size)))


def stamped(first: np.ndarray, second: np.ndarray, per_ms: int = 1) -> Events:
    streams = [np.floor(times * per_ms).astype(int) * (1000 // per_ms) for times in (first, second)]
    return Events.from_streams(streams, unit="us")


def independent(rng: Generator, share: float) -> Events:
    first, second = rng.uniform(0, 1e6, (2, 3000))
    return stamped(first, with_echo(rng, first, second, share))


def bursts(rng: Generator, share: float) -> Events:
    first, second = (
        np.repeat(rng.uniform(0, 1e6, 1000), rng.geometric(0.3, 1000)) for _ in range(2)
    )
    first, second = (times + rng.exponential(2, times.size) for times in (first, second))
    return stamped(first, with_echo(rng, first, second, share))


def common_input(rng: Generator, size: int) -> list[np.ndarray]:
    news = rng.uniform(0, 1e6, size)
    return [
        np.sort(np.append(news + rng.normal(0, 3, size), rng.uniform(0, 1e6, 2000))) for _ in "ab"
    ]


def symmetric(rng: Generator, share: float) -> Events:
    first, second = common_input(rng, 1000)
    return stamped(first, with_echo(rng, first, second, share), 1000)


def two_peaks(rng: Generator, share: float) -> Events:
    first = rng.uniform(0, 1e6, 3000)
    second = first[:600] + rng.normal(np.resize([-10, 10], 600), 1)
    return stamped(first, with_echo(rng, first, second, share), 1000)


def dead_time(rng: Generator, share: float) -> Events:
    first, second = common_input(rng, 2500)
    second = with_echo(rng, first, second, share)
    is_seen = first.searchsorted(second + 1.5) == first.searchsorted(second - 1.5)
    return stamped(first, second[is_seen], 10)


def inhibition(rng: Generator, share: float) -> Events:
    first, second = np.sort(rng.uniform(0, 1e6, (2, 10_000)))
    is_spared = first.searchsorted(second - 1) == first.searchsorted(second - 10)
    return stamped(first, with_echo(rng, first, second[is_spared], share), 1000)


def duplicates(rng: Generator, share: float) -> Events:
    first, second = rng.uniform(0, 1e6, (2, 3000))
    return stamped(first, with_echo(rng, first, np.append(second, first[:600]), share))


def coarse_clock(rng: Generator, share: float) -> Events:
    news = rng.uniform(0, 1e6, 3000)
    first, second = news + rng.normal(0, 0.05, (2, 3000))
    second = np.append(second[:200], rng.uniform(0, 1e6, 2800))
    return stamped(np.floor(first), with_echo(rng, first, second, share), 1000)


def hidden_grid(rng: Generator, share: float) -> Events:
    first, second = rng.uniform(0, 1e5, (2, 5000))
    streams = first, with_echo(rng, first, second, share)
    return stamped(*(np.where(rng.random(t.size) < 0.5, np.floor(t), t) for t in streams), 1000)


def timers(*periods: float) -> Callable:
    """Each takes an equal part of 40% of the events, 10 ms later in the second feed."""

    def simulate(rng: Generator, share: float) -> Events:
        feeds = []
        for delay in (35, 45):
            times = rng.uniform(0, 1e6, 3000)
            period = rng.choice(periods, times.size)
            on_timer = times // period * period + delay + rng.exponential(6, times.size)
            feeds.append(np.where(rng.random(times.size) < 0.4, on_timer, times))
        return stamped(feeds[0], with_echo(rng, *feeds, share))

    return simulate


def rhythm(rng: Generator, share: float) -> Events:
    first, second = (
        times[rng.random(times.size) < 0.5 + 0.4 * np.cos(times / 19.3 + phase)]
        for times, phase in zip(rng.uniform(0, 1e6, (2, 16_000)), (0, 0.6), strict=True)
    )
    return stamped(first, with_echo(rng, first, second, share), 10)


def stimulus(rng: Generator, share: float) -> Events:
    """100 trials of a second, in which the second cell answers 12 ms after the first."""
    first, second = (
        np.append(rng.uniform(30, 1000, 1000), rng.normal(latency, 5, 300))
        + 1000 * rng.integers(100, size=1300)
        for latency in (200, 212)
    )
    second = with_echo(rng, first, second, share)
    trials, times = np.divmod(np.append(first, second).astype(int), 1000)
    cells = np.repeat([0, 1], [first.size, second.size])
    return Events(times, cells, realizations=trials, window=(0, 1000), unit="ms")


# The simulator, and the share of the first stream that is echoed.
CASES = {
    "independent": (independent, 0.02),
    "bursts": (bursts, 0.1),
    "a symmetric peak": (symmetric, 0.15),
    "two equal peaks": (two_peaks, 0.2),
    "a dead time": (dead_time, 0.1),
    "inhibition": (inhibition, 0.05),
    "duplicates": (duplicates, 0.05),
    "a coarser clock": (coarse_clock, 0.3),
    "a hidden grid": (hidden_grid, 0.1),
    "a timer": (timers(250), 0.05),
    "three timers": (timers(100, 250, 300), 0.05),
    "two odd timers": (timers(170, 230), 0.05),
    "a rhythm": (rhythm, 0.05),
    "a stimulus": (stimulus, 0.1),
}


def fit_case(rng: Generator, simulator: Callable, share: float, max_lag: str | None) -> list[bool]:
    """A false leader without an echo; with one, whether it is found and its interval covers."""
    has_leader = KernelLeadLag(max_lag=max_lag).fit(simulator(rng, 0)).leader_ is not None
    model = KernelLeadLag(max_lag=max_lag).fit(simulator(rng, share))
    low, high = np.multiply(model.confidence_interval(), 1000)
    is_found = model.leader_ == 1 and abs(1000 * model.lag_ - LAG) <= 2 * JITTER
    return [has_leader, is_found, low <= LAG <= high]


def study_confounds(replicates: int, ranges: list[str | None]) -> None:
    for max_lag in ranges:
        print(f"\n{f'max_lag={max_lag}':20}{'leader':>9}{'echo':>6}{'found':>9}{'covered':>9}")
        for name, (simulator, share) in CASES.items():
            rows = replicate(fit_case, replicates, simulator, share, max_lag)
            false, found, covered = rows.mean(axis=0)
            print(f"{name:20}{false:9.1%}{share:6.0%}{found:9.1%}{covered:9.1%}", flush=True)


def fit_sweeps(rng: Generator, ranges: list[str | None]) -> list[bool]:
    """600 sweeps, which the second venue reports over 70 ms. The curve peaks at 3 ms."""
    sweeps, sizes = rng.uniform(0, 2e7, 600), rng.geometric(0.3, 600)
    first = np.repeat(sweeps, sizes) + rng.exponential(1, sizes.sum())
    second = np.repeat(sweeps, 3 * sizes) + 2 + rng.triangular(0, 0, 70, 3 * sizes.sum())
    events = Events.from_streams([np.unique(t.astype(int)) for t in (first, second)], unit="ms")
    fits = [KernelLeadLag(max_lag=max_lag).fit(events) for max_lag in ranges]
    return [model.leader_ == 0 and abs(model.lag_ - 0.003) < 0.00201 for model in fits]


def study_sweeps(replicates: int) -> None:
    ranges = [None, "20ms", "50ms", "100ms"]
    shares = replicate(fit_sweeps, replicates, ranges).mean(axis=0)
    print("\nA sharp front and a slow tail, within 2 ms")
    for max_lag, share in zip(ranges, shares, strict=True):
        print(f"{f'max_lag={max_lag}':20}{share:9.1%}")


def study_venues(folder: Path) -> None:
    """Each two of three venues on each two different days, and Q against K on the same day."""
    placebos, leads = [], []
    for stock in ("ibm", "spy"):
        paths = sorted(folder.glob(f"{stock}_*"))
        days = [read_events(path, "time_ms", "exchange", unit="ms") for path in paths]
        for day in days:
            for max_lag in (None, "20ms", "50ms", "100ms"):
                model = KernelLeadLag(max_lag=max_lag, streams=("Q", "K")).fit(day)
                leads.append(model.leader_ == "Q" and 0.001 <= model.lag_ <= 0.004)
        for one, other in permutations(days, 2):
            for a, b in combinations("QKZ", 2):
                events = Events.from_streams(
                    [one.select(a).times, other.select(b).times], unit="ms"
                )
                fits = (KernelLeadLag(max_lag=max_lag).fit(events) for max_lag in (None, "50ms"))
                placebos += [model.leader_ is not None for model in fits]
    print(f"\nQ leads K by 1 to 4 ms in {sum(leads)} of {len(leads)} fits.")
    print(f"Venues of different days have a leader in {sum(placebos)} of {len(placebos)}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--max-lags", nargs="+", default=[None], help="such as 50ms")
    parser.add_argument("--trades", type=Path)
    parser.add_argument("--quick", action="store_true", help="one replicate")
    options = parser.parse_args()
    replicates = 1 if options.quick else options.replicates
    study_confounds(replicates, options.max_lags)
    study_sweeps(replicates)
    if options.trades:
        study_venues(options.trades)


if __name__ == "__main__":
    main()
