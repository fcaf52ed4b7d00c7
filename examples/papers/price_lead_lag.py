"""Measure the verdicts and intervals of PriceLeadLag, and those of pool_lags.

The model is that of Hoffmann, Rosenbaum and Yoshida (2013), "Estimation of the lead-lag parameter
from non-synchronous data". Unless a row says otherwise, both prices tick 20,000 times, once per
unit of time, and their correlation is 0.7.
"""

import argparse

import numpy as np
import pandas as pd
from replicates import replicate

from skpointproc import Events, PriceLeadLag, simulate
from skpointproc.metrics import pool_lags

CASES = {
    "plain": {},
    "bounce": {"noise": 1e-4},
    "rates 10 to 1": {"rates": (3, 0.3)},
    "rates 1 to 10, bounce": {"rates": (0.3, 3), "noise": 1e-4},
    "1,000 ticks": {"duration": 1000},
    "correlation -0.2": {"correlation": -0.2},
    "clock of 0.5, rates 10 to 1": {"rates": (10, 1), "tick": 0.5},
    "prices on a grid": {"price_step": 0.02},
    "trades follow by 0.2": {"follows": 0.2},
    "volatility in bursts": {"bursts": True},
}


def ticks_of(
    rng: np.random.Generator,
    lag: float,
    correlation: float = 0.7,
    rates: tuple = (1, 1),
    duration: float = 20_000,
    noise: float = 0,
    tick: float = 0,
    price_step: float = 0,
    follows: float = 0,
    bursts: bool = False,
) -> Events:
    if not follows and not bursts:
        options = {"lag": lag, "correlation": correlation, "noise": noise, "random_state": rng}
        events = simulate.prices(rates, duration, **options)
        times = np.floor(events.times / tick) * tick if tick else events.times
        marks = np.round(events.marks / price_step) * price_step if price_step else events.marks
        return Events(times, events.streams, marks, window=(0, duration))
    first, second = rng.uniform(0, duration, (2, int(duration)))
    second = np.where(rng.random(first.size) < 0.8, first + follows, second) if follows else second
    times = np.append(first, second - lag)
    order = times.argsort()
    variances = np.diff(times[order], prepend=times.min())
    if bursts:
        variances *= rng.lognormal(0, 1.5, 1000)[(times[order] // 100).astype(int)]
    paths = np.cumsum(np.sqrt(variances) * rng.normal(size=(2, times.size)), axis=1)
    common, own = paths[:, order.argsort()]
    is_second = np.arange(times.size) >= first.size
    logs = np.where(is_second, correlation * common + np.sqrt(1 - correlation**2) * own, common)
    return Events(np.append(first, second), is_second.astype(int), np.exp(1e-4 * logs))


def three_fits(rng: np.random.Generator, options: dict) -> list[float]:
    """At a lag of 0.4: error, cover, length and leader. Then the leaders where there is none."""
    model = PriceLeadLag().fit(ticks_of(rng, 0.4, **options))
    low, high = model.confidence_interval()
    nulls = ticks_of(rng, 0, **options), ticks_of(rng, 0.4, **options | {"correlation": 0})
    wrong = [PriceLeadLag().fit(events).leader_ is not None for events in nulls]
    return [abs(model.lag_ - 0.4), high - low, low < 0.4 < high, model.leader_ == 0, *wrong]


def pooled_covers(rng: np.random.Generator, n_days: int, spread: float) -> bool:
    errors = rng.lognormal(0, 0.5, n_days)
    lags = rng.normal(0, np.hypot(errors, spread))
    row = pool_lags(pd.DataFrame({"lag": lags, "lag_std_error": errors})).iloc[0]
    return row["lag_lower"] < 0 < row["lag_upper"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--quick", action="store_true", help="one replicate")
    arguments = parser.parse_args()
    n = 1 if arguments.quick else arguments.replicates
    heads = "error", "length", "covers", "leader", "no lag", "no link"
    print(" " * 28 + "".join(f"{head:>9}" for head in heads))
    for name, options in CASES.items():
        rows = replicate(three_fits, n, options)
        figures = *np.median(rows[:, :2], axis=0), *rows[:, 2:].mean(axis=0)
        print(f"{name:28}" + "".join(f"{figure:9.3f}" for figure in figures), flush=True)
    for n_days in (3, 5, 20):
        shares = [replicate(pooled_covers, n, n_days, spread).mean() for spread in (0, 1, 5)]
        print(f"Pooled over {n_days} days, with spreads of 0, 1 and 5 errors:", np.round(shares, 3))


if __name__ == "__main__":
    main()
