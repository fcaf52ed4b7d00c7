"""Measure what the estimators of marks and durations give with default settings.

Tail indices of laws that are not exactly Pareto, tests on autocorrelated marks, duration models
under a daily pattern, and extremes that are dependent or not.
"""

import argparse
from collections.abc import Callable

import numpy as np
from replicates import replicate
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

# A sampler and the tail index; NaN for a light tail.
LAWS: dict[str, tuple[Callable, float]] = {
    "Pareto 3": (lambda rng, n: 1 + rng.pareto(3, n), 1 / 3),
    "Lomax 2": (lambda rng, n: rng.pareto(2, n), 1 / 2),
    "Lomax 4": (lambda rng, n: rng.pareto(4, n), 1 / 4),
    "Frechet 3": (lambda rng, n: rng.exponential(size=n) ** (-1 / 3), 1 / 3),
    "Burr 2, 2": (lambda rng, n: rng.pareto(2, n) ** 0.5, 1 / 4),
    "Burr 0.75, 2": (lambda rng, n: rng.pareto(2, n) ** (4 / 3), 2 / 3),
    "Student 2": (lambda rng, n: rng.standard_t(2, n), 1 / 2),
    "Student 3": (lambda rng, n: rng.standard_t(3, n), 1 / 3),
    "Student 4": (lambda rng, n: rng.standard_t(4, n), 1 / 4),
    "normal": (lambda rng, n: rng.normal(size=n), np.nan),
    "exponential": (lambda rng, n: rng.exponential(size=n), np.nan),
    "logistic": (lambda rng, n: rng.logistic(size=n), np.nan),
}


def fit_tail(rng: np.random.Generator, law: str, n: int) -> list[float]:
    draw, truth = LAWS[law]
    events = Events(rng.exponential(size=n).cumsum(), marks=draw(rng, n))
    table = MarkTailIndex().fit(events).summary()
    covers = (table["lower"] <= truth) & (truth <= table["upper"])
    index = table.loc["tail_index"]
    width = index["upper"] - index["lower"]
    return [index["lower"] > 0, covers["tail_index"], covers.iloc[4:].mean(), width]


def study_tails(replicates: int, sizes: list[int]) -> None:
    print(f"{'Tail':24}{'has index':>11}{'covers':>11}{'by lag':>11}{'width':>11}")
    for n in sizes:
        for law in LAWS:
            rows = replicate(fit_tail, replicates, law, n)
            shares = "".join(f"{share:11.1%}" for share in rows[:, :3].mean(axis=0))
            width = np.median(rows[rows[:, 0] > 0, 3]) if rows[:, 0].any() else np.nan
            print(f"{law:14}{n:10,}{shares}{width:11.2f}", flush=True)


def permute_marks(rng: np.random.Generator, memory: float, effect: float, null: str) -> list[bool]:
    """Clustered times. The marks' level and log size are autoregressions, plus any ``effect``."""
    times = np.repeat(rng.uniform(0, 3000, 700), rng.geometric(0.25, 700))
    times = np.sort(times + rng.exponential(1, times.size))
    level, size = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(2, times.size)))
    is_near = np.diff(times, prepend=-np.inf) < 0.5
    events = Events(times, marks=level * np.exp(0.3 * size) + effect * is_near)
    options = {"lags": [-2, -0.5, 0.5, 2], "n_permutations": 39, "null": null, "random_state": rng}
    pvalues = MarkMoments(**options).fit(events).pvalue_
    return [pvalues[name] <= 0.05 for name in ("mean", "variance")]


def study_tests(replicates: int) -> None:
    print(f"\n{'Rejections of the mean and variance':38}{'auto':>16}{'shuffle':>16}")
    for memory, effect in ((0, 0), (0.3, 0), (0.7, 0), (0.95, 0), (0, 0.12)):
        shares = [
            replicate(permute_marks, replicates, memory, effect, null)
            for null in ("auto", "shuffle")
        ]
        text = "".join(f"{share:8.1%}" for share in np.hstack(shares).mean(axis=0))
        print(f"{f'autocorrelation {memory}, effect {effect}':38}{text}", flush=True)


