"""Compare three models of the correlation between two streams of trades, as section 8 of Shiotani
and Yoshida does: Neyman-Scott processes with gamma and with exponential delays, and a Hawkes
process with one decay for each target.

With --trades, a folder of daily trades, it takes IBM and SPY on Nasdaq, and IBM on Nasdaq and EDGX.
Otherwise it draws a sample with gamma delays. The last day is held out. It saves three_models.png.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.pipeline import make_pipeline

from skpointproc import (
    Events,
    KernelLeadLag,
    NBNSPGammaQMLE,
    ParametricHawkes,
    read_events,
    simulate,
)
from skpointproc.metrics import pair_likelihood_scorer
from skpointproc.preprocessing import MergeTies, SelectStreams, TimeOfDay

# The paper's r and h, in seconds, and the session without its auctions, in milliseconds.
RANGE, BANDWIDTH, SESSION = 1, 0.001, (35_100_000, 56_700_000)
LAGS = np.arange(-998, 999) / 1000
PAPERS_HAWKES = {"baseline": "constant", "history": "empty", "fdr": None}


def compare(name: str, train: Events, test: Events, ax: plt.Axes) -> None:
    models = {
        "NBNSP-G": NBNSPGammaQMLE(max_lag=RANGE, shift=0),
        "NBNSP-E": NBNSPGammaQMLE(max_lag=RANGE, shift=0, shapes=(1, 1)),
        "BHP-E": ParametricHawkes(decay="target", **PAPERS_HAWKES),
    }
    plain = {"kernel": "uniform", "intensity": "constant", "min_lag": None}
    kernel = KernelLeadLag(max_lag=RANGE, bandwidth=BANDWIDTH, **plain).fit(train)
    empirical = kernel.pair_correlation(LAGS)
    ax.plot(LAGS, empirical, color="0.7", label="kernel estimate")
    print(f"{name}: the model's pairs over those counted, by lag; held-out pair likelihood")
    print(f"{'':10}{'to 10 ms':>10}{'to 100 ms':>10}{'to 1 s':>10}{'score':>10}")
    bands = np.digitize(np.abs(LAGS), [0.01, 0.1], right=True)
    for label, model in models.items():
        model.fit(train)
        # Half a millisecond from each lag, since gamma delays may have a pole at 0.
        curve = sum(model.pair_correlation(LAGS + half) for half in (-5e-4, 5e-4)) / 2
        ratios = np.bincount(bands, curve) / np.bincount(bands, empirical)
        row = (*ratios, pair_likelihood_scorer(RANGE)(model, test))
        print(f"{label:10}" + "".join(f"{value:10.3f}" for value in row), flush=True)
        ax.plot(LAGS, curve, label=label)
    ax.set(title=name, xlabel="lag (s)", ylabel="pair correlation", yscale="log")
    ax.set_xscale("symlog", linthresh=0.01)
    ax.legend()


def trades(folder: Path, first: tuple[str, str], second: tuple[str, str]) -> list[Events]:
    """The days before the last, and the last, of two pairs of a symbol and a venue."""
    streams = {}
    for symbol, venue in (first, second):
        prepare = make_pipeline(SelectStreams([venue]), TimeOfDay("09:45", "15:45"), MergeTies())
        paths = sorted(folder.glob(f"{symbol}_*"))
        days = (read_events(path, stream="exchange", unit="ms") for path in paths)
        streams[f"{symbol} {venue}"] = [prepare.fit_transform(d).to_streams()[venue] for d in days]

    def part(days: range) -> Events:
        times = {
            k: np.concatenate([v[d] + d * 86_400_000 for d in days]) for k, v in streams.items()
        }
        windows = np.add.outer(86_400_000 * np.array(days), SESSION)
        return Events.from_streams(times, window=windows, unit="ms")

    return [part(range(len(paths) - 1)), part(range(len(paths) - 1, len(paths)))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trades", type=Path)
    parser.add_argument("--quick", action="store_true", help="a short sample")
    arguments = parser.parse_args()
    # Wrong models are the subject, and their fits say so.
    warnings.simplefilter("ignore", UserWarning)
    if arguments.trades:
        samples = {
            "IBM and SPY": trades(arguments.trades, ("ibm", "Q"), ("spy", "Q")),
            "IBM on two venues": trades(arguments.trades, ("ibm", "Q"), ("ibm", "K")),
        }
    else:
        duration = 5_000 if arguments.quick else 50_000
        draws = [simulate.scenario("ns_gamma_1", duration, shift=0, random_state=k) for k in (0, 1)]
        samples = {"Gamma delays": draws}
    figure, axes = plt.subplots(1, len(samples), figsize=(6 * len(samples), 4), squeeze=False)
    for ax, (name, (train, test)) in zip(axes[0], samples.items(), strict=True):
        compare(name, train, test, ax)
    figure.savefig("three_models.png", dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main()
