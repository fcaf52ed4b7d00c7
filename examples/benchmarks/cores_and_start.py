"""Time large fits on one thread and on two, and how long it takes to start.

The first row is pure arithmetic, which shows the most that this machine's two threads can give.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numba
import numpy as np
from joblib import Parallel, delayed
from race import best_times
from sklearn.base import clone
from threadpoolctl import threadpool_limits

import skpointproc as sp
from skpointproc import simulate

IMPORT = """
import time, numba, pandas, sklearn
start = time.perf_counter()
import skpointproc
print(time.perf_counter() - start)
"""
FLOOR = "import numba, pandas, sklearn, matplotlib.pyplot as p; p.plot(); p.savefig('empty.png')"


@numba.njit(nogil=True)
def spin(steps: int) -> float:
    total = 0.0
    for k in range(steps):
        total += np.log1p(k)
    return total


def compare_threads(size: int, repeats: int) -> None:
    dense = simulate.scenario("ns_gamma_1", max(size, 10_000), resolution=1e-3, random_state=0)
    excited = simulate.hawkes([0.5, 0.5], [[0.3, 0.2], [0.1, 0.4]], 2, size / 2, random_state=0)
    marked = sp.Events(excited.times, marks=np.random.default_rng(0).pareto(2, len(excited)))
    clusters = {"parent_intensity": 100, "mean_offspring": 10, "scale": 0.02}
    window = [(0, (size / 1000) ** 0.5)] * 2
    points = simulate.point_pattern("thomas", window, **clusters, random_state=0)
    fits = [
        (sp.KernelLeadLag(bandwidth=0.01, max_lag=2000), dense),
        (sp.DSEstimator(bin_width=0.01, max_lag=2000), dense),
        (sp.NBNSPGammaQMLE(max_lag=300, shift=0), dense),
        (sp.CumulantHawkes(support=100, n_bins=50), excited),
        (sp.ParametricHawkes(), excited),
        (sp.PalmLikelihood(window=window, radius=0.1), points),
        (sp.MarkMoments(lags=np.linspace(-3, 3, 61)), marked),
    ]

    def arithmetic(n_jobs: int) -> None:
        Parallel(n_jobs, prefer="threads")(delayed(spin)(50 * size) for _ in range(2))

    jobs = {"arithmetic": arithmetic} | {
        type(model).__name__: lambda n, model=model, X=X: clone(model).set_params(n_jobs=n).fit(X)
        for model, X in fits
    }
    warnings.simplefilter("ignore", UserWarning)
    print(f"{'':20}{'one, s':>8}{'two, s':>8}{'speed-up':>10}")
    for name, job in jobs.items():
        with threadpool_limits(1):
            one, two = best_times({n: partial(job, n) for n in (1, 2)}, repeats).values()
        print(f"{name:20}{one:8.2f}{two:8.2f}{one / two:10.2f}", flush=True)


def time_starts(repeats: int, with_example: bool) -> None:
    """With bytecode cached, as pip leaves it, and a numba cache that starts empty."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTHONPYCACHEPREFIX": folder}
        env = os.environ | caches | {"PYTHONDONTWRITEBYTECODE": "", "MPLBACKEND": "Agg"}
        run = partial(subprocess.check_output, cwd=folder, env=env)
        run([sys.executable, "-c", "import skpointproc, matplotlib.pyplot"])
        added = min(float(run([sys.executable, "-c", IMPORT])) for _ in range(repeats + 1))
        print(f"Importing adds {added:.2f} s, and compiles {len([*Path(folder).rglob('*.nbi')])}")
        times = []
        for _ in range(repeats + 2 if with_example else 0):
            start = time.perf_counter()
            run([sys.executable, Path(__file__).resolve().parents[1] / "lead_lag.py"])
            times.append(time.perf_counter() - start)
        if times:
            print(f"The README's example takes {times[0]:.1f} s cold and {min(times):.1f} s warm")
            (floor,) = best_times(
                {"": partial(run, [sys.executable, "-c", FLOOR])}, repeats
            ).values()
            print(f"Importing its libraries and saving an empty plot take {floor:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small fits, and no example")
    parser.add_argument("--only", choices=["threads", "start"])
    options = parser.parse_args()
    if options.only != "start":
        compare_threads(*((5000, 0) if options.quick else (2_000_000, 3)))
    if options.only != "threads":
        time_starts(0 if options.quick else 4, not options.quick)


if __name__ == "__main__":
    main()