SESSION, N_DAYS = 23_400, 5
SHARES = np.linspace(0, 1, 1001)
ACTIVITY = 0.3 + 2.1 * (2 * SHARES - 1) ** 2


def on_days(events: Events, n_days: int) -> Events:
    """Steady events, cut into sessions that are eight times as busy at their ends as at noon."""
    days, rest = np.divmod(events.times / SESSION, 1)
    shares = np.interp(rest, np.append(0, np.cumsum(ACTIVITY[1:]) / ACTIVITY[1:].sum()), SHARES)
    marks = None if events.marks is None else events.marks * (1 + 2 * (2 * shares - 1) ** 2)
    opens = 86_400 * np.arange(n_days)[:, None] + 34_200
    times = 86_400 * days + 34_200 + SESSION * shares
    return Events(times, marks=marks, window=opens + np.array([0, SESSION]), unit="s")


def fit_series(rng: np.random.Generator, n_days: int, has_effect: bool, has_pattern: bool) -> list:
    """For each model, whether it finds a pattern, and whether alpha and beta come out right."""
    alpha, beta = (0.1, 0.8) if has_effect else (0, 0)
    duration = n_days * SESSION
    times = simulate.acd(
        duration / 15_000 * (1 - alpha - beta), alpha, beta, duration, random_state=rng
    )
    events = simulate.uhf_garch(
        times, 1 - alpha - beta, alpha, beta, 0, return_exponent=0, random_state=rng
    )
    events = (
        on_days(events, n_days)
        if has_pattern
        else Events(events.times, marks=events.marks, unit="s")
    )
    row = []
    for model in (ACD().fit(events), UHFGARCH().fit(events)):
        lower, upper = model.summary().loc[["alpha", "beta"], ["lower", "upper"]].to_numpy().T
        covers = np.mean((lower <= [alpha, beta]) & ([alpha, beta] <= upper))
        row += [
            model.selected_params_["seasonal"] is not None,
            covers if has_effect else lower[0] > 0,
        ]
    return row


def study_series(replicates: int) -> None:
    print("\nACD, then UHFGARCH: finds a pattern; covers alpha and beta, or finds a false alpha")
    for n_days, has_pattern in ((N_DAYS, True), (1, True), (1, False)):
        for has_effect in (False, True):
            shares = replicate(fit_series, replicates, n_days, has_effect, has_pattern).mean(axis=0)
            name = f"{n_days} {'U-shaped' if has_pattern else 'steady'}, effect {has_effect}"
            print(f"{name:28}" + "".join(f"{share:8.1%}" for share in shares), flush=True)


def fit_extremes(rng: np.random.Generator, law: str, value: float, n: int) -> list[bool]:
    if law == "normal":
        rows, truth = rng.multivariate_normal([0, 0], [[1, value], [value, 1]], n), 2
    else:
        rows, truth = simulate.max_stable(law, n, q=value, random_state=rng), 2 ** (1 / value)
    found = ExtremalIncrements().fit(rows).summary().loc["extremal_coefficient"]
    return [np.isnan(found["estimate"]), found["lower"] <= truth <= found["upper"]]


def study_extremes(replicates: int) -> None:
    print("\nExtremes of 5,000 and of 20,000 rows: no answer, covers")
    laws = [("normal", rho) for rho in (0, 0.3, 0.6, 0.9)] + [("logistic", q) for q in (1.1, 2, 5)]
    for law, value in laws:
        rows = [replicate(fit_extremes, replicates, law, value, n) for n in (5000, 20_000)]
        print(
            f"{law:9}{value:<5}"
            + "".join(f"{share:8.1%}" for share in np.hstack(rows).mean(axis=0))
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--quick", action="store_true", help="one replicate of small samples")
    arguments = parser.parse_args()
    replicates = 1 if arguments.quick else arguments.replicates
    study_tails(replicates, [20_000] if arguments.quick else [20_000, 1_000_000])
    study_tests(replicates)
    study_series(replicates)
    study_extremes(replicates)


if __name__ == "__main__":
    main()
