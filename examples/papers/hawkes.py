"""Our errors beside Table 1 of Clements, Hurn, Lindsay and Volkov (2017), "A semi-parametric point
process model of the interactions between equity markets", and studies of coverage, of coarse
clocks and of the residual test.

Table 1 has a baseline of 0.001 and kernels at 100 lags. Its Laguerre coefficients give no usable
process as printed, so that column uses LAGUERRE below, with the exponential's decay and integral.
"""

import argparse

import numpy as np
import pandas as pd
from numpy.polynomial.laguerre import lagval
from replicates import over_seeds
from sklearn.model_selection import GridSearchCV

from skpointproc import CumulantHawkes, ParametricHawkes, simulate

DECAY, LAGUERRE = 0.02, [0.15, -0.05, 0.04, 0.03, 0.02]
WEIGHTS = {"exponential": LAGUERRE[:1], "Laguerre": LAGUERRE}
# Mean squared errors times 10,000, by duration.
PAPER = {
    250_000: (0.0276, 0.0533),
    500_000: (0.0159, 0.0233),
    1_000_000: (0.0055, 0.0152),
    2_000_000: (0.0029, 0.0071),
    4_000_000: (0.0015, 0.0032),
}
ALPHAS = [0, *10.0 ** np.arange(1, 8)]
TWO_STREAMS = ([0.5, 0.5], [[0.3, 0.2], [0.1, 0.4]])
COARSE = {
    "one stream": ([0.5], [[0.6]]),
    "two streams": TWO_STREAMS,
    "one way": ([0.5, 0.3], [[0, 0], [0.6, 0]]),
    "a cycle of three": ([0.3] * 3, [[0.2, 0, 0.3], [0.4, 0.1, 0], [0, 0.4, 0]]),
    "seven events a tick": ([5, 3], [[0.3, 0], [0.5, 0.3]]),
}


def squared_errors(seed: int, weights: list[float], duration: int) -> list[float]:
    rng = np.random.default_rng([seed, duration])
    events = simulate.hawkes_laguerre(0.001, weights, DECAY, duration, random_state=rng)
    x = DECAY * (np.arange(100) + 0.5)
    truth = DECAY * np.exp(-x) * lagval(x, weights)
    rough = CumulantHawkes(support=100, n_bins=100)
    smooth = GridSearchCV(rough, {"alpha": ALPHAS}, cv=5).fit(events).best_estimator_
    return [np.mean((model.kernels_ - truth) ** 2) for model in (rough.fit(events), smooth)]


def table_1(replicates: int, durations: list[int]) -> None:
    for column, (name, weights) in enumerate(WEIGHTS.items()):
        rows = [over_seeds(squared_errors, replicates, weights, T).mean(axis=0) for T in durations]
        table = pd.DataFrame(1e4 * np.array(rows), durations, ["unsmoothed", "alpha by CV"])
        table.insert(0, "paper", [PAPER[T][column] for T in durations])
        slope = np.polyfit(np.log(durations), np.log(table["unsmoothed"]), 1)[0]
        print(f"\nMean squared error x 1e4, {name} kernel\n{table.round(5)}")
        print(f"Unsmoothed errors fall as T ** {slope:.2f}")


def three_streams(seed: int, duration: float) -> list[float]:
    """Stream 0 drives 1 after a delay, 1 drives 2, and 2 inhibits 0; the fit has wider bins."""
    edges = np.linspace(0, 4, 401)
    lags, kernels = edges[:-1] + 0.005, np.zeros((3, 3, 400))
    kernels[0, 0] = 0.6 * np.exp(-2 * lags)
    kernels[1, 0] = 0.5 * np.exp(-((lags - 1.5) ** 2) / 0.18)
    kernels[2, 1] = 0.9 * np.exp(-3 * lags)
    kernels[0, 2] = -0.2 * np.exp(-1.5 * lags)
    baseline = np.array([0.7, 0.3, 0.4])
    events = simulate.hawkes_tabulated(baseline, kernels, edges, duration, random_state=seed)
    model = CumulantHawkes(support=4, n_bins=40).fit(events)
    estimates = [
        (model.kernels_, model.kernels_se_, kernels.reshape(3, 3, 40, -1).mean(axis=3)),
        (model.branching_matrix_, model.branching_matrix_se_, kernels @ np.diff(edges)),
        (model.baseline_, model.baseline_se_, baseline),
    ]
    covered = [np.mean(abs(value - truth) <= 1.96 * error) for value, error, truth in estimates]
    intensity = model.intensity(events, np.linspace(0, duration, 2000))
    return [*covered, np.mean(intensity[:, 0] == model.min_intensity_[0])]


