"""The study of section 6.3 of Malinowski (2012), "Financial Models of Interaction Based on Marked
Point Processes and Gaussian Fields": the conditional tail index of 3 million Fréchet marks, against
its Monte Carlo truth. Also the size of the permutation test, and the fits of (3.6) and Table 3.3.

Saves marks_figure_6_1.png in the current folder.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from replicates import replicate
from scipy import stats

from skpointproc import ACD, UHFGARCH, MarkMoments, MarkTailIndex, simulate
from skpointproc.plotting import MarkCurveDisplay

LAGS, QUANTILES = np.arange(-30, 31), (0.95, 0.99, 0.998, 0.9995)
KERNELS = {"rectangular": 1, "gaussian": 4}
LEVELS = np.array([0.75, 0.9, 0.95])
# The field at the event and before it, and the weights that make the marks' driver of it.
PLACES, RISES = -np.arange(101) / 30, np.arange(100, 0, -1) / 1000
TAPS = np.append(1 + RISES.sum(), -RISES)
FINE = np.arange(-54, 54, 0.05) + 0.025
DURATIONS = {"omega": 0.021, "alpha": 0.11, "beta": 0.87}
RETURNS = {"ar": -0.13, "ma": -0.2, "drift": -0.0092, "omega": 0.088, "alpha": 0.09, "beta": 0.87}
RETURNS |= {"gamma": 0.013, "variance_exponent": 0.65, "return_exponent": 0.252}


def covariance(lags: np.ndarray) -> np.ndarray:
    return 0.1 * np.exp(-np.abs(lags) / 4)


class Truth:
    """(6.10) by Monte Carlo over the field. The marks, and the field at the other event, are
    integrated out exactly, which leaves far less noise than the estimator has.
    """

    def __init__(self, n_fields: int) -> None:
        rng, inner = np.random.default_rng(0), covariance(PLACES[:, None] - PLACES)
        fields = rng.multivariate_normal(np.zeros(PLACES.size), inner, n_fields // 2)
        fields = np.vstack((fields, -fields))
        self.alphas, own = 3 + 0.1 * np.exp(-np.log(2) - fields @ TAPS), np.exp(fields[:, 0])
        self.weights = own / own.sum()
        self.thresholds = {q: self.quantile(q) for q in QUANTILES}
        # Per field: the chance of an exceedance, and the mean of its log excess times that.
        terms = np.array([self.tail(u) for u in self.thresholds.values()]) * self.weights
        given = np.linalg.solve(inner, covariance(PLACES[:, None] - FINE))
        left = 0.1 - (given * covariance(PLACES[:, None] - FINE)).sum(axis=0)
        parts = np.array_split(np.arange(FINE.size), 100)
        sums = [terms @ np.exp(fields @ given[:, k] + left[k] / 2) for k in parts]
        self.sums = dict(zip(QUANTILES, np.concatenate(sums, axis=2), strict=True))
        self.overall = dict(zip(QUANTILES, terms.sum(axis=2), strict=True))

    def tail(self, threshold: float) -> np.ndarray:
        """The second is the integral of 1 - exp(-y^-alpha) over log y, by its series."""
        z = threshold**-self.alphas
        return np.array([-np.expm1(-z), (z - z**2 / 4 + z**3 / 18 - z**4 / 96) / self.alphas])

    def quantile(self, level: float) -> float:
        threshold = 1.0
        for _ in range(12):
            threshold *= (self.weights @ self.tail(threshold)[0] / (1 - level)) ** (1 / 3)
        return threshold

    def smoothed(self, quantile: float, kernel: str) -> np.ndarray:
        half = np.maximum(np.minimum(KERNELS[kernel], np.abs(LAGS)), 1e-9)[:, None]
        steps, same_side = (FINE - LAGS[:, None]) / half, FINE * LAGS[:, None] > 0
        weights = np.abs(steps) < 1 if kernel == "rectangular" else np.exp(-(steps**2) / 2)
        chance, excess = self.sums[quantile] @ (weights * same_side).T
        chance[LAGS == 0], excess[LAGS == 0] = self.overall[quantile]
        return excess / chance


def tail_model(quantile: float, kernel: str, variance: str) -> MarkTailIndex:
    options = {"tail": "both", "weights": "equal", "n_blocks": 100, "variance": variance}
    return MarkTailIndex(
        lags=LAGS, bandwidth=KERNELS[kernel], kernel=kernel, quantile=quantile, **options
    )


def curves(rng: np.random.Generator, minutes: float, cases: list[tuple]) -> list[np.ndarray]:
    """Each case's curve, its errors and the ends of its intervals."""
    events = simulate.frechet_cox(minutes, random_state=rng)
    return [tail_model(*case).fit(events).summary().to_numpy()[4:].T for case in cases]


