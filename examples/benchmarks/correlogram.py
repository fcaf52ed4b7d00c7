"""Time the lead-lag estimators beside spikeinterface, in one run on one thread.

Workload: two Poisson streams of a million whole-microsecond stamps over 21,600 s, lags within
10 ms. Both libraries start from their own container, built beforehand; the last row adds building
ours. Install the peer with the ``bench`` extra.
"""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np
from memory import peak_megabytes

from skpointproc import Events, KernelLeadLag, LepskiCV
from skpointproc.metrics import cross_correlogram

MAX_LAG_US = 10_000


def best_times(jobs: dict[str, Callable], repeats: int) -> dict[str, float]:
    """Warm, best-of timings; the jobs take turns, so that a busy spell hits them all."""
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(repeats + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def peer_histograms(streams: list[np.ndarray]) -> Callable[[int], np.ndarray] | None:
    """From a bin width in microseconds to spikeinterface's correlograms of all pairs."""
    try:
        from spikeinterface import NumpySorting
        from spikeinterface.postprocessing import compute_correlograms
    except ImportError:
        print("spikeinterface is missing, so no ratios are shown. Install the 'bench' extra.")
        return None
    sorting = NumpySorting.from_unit_dict(dict(enumerate(streams)), sampling_frequency=1e6)

    def histograms(bin_us: int) -> np.ndarray:
        return compute_correlograms(
            sorting, 2 * MAX_LAG_US / 1e3, bin_us / 1e3, method="numba", fast_mode="off"
        )[0]

    return histograms


def peer_jobs(streams: list[np.ndarray], events: Events) -> dict[str, Callable]:
    if not (histogram := peer_histograms(streams)):
        return {}
    # The peer's bins are half-open, so it has none for the last lag.
    same = np.array_equal(histogram(1)[1, 0], cross_correlogram(events, "1us", "10ms")[1][:-1])
    print(f"Counts per microsecond equal spikeinterface's: {same}")
    return {f"spikeinterface, {w} us bins": lambda w=w: histogram(w) for w in (100, 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the workload")
    quick = parser.parse_args().quick
    n_events, seconds = (10_000, 216) if quick else (1_000_000, 21_600)
    rng = np.random.default_rng(0)
    streams = [np.sort(rng.integers(seconds * 10**6, size=n_events)) for _ in range(2)]
    events = Events.from_streams(streams, unit="us")
    lepski = LepskiCV(bandwidths=["1us", "10us", "100us", "1ms"], max_lag="10ms")
    by_rule = {rule: KernelLeadLag(bandwidth=rule, max_lag="10ms") for rule in ("lepski", "auto")}
    # Independent streams have no peak, and the estimator may say so.
    warnings.simplefilter("ignore", UserWarning)

    peers = peer_jobs(streams, events)
    jobs = peers | {
        "cross_correlogram, 100 us bins": lambda: cross_correlogram(events, "100us", "10ms"),
        "cross_correlogram, 1 us bins": lambda: cross_correlogram(events, "1us", "10ms"),
        "LepskiCV, four bandwidths": lambda: lepski.fit(events),
        "the same, with from_streams": lambda: lepski.fit(Events.from_streams(streams, unit="us")),
        "KernelLeadLag, lepski": lambda: by_rule["lepski"].fit(events),
        "KernelLeadLag, auto": lambda: by_rule["auto"].fit(events),
        "its confidence_interval": by_rule["auto"].confidence_interval,
        "its independence_test": by_rule["auto"].independence_test,
        "its peaks": by_rule["auto"].peaks,
    }
    times = best_times(jobs, 2 if quick else 15)
    reference = min((times[name] for name in peers), default=np.nan)
    print(f"{'':32}{'ms':>8}{'x fastest peer':>16}{'peak MB':>10}")
    for name, job in jobs.items():
        ratio = times[name] / reference
        print(f"{name:32}{times[name] * 1e3:8.1f}{ratio:16.2f}{peak_megabytes(job):10.1f}")
    cost = times["KernelLeadLag, auto"] / times["KernelLeadLag, lepski"]
    print(f"The automatic bandwidth costs {cost:.1f} Lepski fits")


if __name__ == "__main__":
    main()
