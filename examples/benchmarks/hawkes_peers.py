"""Time the Hawkes estimators and simulator beside tick and hawkes-rs, in one run on one thread.

Workload: a million events in two streams with exponential kernels. Each library starts from its own
container. Twenty streams with ten million events are fitted too, each time in a new process, for
the peak memory. Install the peers with the ``bench`` extra.
"""

import argparse
import importlib
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from correlogram import best_times
from threadpoolctl import threadpool_limits

from skpointproc import CumulantHawkes, Events, ParametricHawkes, simulate

BASELINE, BRANCHING, DECAY = np.array([0.5, 0.5]), np.array([[0.3, 0.2], [0.1, 0.4]]), 2.0
LAGS = np.linspace(0.0005, 3.9995, 4000)
TRUTH = BRANCHING[:, :, None] * DECAY * np.exp(-DECAY * LAGS)


def peer(module: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        print(f"{name} is missing, so its ratios are not shown. Install the 'bench' extra.")
        return None


def race(title: str, ours: dict, theirs: dict, repeats: int) -> None:
    """Each job comes with a function that words the quality of its result."""
    results: dict[str, Any] = {}

    def keeping(name: str, job: Callable) -> Callable:
        return lambda: results.update({name: job()})

    entries = theirs | ours
    times = best_times({name: keeping(name, job) for name, (job, _) in entries.items()}, repeats)
    reference = min((times[name] for name in theirs), default=np.nan)
    print(f"\n{title:44}{'s':>8}{'speed-up':>10}")
    for name, (_, quality) in entries.items():
        print(
            f"{name:44}{times[name]:8.3f}{reference / times[name]:10.1f}  {quality(results[name])}"
        )


def curve_error(values: Any) -> str:
    return f"relative L2 error {np.linalg.norm(values - TRUTH) / np.linalg.norm(TRUTH):.2%}"


def race_kernels(events: Events, streams: list, repeats: int) -> None:
    def entry(**options: Any) -> tuple:
        model = CumulantHawkes(support=4, n_bins=50, **options)
        return lambda: model.fit(events), lambda fit: curve_error(fit.kernel_values(LAGS))

    ours = {
        "CumulantHawkes, 50 equal bins": entry(),
        "the same, min_width=0.02, alpha=100": entry(min_width=0.02, alpha=100),
    }
    theirs = {}
    if tick := peer("tick.hawkes", "tick"):

        def fit() -> Any:
            law = tick.HawkesConditionalLaw(delta_lag=0.1, max_lag=4, max_support=4, n_quad=50)
            law.fit(streams)
            return [[np.interp(LAGS, *kernel) for kernel in row] for row in law.kernels]

        theirs["tick HawkesConditionalLaw"] = fit, lambda curves: curve_error(np.array(curves))
    race("Kernels of any shape", ours, theirs, repeats)


def race_likelihoods(events: Events, streams: list, rust: Any, repeats: int) -> None:
    model, duration = ParametricHawkes(decay="shared"), float(events.windows[0, 1])
    word = "log-likelihood {:.6f}".format
    ours = {"ParametricHawkes": (lambda: model.fit(events), lambda fit: word(fit.log_likelihood_))}
    theirs = {}
    if rust:
        theirs["hawkes-rs"] = (
            lambda: rust.fit(streams, horizon=duration),
            lambda fit: word(-fit.negative_log_likelihood),
        )
    race("One shared decay", ours, theirs, repeats)


def race_simulators(duration: float, rust: Any, repeats: int) -> None:
    word = "{:,} events".format
    ours = {
        "simulate.hawkes": (
            lambda: simulate.hawkes(BASELINE, BRANCHING, DECAY, duration, random_state=0),
            lambda events: word(len(events)),
        )
    }
    theirs = {}
    if rust:
        model = rust.Parameters(baseline=BASELINE, excitation=BRANCHING, decay=DECAY)
        theirs["hawkes-rs"] = (
            lambda: rust.simulate(model, horizon=duration, seed=0),
            lambda streams: word(sum(map(len, streams))),
        )
    race("Simulation", ours, theirs, repeats)


def fit_twenty_streams(model: Any, n_events: float) -> str:
    branching = 0.3 * np.eye(20) + 0.2 * np.roll(np.eye(20), 1, axis=0)
    events = simulate.hawkes([0.5] * 20, branching, DECAY, n_events / 20, random_state=0)
    start = time.perf_counter()
    with threadpool_limits(1):
        error = np.abs(model.fit(events).branching_matrix_ - branching).max()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    seconds = time.perf_counter() - start
    return f"{model!r:44}{seconds:8.1f}{peak / 1e9:10.2f}  largest error {error:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the races alone")
    quick = parser.parse_args().quick
    duration, repeats = (5e3, 0) if quick else (5e5, 5)
    if not quick:
        print(f"{'Twenty streams, with simulating them':44}{'fit, s':>8}{'peak GB':>10}")
        models = [CumulantHawkes(), CumulantHawkes(support=4, grid="log")]
        for model in [*models, ParametricHawkes(decay="shared"), ParametricHawkes()]:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(pool.apply(fit_twenty_streams, (model, 1e7)), flush=True)

    events = simulate.hawkes(BASELINE, BRANCHING, DECAY, duration, random_state=0)
    streams = [np.array(events.select(name).times) for name in events.stream_names]
    rust = peer("hawkes.multivariate", "hawkes-rs")
    with threadpool_limits(1):
        race_kernels(events, streams, 3 * repeats)
        race_likelihoods(events, streams, rust, min(repeats, 2))
        for factor in (1, 10):
            race_simulators(factor * duration, rust, repeats)


if __name__ == "__main__":
    main()
