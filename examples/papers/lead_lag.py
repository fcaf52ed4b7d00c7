"""Redraw figures 2, 3 and 6 of Shiotani, Hayashi and Koike (2026), "On lead-lag estimation of
non-synchronously observed point processes", and print the errors of Lepski's rule.

Each replicate draws a true lag from (-0.1, 0.1) and searches up to 1 with the paper's bandwidths.
The paper uses 5,000 replicates. Figures are saved in the current folder.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from skpointproc import DSEstimator, LepskiCV, simulate

BANDWIDTHS = [1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1]
DURATIONS = [1000, 2000, 4000, 8000]
FACTORS = {"Lepski, half the threshold": 0.5, "Lepski": 1, "Lepski, twice the threshold": 2}
TRIMS = {f"nearest, trim {trim}": trim for trim in (0.01, 0.025, 0.05)}
# The best possible error falls as T ** (-1 / beta). Table 1 misprints the rate of hawkes_exp.
BETAS = dict(zip(simulate.SCENARIOS, [0.4, 0.4, 3, 0.8, 2.2, 5], strict=True))
# Median errors at T = 1000 and 8000 of an independent implementation, from 300 replicates.
REFERENCE = {
    "hawkes_gamma_sym": (2.5e-5, 1.3e-7),
    "hawkes_gamma_asym": (3.9e-4, 2.0e-6),
    "hawkes_exp": (3.0e-2, 1.2e-2),
    "ns_gamma_1": (4.6e-5, 3.3e-6),
    "ns_gamma_2": (4.0e-3, 1.2e-3),
    "ns_gamma_3": (2.0e-3, 1.4e-3),
}


def estimators(figures: list[int], duration: int) -> dict[str, Any]:
    common = {"bandwidths": BANDWIDTHS, "max_lag": 1}
    models: dict[str, Any] = {
        name: LepskiCV(threshold=factor * math.log(math.log(duration)), **common)
        for name, factor in FACTORS.items()
        if factor == 1 or 3 in figures
    }
    if 2 in figures:
        models |= {f"DS {h}": DSEstimator(bin_width=h, max_lag=1) for h in BANDWIDTHS}
    if 6 in figures:
        models |= {n: LepskiCV(criterion="nearest", trim=t, **common) for n, t in TRIMS.items()}
        models["mse"] = LepskiCV(criterion="mse", **common)
    return models


def run_cell(name: str, duration: int, figures: list[int], replicates: int) -> pd.DataFrame:
    """Absolute errors, one row per replicate and one column per estimator."""
    # Badly tuned estimators are part of the study, and they say so.
    warnings.simplefilter("ignore", UserWarning)
    rng = np.random.default_rng([simulate.SCENARIOS.index(name), duration])
    models, rows = estimators(figures, duration), []
    for _ in range(replicates):
        lag = rng.uniform(-0.1, 0.1)
        events = simulate.scenario(name, duration, shift=lag, random_state=rng)
        rows.append({key: abs(model.fit(events).lag_ - lag) for key, model in models.items()})
        # The paper takes the smallest of equal maximisers, where we take the middle.
        rows[-1]["smallest"] = abs(models["Lepski"].maximizers_[0, 0] - lag)
    return pd.DataFrame(rows)


def panels(figure: Figure, xlabel: str) -> Iterator[tuple[str, Any]]:
    for name, ax in zip(simulate.SCENARIOS, figure.subplots(2, 3).flat, strict=True):
        ax.set(title=name, xscale="log", yscale="log", xlabel=xlabel, ylabel="RMSE of the lag")
        yield name, ax


def against_width(figure: Figure, rmse: pd.DataFrame) -> None:
    for name, ax in panels(figure, "Bin width of DS"):
        for k, (duration, row) in enumerate(rmse.loc[name].iterrows()):
            errors = row[[f"DS {h}" for h in BANDWIDTHS]]
            ax.plot(BANDWIDTHS, errors, "o--", color=f"C{k}", label=f"DS, T = {duration}")
            level = [row["Lepski"]] * len(BANDWIDTHS)
            ax.plot(BANDWIDTHS, level, color=f"C{k}", label=f"Lepski, T = {duration}")


def against_duration(colors: dict[str, str]) -> Callable[[Figure, pd.DataFrame], None]:
    def draw(figure: Figure, rmse: pd.DataFrame) -> None:
        for name, ax in panels(figure, "Duration T"):
            table = rmse.loc[name]
            for column, color in colors.items():
                ax.plot(table.index, table[column], "o-", color=color, label=column)
            rate = table.index.to_numpy(float) ** (-1 / BETAS[name])
            level = np.exp(np.log(table["Lepski"] / rate).mean())
            ax.plot(table.index, level * rate, "k--", label="minimax rate")
            ax.set_xticks(table.index, map(str, table.index))
            ax.xaxis.set_minor_locator(NullLocator())

    return draw


FIGURES = {
    2: against_width,
    3: against_duration(dict(zip(FACTORS, ["C0", "C2", "C1"], strict=True))),
    6: against_duration(
        dict(zip(TRIMS, ["salmon", "red", "darkred"], strict=True)) | {"mse": "C0", "Lepski": "C2"}
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=int, nargs="+", choices=FIGURES, default=list(FIGURES))
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--quick", action="store_true", help="3 replicates at two durations")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    replicates, durations = (
        (3, DURATIONS[::3]) if options.quick else (options.replicates, DURATIONS)
    )

    cells = [(name, duration) for name in simulate.SCENARIOS for duration in durations]
    results = Parallel(options.n_jobs)(
        delayed(run_cell)(*cell, options.figures, replicates) for cell in cells
    )
    errors = pd.concat(results, keys=cells, names=["scenario", "T", "replicate"])
    rmse = (errors**2).groupby(["scenario", "T"], sort=False).mean() ** 0.5
    for number in options.figures:
        figure = plt.figure(figsize=(12, 7.5), layout="constrained")
        FIGURES[number](figure, rmse)
        figure.suptitle(f"After figure {number}, {replicates} replicates")
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=4)
        figure.savefig(f"lead_lag_figure_{number}.png", dpi=100)
        print(f"Saved lead_lag_figure_{number}.png")

    print(f"\nLepski's rule, {replicates} replicates")
    print(f"{'scenario':19}{'T':>5}{'RMSE':>10}{'median':>10}{'reference':>11}{'ratio':>7}", end="")
    print("  with the paper's tie-break")
    medians = errors.groupby(["scenario", "T"]).median()
    for name, references in REFERENCE.items():
        for duration, reference in zip(DURATIONS[::3], references, strict=True):
            median, smallest = medians.loc[(name, duration), ["Lepski", "smallest"]]
            print(
                f"{name:19}{duration:5}{rmse['Lepski'][name, duration]:10.1e}{median:10.1e}"
                f"{reference:11.1e}{median / reference:7.2f}{smallest / reference:7.2f}"
            )


if __name__ == "__main__":
    main()