def likelihood_coverage(seed: int, duration: float) -> list[float]:
    baseline, branching = TWO_STREAMS
    table = (
        ParametricHawkes()
        .fit(simulate.hawkes(*TWO_STREAMS, 2, duration, random_state=seed))
        .summary()
    )
    truths = {"branching": np.ravel(branching), "baseline": baseline, "decay": 2}
    rows = [(table.filter(like=name, axis=0), truth) for name, truth in truths.items()]
    return [np.mean((part["lower"] <= truth) & (truth <= part["upper"])) for part, truth in rows]


def coarse_errors(seed: int, baseline: list, branching: list, n_events: float) -> list:
    duration = n_events / np.linalg.solve(np.eye(len(baseline)) - branching, baseline).sum()
    events = simulate.hawkes(baseline, branching, 2, duration, resolution=0.5, random_state=seed)
    models = [CumulantHawkes(support=4), ParametricHawkes(), ParametricHawkes(decay="shared")]
    models.append(ParametricHawkes(decay="shared", ties="simultaneous"))
    return [model.fit(events).branching_matrix_ - branching for model in models]


def rejections(seed: int, known: ParametricHawkes) -> list[bool]:
    right, tied, bump = (
        simulate.hawkes(*TWO_STREAMS, 2, 5000, random_state=seed),
        simulate.hawkes(*TWO_STREAMS, 2, 5000, resolution=0.02, random_state=seed),
        simulate.hawkes(*TWO_STREAMS, 20, 5000, shape=10, random_state=seed),
    )
    cases = [(known, right), (known, tied)]
    cases += [(ParametricHawkes().fit(events), events) for events in (right, tied, bump)]
    return [model.goodness_of_fit(X).loc["pooled", "pvalue"] < 0.05 for model, X in cases]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one replicate of small samples")
    quick = parser.parse_args().quick
    many, size = (1, 0.05) if quick else (300, 1)
    table_1(1 if quick else 200, list(PAPER)[: 2 if quick else None])

    def report(title: str, names: list[str], values: np.ndarray) -> None:
        print(f"\n{title}\n{pd.Series(values.mean(axis=0), names).round(3).to_string()}")

    names = ["kernels", "branching", "baseline", "(share of time on the floor)"]
    report("Coverage, CumulantHawkes", names, over_seeds(three_streams, many, 10_000 * size))
    names = ["branching", "baseline", "decay"]
    report(
        "Coverage, ParametricHawkes", names, over_seeds(likelihood_coverage, many, 10_000 * size)
    )

    biases = {
        name: abs(
            over_seeds(coarse_errors, -(-many // 15), *model, 1e5 * size**1.5).mean(axis=0)
        ).max(axis=(1, 2))
        for name, model in COARSE.items()
    }
    table = pd.DataFrame(biases, ["cumulant", "per pair", "shared", "shared, simultaneous"]).T
    print(f"\nLargest bias of the branching when decay x tick = 1\n{table.round(3)}")

    known = ParametricHawkes(decay=2).fit(
        simulate.hawkes(*TWO_STREAMS, 2, 2e6 * size**2, random_state=many)
    )
    names = ["known model", "known model, tied", "fitted", "fitted, tied", "fitted to a bump"]
    report("Rejections at 5%, 10,000 events", names, over_seeds(rejections, many, known))


if __name__ == "__main__":
    main()
