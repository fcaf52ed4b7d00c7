"""Time ParametricHawkes beside tick and intensify on sparse networks and under a periodic baseline,
and ETAS on long catalogues, all from raw arrays.

In a network each stream excites itself by 0.2, and has three parents with a branching from 0.05 to
0.2. The error is the relative Frobenius norm of that of the branching matrix.
"""

import argparse
import warnings
from functools import partial
from types import ModuleType

import numpy as np
from race import Entry, measured, peer, race

from skpointproc import ETAS, Events, ParametricHawkes, simulate

DECAY = 2.0


def network(d: int, size: int) -> tuple[np.ndarray, list[np.ndarray], float]:
    rng, branching = np.random.default_rng(0), 0.2 * np.eye(d)
    for target in range(d):
        parents = rng.choice(np.delete(np.arange(d), target), 3, replace=False)
        branching[target, parents] = rng.uniform(0.05, 0.2, 3)
    duration = size / np.linalg.solve(np.eye(d) - branching, np.full(d, 0.5)).sum()
    events = simulate.hawkes([0.5] * d, branching, DECAY, duration, random_state=rng)
    return branching, [np.array(events.select(k).times) for k in range(d)], duration


def quality(truth: np.ndarray, found: np.ndarray) -> str:
    error = np.linalg.norm(found - truth) / np.linalg.norm(truth)
    f1 = 2 * np.count_nonzero(truth * found) / (np.count_nonzero(truth) + np.count_nonzero(found))
    radii = (np.abs(np.linalg.eigvals(matrix)).max() for matrix in (found, truth))
    return f"error {error:.3f}, F1 {f1:.2f}, radius {next(radii):.2f} for {next(radii):.2f}"


def ours(streams: list[np.ndarray], duration: float, **options: object) -> np.ndarray:
    events = Events.from_streams(streams, window=(0, duration))
    return ParametricHawkes(**options).fit(events).branching_matrix_


def by_tick(tick: ModuleType, streams: list, duration: float, **options: object) -> np.ndarray:
    model = tick.HawkesSumExpKern([DECAY], **options)
    model.fit(streams, duration)
    return model.adjacency[:, :, 0]


def by_intensify(intensify: ModuleType, streams: list[np.ndarray], duration: float) -> np.ndarray:
    d = len(streams)
    kernels = [[intensify.ExponentialKernel(0.5 / d, DECAY) for _ in streams] for _ in streams]
    model = intensify.MultivariateHawkes(n_dims=d, mu=np.full(d, 0.5), kernel=kernels)
    model.fit(streams, T=duration, fit_decay=False)
    return np.array([[kernel.alpha for kernel in row] for row in model.kernel_matrix])


def races(quick: bool) -> None:
    scale, repeats = (0.02, 0) if quick else (1, 2)
    warnings.simplefilter("ignore")
    tick, intensify = peer("tick.hawkes", "tick"), peer("intensify", "intensify")
    workloads = [(10, 1e6), (40, 1e6), (100, 1e6), (40, 1e5), (100, 1e5)]
    for d, size in workloads[: 5 if repeats else 1]:
        truth, *data = network(d, int(size * scale))
        jobs = {"tick, least squares": partial(by_tick, tick, *data)} if tick else {}
        if intensify and size == 1e6:
            jobs["intensify"] = partial(by_intensify, intensify, *data)
        jobs["ParametricHawkes(decay=2)"] = partial(ours, *data, decay=DECAY)
        if size < 1e6:
            jobs["ParametricHawkes()"] = partial(ours, *data)
        entries = {name: Entry(job, partial(quality, truth)) for name, job in jobs.items()}
        race(f"{d} streams, {size * scale:.0e} events", entries, repeats)

    truth, duration = np.array([[0.3, 0], [0.2, 0.3]]), 50_000 * scale
    events = simulate.hawkes(
        lambda t: 0.5 + 0.4 * np.cos(t * np.pi / 500), truth, DECAY, duration, random_state=0
    )
    data = [np.array(events.select(k).times) for k in (0, 1)], duration
    jobs = {}
    if tick:
        jobs["tick, 20 levels"] = partial(by_tick, tick, *data, n_baselines=20, period_length=1000)
    jobs["baseline='periodic'"] = partial(
        ours, *data, decay=DECAY, baseline="periodic", period=1000
    )
    entries = {name: Entry(job, partial(quality, truth)) for name, job in jobs.items()}
    race(f"Periodic baseline, {len(events)} events", entries, repeats)

    print(f"\n{'ETAS, events':14}{'s':>8}{'peak MB':>9}{'alpha':>8}{'p':>8}")
    ETAS().fit(simulate.etas(1, 0.015, 0.01, 1.4, 1.15, 300, random_state=0))  # to compile
    for duration in (2150, 21_500, 215_000) if repeats else (1000,):
        events = simulate.etas(1, 0.015, 0.01, 1.4, 1.15, duration, random_state=0)
        model, seconds, megabytes = measured(partial(ETAS().fit, np.asarray(events)))
        shown = "".join(f"{model.params_[name]:8.3f}" for name in ("alpha", "p"))
        print(f"{len(events):<14}{seconds:8.2f}{megabytes:9.0f}{shown}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small workloads")
    races(parser.parse_args().quick)
