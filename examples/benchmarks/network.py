"""Time LeadLagNetwork beside spikeinterface's correlograms alone, in one run.

Workload: 100 Poisson streams of 100,000 whole-microsecond stamps over 21,600 s, lags within 10 ms.
We find all 4,950 lags exactly at a bandwidth of 100 us; the peer only counts pairs in bins.
"""

import argparse
from functools import partial

import numpy as np
from correlogram import peer_histograms
from race import Entry, race

from skpointproc import Events, KernelLeadLag, LeadLagNetwork


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 streams over 216 s")
    quick = parser.parse_args().quick
    n_streams, n_events, seconds = (10, 1000, 216) if quick else (100, 100_000, 21_600)
    rng = np.random.default_rng(0)
    streams = [np.sort(rng.integers(seconds * 10**6, size=n_events)) for _ in range(n_streams)]
    events = Events.from_streams(streams, unit="us")
    estimator = KernelLeadLag(bandwidth="100us", max_lag="10ms")

    lag = LeadLagNetwork(estimator).fit(events).lags_[3, 7]
    same = lag == KernelLeadLag(**estimator.get_params() | {"streams": (3, 7)}).fit(events).lag_
    print(f"The lags equal those of single fits: {same}")
    jobs = {}
    if histograms := peer_histograms(streams):
        jobs = {f"spikeinterface, {w} us bins": partial(histograms, w) for w in (100, 1000)}
    for n_jobs in (1, 2):
        jobs[f"LeadLagNetwork, n_jobs={n_jobs}"] = partial(
            LeadLagNetwork(estimator, n_jobs=n_jobs).fit, events
        )
    race("100 streams", {name: Entry(job) for name, job in jobs.items()}, 1 if quick else 5)


if __name__ == "__main__":
    main()
