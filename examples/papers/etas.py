"""Measure the intervals and forecasts of ETAS on simulated catalogues, and on real ones.

The model is that of Ogata (1988), "Statistical models for earthquake occurrences and residual
analysis for point processes". Times are in days.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from replicates import replicate

from skpointproc import ETAS, Events, SpaceTimeETAS, simulate

# The parameters, the main shock, the days that are fitted, and the horizon.
SEQUENCES = {
    "a region, 1000 days": (
        {"mu": 0.5, "K": 0.015, "c": 0.01, "alpha": 1.5, "p": 1.15},
        None,
        1000,
        30,
    ),
    "a day of aftershocks": ({"mu": 0.2, "K": 0.01, "c": 0.02, "alpha": 2.0, "p": 1.1}, 4.5, 1, 7),
    "the same with p = 0.9": ({"mu": 0.2, "K": 0.01, "c": 0.02, "alpha": 2.0, "p": 0.9}, 4.5, 1, 7),
    "the same with p = 1.4": (
        {"mu": 0.2, "K": 0.004, "c": 0.02, "alpha": 2.0, "p": 1.4},
        4.5,
        1,
        7,
    ),
    "a month of aftershocks": (
        {"mu": 1.0, "K": 0.01, "c": 0.02, "alpha": 2.0, "p": 1.1},
        4.5,
        30,
        30,
    ),
}


def until(events: Events, end: float) -> Events:
    is_kept = events.times <= end
    return Events(events.times[is_kept], marks=events.marks[is_kept], window=(0, end))


def fit_sequence(
    rng: np.random.Generator, params: dict, mainshock: float | None, days: float, horizon: float
) -> list[float]:
    """The events; whether each interval covers, or is NaN; whether events were left out."""
    events = simulate.etas(
        **params, duration=days + horizon, max_magnitude=4, mainshock=mainshock, random_state=rng
    )
    past = until(events, days)
    model = ETAS(reference=0, max_magnitude=4).fit(past)
    row, count = (
        model.forecast(past, horizon, n_samples=500, random_state=rng).iloc[0],
        len(events) - len(past),
    )
    table, truth = model.summary().iloc[:6], [*params.values(), 1]
    covers = ~((table["lower"] > truth) | (table["upper"] < truth))
    is_cut = model.threshold_ > past.marks.min() or len(model.incomplete_) > 0
    return [len(past), row["lower"] <= count <= row["upper"], *covers, is_cut]


def from_the_first_day(days: np.ndarray, magnitudes: np.ndarray) -> list[float]:
    """The default forecast of days 1 to 8, its interval, and the count that came."""
    events = Events(days, marks=magnitudes, window=(0, 8))
    day = until(events, 1)
    row = ETAS().fit(day).forecast(day, 7, random_state=0).iloc[0]
    came = np.sum((days > 1) & (magnitudes >= row["threshold"] - 1e-6))
    return [*row[["expected", "lower", "upper"]], came]


def simulated_week(rng: np.random.Generator, mu: float, days_before: float) -> list[float]:
    """As `from_the_first_day`, with any time before the main shock."""
    params = mu, 0.01, 0.01, 2, 1.15
    options = {"threshold": 3, "max_magnitude": 7, "random_state": rng}
    week = simulate.etas(*params, 8, mainshock=7, **options)
    if not days_before:
        return from_the_first_day(week.times, week.marks)
    before, day = simulate.etas(*params, days_before, **options), until(week, 1)
    times, marks = (
        np.append(before.times - days_before, day.times),
        np.append(before.marks, day.marks),
    )
    past = Events(times, marks=marks, window=(-days_before, 1))
    row = ETAS().fit(past).forecast(past, 7, n_samples=500, random_state=rng).iloc[0]
    return [
        *row[["expected", "lower", "upper"]],
        np.sum(week.marks[len(day) :] >= row["threshold"] - 1e-6),
    ]


def forecast_scores(rows: np.ndarray) -> tuple[float, float, float, float]:
    """The median ratio, the error factor, the share in the interval, and its median width."""
    expected, lower, upper, came = np.transpose(rows)
    logs = np.log(expected / came.clip(0.5))
    is_inside = (lower <= came) & (came <= upper)
    widths = upper / lower.clip(1e-9)
    return np.exp(np.median(logs)), np.exp(np.abs(logs).mean()), is_inside.mean(), np.median(widths)


def real_forecasts(folder: Path) -> np.ndarray:
    table = pd.read_csv(folder / "japan_sequences.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        sequences = (
            rows[["days", "magnitude"]].to_numpy().T for _, rows in table.groupby("sequence")
        )
        return np.array([from_the_first_day(*columns) for columns in sequences])


def on_a_rising_background(rng: np.random.Generator, n_rises: int) -> list[float]:
    """Whether a trend is fitted; the branching's error, and if it is covered; that without a trend.

    The background rises from 0.5 to 1.5 a day in equal steps, each of which starts a catalogue.
    """
    K, c, alpha, p, days = 0.02, 0.01, 1.2, 1.2, 3000
    times, marks = [], []
    for k, start in enumerate(np.linspace(0, days, n_rises + 2)[:-1]):
        mu = 1 / n_rises if k else 0.5
        part = simulate.etas(mu, K, c, alpha, p, days - start, random_state=rng)
        times.extend(start + part.times)
        marks.extend(part.marks)
    order = np.argsort(times)
    events = Events(np.take(times, order), marks=np.take(marks, order), window=(0, days))
    truth = K * (c ** (1 - p) - days ** (1 - p)) / (p - 1) * np.exp(alpha * events.marks).mean()
    model, constant = ETAS().fit(events), ETAS(baseline="constant").fit(events)
    error = model.spectral_radius_ - truth
    return [
        model.selected_params_["baseline"] == "trend",
        error,
        abs(error) < 1.96 * model.branching_matrix_se_.item(),
        constant.spectral_radius_ - truth,
    ]


SPACE_TIME = {"mu": 1, "K": 0.02, "c": 0.01, "alpha": 1.2, "p": 1.2, "d": 1, "gamma": 1, "q": 1.8}
REGION = [(0, 300), (0, 300)]


def on_a_fault(n: int, rng: np.random.Generator) -> np.ndarray:
    """Most background events lie along a line."""
    places = rng.uniform(0, 300, (n, 2))
    places[:, 1] = np.where(
        rng.random(n) < 0.7, rng.normal(100 + places[:, 0] / 3, 12), places[:, 1]
    )
    return places


def in_space(rng: np.random.Generator, has_fault: bool, days: float = 1000) -> list[float]:
    """Whether each interval covers; by thirds of the probability, its summed error and count."""
    background = on_a_fault if has_fault else None
    quakes = simulate.space_time_etas(
        **SPACE_TIME, duration=days, region=REGION, background=background, random_state=rng
    )
    model = SpaceTimeETAS(threshold=0, region=REGION).fit(quakes)
    table, truth = model.summary().iloc[:8], list(SPACE_TIME.values())
    chances = model.background_probability(quakes)
    thirds = np.minimum(3 * chances, 2).astype(int)
    misses = np.bincount(thirds, chances - quakes.fields["is_background"], 3)
    return [
        *((table["lower"] < truth) & (table["upper"] > truth)),
        *misses,
        *np.bincount(thirds, minlength=3),
    ]


def held_out_gain(folder: Path, year: int) -> float:
    """The score of a smoothed background less that of a uniform one, from this year to 2019."""
    table = pd.read_csv(folder / "japan_comcat.csv.gz", parse_dates=["time"])
    cut, region = pd.Timestamp(year, 1, 1), [(122, 150), (22, 46)]
    smoothed, uniform = (
        SpaceTimeETAS(region=region, background=name)
        .fit(table[table["time"] < cut])
        .score(table, start=cut)
        for name in ("smoothed", "uniform")
    )
    return smoothed - uniform


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--quick", action="store_true", help="one replicate")
    parser.add_argument(
        "--data", type=Path, help="a folder with the Japanese catalogue and sequences"
    )
    arguments = parser.parse_args()
    heads = "events", "forecast", "mu", "K", "c", "alpha", "p", "b", "cut"
    print(f"{'Coverage':24}" + "".join(f"{head:>9}" for head in heads))
    for name, case in SEQUENCES.items():
        rows = replicate(fit_sequence, 1 if arguments.quick else arguments.replicates, *case)
        shown = "".join(f"{share:9.1%}" for share in rows[:, 1:].mean(axis=0))
        print(f"{name:24}{np.median(rows[:, 0]):9.0f}{shown}", flush=True)
    n = 1 if arguments.quick else arguments.replicates // 4
    print("\nDays 1 to 8: median ratio, error factor, share in the interval, its width")
    cases = {
        f"mu = {mu}, {days} days before": (mu, days)
        for mu, days in ((0.3, 0), (20, 0), (100, 0), (20, 10))
    }
    rows = {name: replicate(simulated_week, n, *case) for name, case in cases.items()}
    if arguments.data:
        rows["Japan"] = real_forecasts(arguments.data)
    for name, values in rows.items():
        print(
            f"{name:24}" + "".join(f"{score:9.2f}" for score in forecast_scores(values)), flush=True
        )
    print("\nA rising background: trends, bias of the branching, coverage, bias without a trend")
    for name, n_rises in (("no rise", 0), ("a step", 1), ("a ramp", 20)):
        means = replicate(on_a_rising_background, 1 if arguments.quick else 2 * n, n_rises)
        print(f"{name:10}" + "".join(f"{value:7.3f}" for value in means.mean(axis=0)), flush=True)
    print(f"\nIn space: coverage of {', '.join(SPACE_TIME)}; error of the probabilities by thirds")
    for has_fault in (False, True):
        means = replicate(in_space, 1 if arguments.quick else 2 * n, has_fault).mean(axis=0)
        shown = "".join(f"{value:7.3f}" for value in (*means[:8], *means[8:11] / means[11:]))
        print(f"{'a fault' if has_fault else 'uniform':10}{shown}", flush=True)
    if arguments.data:
        for year in (2000, 2005, 2010, 2015):
            print(f"Held-out gain per event from {year}: {held_out_gain(arguments.data, year):.3f}")


if __name__ == "__main__":
    main()
