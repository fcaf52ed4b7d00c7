"""Coverage and size for weighted curves, rotations, Ljung-Box tests, risk and joint extremes."""

import argparse

import numpy as np
from replicates import show
from scipy import stats
from scipy.signal import lfilter

from skpointproc import (
    ACD,
    UHFGARCH,
    Events,
    ExtremalIncrements,
    MarkMoments,
    MarkTailIndex,
    simulate,
)

LAGS = [(-2, -1), (-1, 0), (0, 1), (1, 2)]
VARIOGRAM = np.abs(np.subtract.outer([0, 0.5, 3], [0, 0.5, 3]))


def times_of(rng: np.random.Generator, is_clustered: bool, length: int = 10_000) -> np.ndarray:
    branching = 0.8 * is_clustered
    return simulate.hawkes([1 - branching], [[branching]], 2, length, random_state=rng).times


def weighted(rng: np.random.Generator, variance: str) -> list[float]:
    """Weights of 1 or 9, with marks that are larger and heavier-tailed where the weight is 9."""
    times = times_of(rng, True, 20_000)
    is_heavy = rng.random(times.size) < 0.25
    weights, options = 1 + 8.0 * is_heavy, {"lags": LAGS, "variance": variance}
    moments = MarkMoments(**options).fit(times, rng.normal(is_heavy), weights).summary()
    pareto = np.exp(rng.exponential(0.3 + 0.2 * is_heavy))
    tail = MarkTailIndex(threshold=1, **options).fit(times, pareto, weights).summary()
    truths = ((moments, "mean", 0.75), (moments, "variance", 1.1875), (tail, "tail_index", 0.45))
    rows = [(table[table.index.str.startswith(f"{name}[")], truth) for table, name, truth in truths]
    return [((own["lower"] < truth) & (truth < own["upper"])).mean() for own, truth in rows]


def rotated(rng: np.random.Generator, case: str) -> list[bool]:
    if case == "shot noise":
        events, lags = simulate.shot_noise(3e5, random_state=rng), [(-200, -50), (-50, 0), (0, 50)]
    else:
        times, lags = times_of(rng, "clustered" in case), LAGS
        places = (10 * times).astype(int) if "in time" in case else np.arange(times.size)
        kept = 0.98 if "in time" in case else 0.8
        series = lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=places[-1] + 1))
        events = Events(times, marks=series[places])
    options = {"lags": lags, "n_permutations": 39, "random_state": rng}
    fits = [MarkMoments(null=null, **options).fit(events) for null in ("shuffle", "rotation")]
    return [fit.pvalue_[name] <= 0.05 for fit in fits for name in ("mean", "variance")]


def ljung_box(rng: np.random.Generator) -> np.ndarray:
    times = simulate.acd(0.1, 0.15, 0.75, 5000, shape=0.9, random_state=rng)
    trades = simulate.uhf_garch(
        times, 0.2, 0.1, 0.7, 0.1, variance_exponent=0.5, ar=0.4, random_state=rng
    )
    tables = [model.fit(trades).goodness_of_fit(trades) for model in (ACD(), UHFGARCH())]
    return np.concatenate([table["pvalue"] < 0.05 for table in tables])


def risk_covered(rng: np.random.Generator) -> np.ndarray:
    marks = np.exp(rng.exponential(0.3, 20_000))
    table = MarkTailIndex().fit(np.arange(marks.size), marks).risk_summary(0.99)
    truth = 100**0.3 / np.array([1, 0.7])
    return (table["lower"] < truth) & (truth < table["upper"])


def risky(rng: np.random.Generator, case: str, size: int) -> tuple[Events, float]:
    """Events, and the gap below which one comes just after another."""
    if case == "shot noise":
        return simulate.shot_noise(30.0 * size, random_state=rng), 5
    gaps = rng.exponential(size=size)
    return Events(
        gaps.cumsum(), marks=np.exp(rng.exponential(np.where(gaps < 0.3, 0.5, 0.25)))
    ), 0.3


def exceeded(rng: np.random.Generator, case: str, size: int) -> list[float]:
    (train, _), (test, near) = risky(rng, case, size), risky(rng, case, size)
    model, gaps = MarkTailIndex().fit(train), np.diff(test.times, prepend=0)
    limits = model.value_at_risk(0.99), model.value_at_risk(0.99, test)
    return [
        (test.marks > own)[rows].mean()
        for own in limits
        for rows in (gaps < near, gaps > 10 * near)
    ]


def increments(rng: np.random.Generator, model: str, parameter: dict) -> list[float]:
    rows = simulate.max_stable(model, 20_000, **parameter, random_state=rng)
    truth = (
        2 ** (1 / parameter["q"])
        if model == "logistic"
        else 2 * stats.norm.cdf(VARIOGRAM[[0, 0, 1], [1, 2, 2]] ** 0.5 / 2)
    )
    table = (
        ExtremalIncrements(model=model, quantile=0.9)
        .fit(rows)
        .summary()
        .filter(like="extremal", axis=0)
    )
    errors = table["estimate"] - truth
    return [
        errors.mean(),
        (errors.abs() < 0.03).mean(),
        ((table["lower"] <= truth) & (truth <= table["upper"])).mean(),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--quick", action="store_true", help="one replicate")
    options = parser.parse_args()
    n = 1 if options.quick else options.replicates

    print("Weighted curves: coverage of the mean, the variance and the tail index")
    for variance in ("subsampling", "model"):
        show(variance, weighted, 4 * n - 3 * options.quick, variance)
    print("\nRejections of the mean and the variance at 5%, by shuffles and then by rotations")
    for case in (
        "Poisson, by event",
        "Poisson, in time",
        "clustered, by event",
        "clustered, in time",
    ):
        show(case, rotated, n, case)
    show("shot noise", rotated, -(-n // 5), "shot noise")
    print("\nLjung-Box rejections at 5%: ACD's residuals and squares, then UHFGARCH's")
    show("the true models", ljung_box, 2 * n - 1)
    print("\nCoverage of the 99% value at risk and expected shortfall")
    show("Pareto marks", risk_covered, n)
    print("\nExceedances of the 99% value at risk, near and far: overall, and then per event")
    for case in ("shot noise", "heavier tail"):
        show(case, exceeded, -(-n // 30), case, 200_000)
    print("\nExtremal coefficients: bias, share within 0.03, coverage")
    for q in (1, 1.2, 1.5, 3):
        show(f"logistic, q = {q}", increments, n, "logistic", {"q": q})
    show("Brown-Resnick", increments, n, "brown_resnick", {"variogram": VARIOGRAM})


if __name__ == "__main__":
    main()
