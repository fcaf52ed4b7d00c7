"""How the time and the memory of every estimator's default fit grow at ten times the size."""

import argparse
import warnings
from functools import partial

import numpy as np
from default_lag import SHAPES, echoed
from race import best_times, traced_megabytes
from threadpoolctl import threadpool_limits

import skpointproc as sp
from skpointproc import simulate

SEED = {"random_state": 0}
QUAKES = 1, 0.02, 0.01, 1.2, 1.2
CLUSTERS = {"parent_intensity": 100, "mean_offspring": 10, "scale": 0.02}


def workloads(n: int) -> dict[type, object]:
    """About n events each, at the same rates for any n; a tenth of that for the slowest."""
    echo = sp.Events.from_streams(echoed(n // 2, *SHAPES["normal, 10/s"]))
    excited = simulate.hawkes([0.5, 0.5], [[0.3, 0.2], [0.1, 0.4]], 2, n / 2, **SEED)
    gaps = simulate.acd(0.1, 0.2, 0.7, n, **SEED)
    heavy = gaps.assign(mark=np.random.default_rng(0).standard_t(3, len(gaps)))
    lags = sp.DSEstimator, sp.KernelLeadLag, sp.LepskiCV, sp.LeadLagNetwork, sp.Connectivity
    return dict.fromkeys(lags, echo) | {
        sp.PriceLeadLag: simulate.prices(1, n / 2, lag=0.3, **SEED),
        sp.NBNSPGammaQMLE: simulate.neyman_scott(0.1, (2, 4), (3, 1), n / 0.6, shapes=0.4, **SEED),
        sp.CumulantHawkes: excited,
        sp.ParametricHawkes: excited,
        sp.ETAS: simulate.etas(*QUAKES, n / 15, **SEED),
        sp.SpaceTimeETAS: simulate.space_time_etas(
            *QUAKES, 1, 1, 1.8, n / 50 + 200, [(0, 300)] * 2, **SEED
        ),
        sp.PalmLikelihood: simulate.point_pattern(
            "thomas", [(0, (n / 1000) ** 0.5)] * 2, **CLUSTERS, **SEED
        ),
        sp.MarkTailIndex: heavy,
        sp.MarkMoments: heavy,
        sp.ACD: gaps,
        sp.UHFGARCH: simulate.uhf_garch(gaps, 0.1, 0.2, 0.6, 0.1, **SEED),
        sp.ExtremalIncrements: simulate.max_stable("logistic", n, q=2, **SEED),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the sizes")
    quick = parser.parse_args().quick
    size = 2000 if quick else 200_000
    small, large = workloads(size), workloads(10 * size)
    warnings.simplefilter("ignore", UserWarning)
    print(f"{'':20}{'s':>8}{'MB':>8}{'time x':>8}{'memory x':>10}")
    for kind in small:
        jobs = {k: partial(kind().fit, data[kind]) for k, data in enumerate((small, large))}
        with threadpool_limits(1):
            short, long = best_times(jobs, 0 if quick else 2).values()
            less, more = map(traced_megabytes, jobs.values())
        row = f"{kind.__name__:20}{short:8.3f}{less:8.0f}{long / short:8.1f}{more / less:10.1f}"
        print(row, flush=True)


if __name__ == "__main__":
    main()