def pvalues(rng: np.random.Generator) -> list[float]:
    events = simulate.frechet_cox(5000, extra_alpha=0, random_state=rng)
    options = {"lags": LAGS[::3], "bandwidth": 1, "n_permutations": 39, "random_state": rng}
    tail = MarkTailIndex(tail="both", **options).fit(events)
    return [tail.pvalue_, *MarkMoments(**options).fit(events).pvalue_.values()]


def series(rng: np.random.Generator, duration: float) -> np.ndarray:
    times = simulate.acd(**DURATIONS, duration=duration, random_state=rng)
    events = simulate.uhf_garch(times, **RETURNS, random_state=rng)
    return pd.concat([ACD().fit(events).summary(), UHFGARCH().fit(events).summary()]).to_numpy().T


def tail_study(replicates: int, minutes: float, truth: Truth) -> None:
    cases = [
        (quantile, kernel, variance)
        for kernel, quantiles in (("rectangular", QUANTILES), ("gaussian", QUANTILES[1:2]))
        for quantile in quantiles
        for variance in ("subsampling", "model")
    ]
    found, rows = replicate(curves, replicates, minutes, cases), {}
    for case, results in zip(cases, found.swapaxes(0, 1), strict=True):
        values, errors, lower, upper = results.swapaxes(0, 1)
        expected = truth.smoothed(*case[:2])
        margins = stats.norm.ppf((1 + LEVELS[:2]) / 2)[:, None, None] * errors
        covered = [*(abs(values - expected) <= margins), (lower <= expected) & (expected <= upper)]
        rows[case] = [(values - expected).mean(), errors.mean(), *np.mean(covered, axis=(1, 2))]
    table = pd.DataFrame(rows, ["bias", "error", *(f"cover {level:.0%}" for level in LEVELS)]).T
    print(f"Tail index, averaged over {LAGS.size} lags and {replicates} runs of {minutes:,.0f} min")
    print(table.round(4).to_string(), flush=True)

    events = simulate.frechet_cox(minutes, random_state=0)
    figure, panels = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for quantile, ax in zip(QUANTILES, panels, strict=False):
        for kernel in KERNELS:
            model = tail_model(quantile, kernel, "subsampling").fit(events)
            MarkCurveDisplay.from_estimator(model, ax, label=kernel)
        ax.plot(LAGS, truth.smoothed(quantile, "rectangular"), color="black", label="truth")
        ax.set_title(f"Threshold at the {quantile:.0%} quantile")
        ax.legend()
    figure.savefig("marks_figure_6_1.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small run of everything")
    parser.add_argument("--replicates", type=int, default=200, help="of the full-size study")
    arguments = parser.parse_args()
    many, shrink = (1, 50) if arguments.quick else (arguments.replicates, 1)
    tail_study(many, 24_000 * 60 / shrink, Truth(200_000 // shrink))

    shares = (replicate(pvalues, 1 if arguments.quick else 1000) <= 0.05).mean(axis=0)
    names = ["tail index", "mean", "variance", "covariance", "extremal coefficient"]
    print(f"\nRejections of independent marks at 5%\n{pd.Series(shares, names).to_string()}")

    values, errors, lower, upper = replicate(series, many, 200_000 / shrink).swapaxes(0, 1)
    truth = np.array([*DURATIONS.values(), *RETURNS.values()])
    columns = {"truth": truth, "mean": values.mean(axis=0), "deviation": values.std(axis=0)}
    columns |= {"error": errors.mean(0), "cover": ((lower <= truth) & (truth <= upper)).mean(0)}
    table = pd.DataFrame(columns, [*(f"ACD {name}" for name in DURATIONS), *RETURNS])
    print(f"\nThe parameters of (3.6) and Table 3.3\n{table.round(4).to_string()}")


if __name__ == "__main__":
    main()
