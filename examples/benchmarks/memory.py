"""Peak memory of a fit as the number of pairs grows, on a millisecond and a continuous clock.

Workload: two Poisson streams of 100,000 events over 1,000 s; only max_lag changes.
"""

import argparse
import warnings
from functools import partial

from race import traced_megabytes

from skpointproc import KernelLeadLag, simulate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the rates")
    rate = 1 if parser.parse_args().quick else 100
    # Independent streams have no peak, and the estimator may say so.
    warnings.simplefilter("ignore", UserWarning)
    print(f"{'clock':12}{'pairs':>8}{'peak MB':>10}")
    for clock, resolution in (("1 ms", 1e-3), ("continuous", None)):
        events = simulate.poisson([rate, rate], 1000, resolution=resolution, random_state=0)
        KernelLeadLag(bandwidth=0.01, max_lag=0.1).fit(events)  # compiles
        for max_lag in (0.1, 1, 10):
            model = KernelLeadLag(bandwidth=0.01, max_lag=max_lag)
            peak = traced_megabytes(partial(model.fit, events))
            print(f"{clock:12}{2 * max_lag * rate**2 * 1000:8.0e}{peak:10.1f}")


if __name__ == "__main__":
    main()
