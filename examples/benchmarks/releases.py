"""Time first fits of the core estimators, and Hawkes fits of a real day, beside a checkout.

Each runs in a new process. A first fit has about 5,000 events and an empty numba cache.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parents[2]
PRELUDE = """
import sys, time, warnings
import numpy as np
from skpointproc import *
from skpointproc.preprocessing import MergeTies, TimeOfDay
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
first = np.sort(rng.uniform(0, 2500, 2500))
second = np.sort(np.append(first[::2] + rng.gamma(2, 0.02, 1250), rng.uniform(0, 2500, 1250)))
pair = [first, second]
marked = np.column_stack((np.append(first, second), np.zeros(5000), 1 + rng.pareto(3, 5000)))
points = rng.uniform(0, 2, (500, 2)).repeat(10, axis=0) + rng.normal(0, 0.02, (5000, 2))

def timed(job):
    start = time.perf_counter()
    job()
    print(time.perf_counter() - start)
"""
FIRST_FITS = {
    "DSEstimator": "DSEstimator().fit(pair)",
    "KernelLeadLag": "KernelLeadLag().fit(pair)",
    "LepskiCV": "LepskiCV().fit(pair)",
    "NBNSPGammaQMLE": "NBNSPGammaQMLE().fit(pair)",
    "PalmLikelihood": "PalmLikelihood().fit(points)",
    "CumulantHawkes": "CumulantHawkes().fit(pair)",
    "MarkTailIndex": "MarkTailIndex().fit(marked)",
}
REAL_DAY = """
day = read_events(sys.argv[1], stream="exchange", unit="ms").select(["Q", "K", "Z"])
day = MergeTies().fit_transform(TimeOfDay("09:45", "15:45").fit_transform(day))
{0}.fit(day[:2000])
timed(lambda: {0}.fit(day))
"""
HAWKES_FITS = "ParametricHawkes()", "ParametricHawkes(kernel='sum_exponential')"


def seconds(checkout: Path, code: str, *arguments: object) -> float:
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-c", PRELUDE + code, *map(str, arguments)]
        return float(subprocess.check_output(command, cwd=checkout, env=env))


def races(quick: bool, older: Path | None = None, trades: Path | None = None) -> None:
    checkouts = [HERE, older] if older else [HERE]
    print(f"\n{'':46}{'s':>9}{'older, s':>10}{'ratio':>8}")

    def show(name: str, times: list[float]) -> list[float]:
        beside = f"{times[1]:10.2f}{times[0] / times[1]:8.2f}" if older else ""
        print(f"{name:46}{times[0]:9.2f}{beside}", flush=True)
        return times

    rows = [
        show(f"First {name}", [seconds(each, f"timed(lambda: {call})") for each in checkouts])
        for name, call in list(FIRST_FITS.items())[: 1 if quick else None]
    ]
    show("All first fits", [sum(column) for column in zip(*rows, strict=True)])
    for model in HAWKES_FITS if trades else ():
        show(model, [seconds(each, REAL_DAY.format(model), trades.resolve()) for each in checkouts])


def parse_arguments(description: str | None) -> dict:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="about a hundredth of each workload")
    parser.add_argument("--older", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--trades", type=Path, help="a day of trades on the venues Q, K and Z")
    return vars(parser.parse_args())


if __name__ == "__main__":
    races(**parse_arguments(__doc__))
