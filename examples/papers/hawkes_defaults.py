"""Measure what the Hawkes estimators choose with default settings, on rates that vary and not.

Each scenario is drawn with two streams of which the first excites the second, and with two
independent streams. With --trades, a folder of IBM's daily trades, it also pairs different days.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from replicates import replicate
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skpointproc import CumulantHawkes, Events, ParametricHawkes, read_events, simulate
from skpointproc.preprocessing import MergeTies, SelectStreams, TimeOfDay

ESTIMATORS = ParametricHawkes, CumulantHawkes
COUPLED, INDEPENDENT = np.array([[0.4, 0], [0.2, 0.3]]), np.array([[0.4, 0], [0, 0]])
RATE, DECAY, SESSION, DAY = 0.15, 1, 23_400, 86_400


def u_shape(share: np.ndarray) -> np.ndarray:
    return 0.3 + 2.1 * (2 * share - 1) ** 2


def sessions(rng: np.random.Generator, branching: np.ndarray, courses: list[Callable]) -> Events:
    """One session a day for each course, a function of the share of the session that is over."""
    length = SESSION / len(courses)
    days = [
        simulate.hawkes(
            lambda t, course=course: RATE * course(np.clip(t / length, 0, 1)),
            branching,
            DECAY,
            length,
            random_state=rng,
        )
        for course in courses
    ]
    opens = DAY * np.arange(len(days))
    times = np.concatenate([start + day.times for start, day in zip(opens, days, strict=True)])
    streams = np.concatenate([day.streams for day in days])
    return Events(times, streams, window=np.column_stack((opens, opens + length)), unit="s")


def levels(rng: np.random.Generator, n_days: int, course: Callable = np.ones_like) -> list:
    return [lambda s, a=a: a * course(s) for a in rng.lognormal(0, 0.4, n_days)]


def random_course(rng: np.random.Generator, n_values: int, memory: float) -> list[Callable]:
    """The log rate is an autoregression with a deviation of 0.4, and linear between its values."""
    values = [rng.normal(0, 0.4)]
    for noise in rng.normal(0, 0.4 * np.sqrt(1 - memory**2), n_values - 1):
        values.append(memory * values[-1] + noise)
    return [lambda share: np.exp(np.interp(share, np.linspace(0, 1, n_values), values))]


def wave(cycles: float) -> list[Callable]:
    return [lambda share: 1 + 0.7 * np.cos(2 * np.pi * cycles * share)]


SCENARIOS: dict[str, Callable] = {
    "steady": lambda rng: [np.ones_like],
    "steady, 50 windows": lambda rng: [np.ones_like] * 50,
    "U-shaped day": lambda rng: [u_shape],
    "5 U-shaped days": lambda rng: [u_shape] * 5,
    "levels of 5 days": lambda rng: levels(rng, 5),
    "levels of 200 days": lambda rng: levels(rng, 200),
    "5 U-shaped days with levels": lambda rng: levels(rng, 5, u_shape),
    "smooth random drift": lambda rng: random_course(rng, 20, 0),
    "rough random drift": lambda rng: random_course(rng, 1000, 0.98),
    "rhythm of 10 cycles": lambda rng: wave(10.3),
    "rhythm of 200 cycles": lambda rng: wave(201.7),
    "rhythm of 9,000 cycles": lambda rng: wave(9000.3),
}


def measure(rng: np.random.Generator, scenario: Callable, estimator: type) -> list[float]:
    model = estimator().fit(sessions(rng, COUPLED, scenario(rng)))
    errors = model.branching_matrix_ - COUPLED
    covers = np.mean(np.abs(errors) <= 1.96 * model.branching_matrix_se_)
    edges = estimator().fit(sessions(rng, INDEPENDENT, scenario(rng))).to_frame()
    has_edge = (edges.query("source != target")["pvalue"] < 0.025).any()
    is_constant = model.selected_params_["baseline"] == "constant"
    return [*errors.ravel(), np.mean(errors**2), covers, has_edge, is_constant]


def study_rates(replicates: int, names: list[str]) -> None:
    heads = "worst bias", "RMSE", "covers", "false edge", "constant"
    print(" " * 46 + "".join(f"{head:>11}" for head in heads))
    for name in names:
        for estimator in ESTIMATORS:
            row = replicate(measure, replicates, SCENARIOS[name], estimator).mean(axis=0)
            text = f"{max(row[:4], key=abs):11.3f}{row[4] ** 0.5:11.3f}"
            text += "".join(f"{share:11.1%}" for share in row[5:])
            print(f"{name:28}{estimator.__name__:18}{text}", flush=True)


def fit_slow(rng: np.random.Generator, delays: int) -> list[float]:
    events = simulate.hawkes(0.08, 0.6, delays / SESSION, SESSION, random_state=rng)
    fits = [estimator().fit(events) for estimator in ESTIMATORS]
    is_constant = fits[0].selected_params_["baseline"] == "constant"
    return [is_constant, *(fit.branching_matrix_.item() for fit in fits)]


def study_slow_kernels(replicates: int) -> None:
    print("\nA branching of 0.6. Mean delays observed, share of constant baselines, both means:")
    for delays in (1000, 250, 100, 50, 25):
        print(f"{delays:6}", replicate(fit_slow, replicates, delays).mean(axis=0).round(2))


def best_time(call: Callable) -> float:
    times = []
    for _ in range(3):
        begin = time.perf_counter()
        call()
        times.append(time.perf_counter() - begin)
    return min(times)


def study_cost(durations: list[float]) -> None:
    print("\nSteady events, seconds with defaults, and over the time with the choices stated:")
    for duration in durations:
        events = simulate.hawkes([1, 0.5], COUPLED, 2, duration, random_state=0)
        for estimator in ESTIMATORS:
            model = estimator().fit(events)
            stated = clone(model).set_params(**model.selected_params_)
            seconds = best_time(partial(model.fit, events))
            text = f"{seconds:8.3f}{seconds / best_time(partial(stated.fit, events)):8.2f}"
            if estimator is CumulantHawkes:
                but_support = best_time(partial(stated.set_params(support=None).fit, events))
                text += f"; {seconds / but_support:.2f} with the support left open"
            print(f"{len(events):10,}{estimator.__name__:>18}{text}", flush=True)


def study_trades(folder: Path) -> None:
    prepare = make_pipeline(SelectStreams(["Q", "K"]), TimeOfDay("09:45", "15:45"), MergeTies())
    days = [
        prepare.fit_transform(read_events(path, stream="exchange", unit="ms")).to_streams()
        for path in sorted(folder.glob("ibm_*"))
    ]
    print("\nIBM: Q to K on the same day, and the largest cross branching between two days")
    for estimator in ESTIMATORS:
        real, placebos = [], []
        for i, j in np.ndindex(len(days), len(days)):
            streams = {"Q": days[i]["Q"], "K": days[j]["K"]}
            events = Events.from_streams(streams, unit="ms", window=(35_100_000, 56_700_000))
            edges = estimator().fit(events).to_frame().query("source != target")
            (real if i == j else placebos).append(edges[["branching", "pvalue"]].to_numpy())
        real, placebos = np.array(real)[:, int(edges["source"].iloc[0] != "Q")], np.vstack(placebos)
        print(
            f"{estimator.__name__:18}{real[:, 0].round(2)}, p below {real[:, 1].max():.1g}; "
            f"{np.abs(placebos[:, 0]).max():.3f}, least p {placebos[:, 1].min():.1g}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--trades", type=Path)
    parser.add_argument("--quick", action="store_true", help="one replicate of two scenarios")
    arguments = parser.parse_args()
    replicates = 1 if arguments.quick else arguments.replicates
    study_rates(replicates, list(SCENARIOS)[:: 6 if arguments.quick else 1])
    study_slow_kernels(replicates)
    study_cost([1e3] if arguments.quick else [3e3, 3e4, 3e5])
    if arguments.trades:
        study_trades(arguments.trades)


if __name__ == "__main__":
    main()
