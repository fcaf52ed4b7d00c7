"""Measure the Hawkes estimators on what real processes add to the paper's simulations: marks, and
streams with hardly any pairs.

With --lobster, a LOBSTER file of messages, it also compares models of an order book.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from replicates import replicate

from skpointproc import CumulantHawkes, Events, ParametricHawkes, read_events, simulate


def fit_independent(rng: np.random.Generator, n_pairs: float) -> list[float]:
    """Twenty units for 600 s at 30 kHz, with this many pairs expected within the support."""
    rate = np.sqrt(n_pairs / 600 / 0.005)
    events = simulate.poisson([rate] * 20, 600, resolution=1 / 30_000, random_state=rng)
    model = CumulantHawkes(support=0.005, n_bins=5).fit(events)
    z = np.abs(model.branching_matrix_ / model.branching_matrix_se_)[~np.eye(20, dtype=bool)]
    return [np.mean(z > 1.96), np.mean(z > 4)]


def study_independent(replicates: int) -> None:
    print(f"\n{'Expected pairs':16}{'excludes 0':>12}{'beyond 4':>12}")
    for n_pairs in (0.1, 0.3, 1, 3, 10, 30, 100):
        shares = replicate(fit_independent, replicates, n_pairs).mean(axis=0)
        print(f"{n_pairs:<16}{shares[0]:12.1%}{shares[1]:12.3%}", flush=True)


def fit_marked(rng: np.random.Generator) -> np.ndarray:
    """Whether the intervals hold the branching, the decay and the productivity of log sizes."""
    times, sizes = [rng.uniform(0, 5000, rng.poisson(5000))], []
    while times[-1].size:
        sizes.append(rng.lognormal(0, 1, times[-1].size))
        counts = rng.poisson(0.5 * sizes[-1] ** 0.7 / np.exp(0.7**2 / 2))
        later = np.repeat(times[-1], counts) + rng.exponential(0.5, counts.sum())
        times.append(later[later < 5000])
    events = Events(np.concatenate(times), marks=np.concatenate(sizes), window=(0, 5000))
    table = ParametricHawkes(productivity="power").fit(events).summary()
    rows = table.loc[[f"{name}[0, 0]" for name in ("branching", "decay", "productivity")]]
    return ((rows["lower"] < [0.5, 2, 0.7]) & (rows["upper"] > [0.5, 2, 0.7])).to_numpy()


def study_order_book(path: Path) -> None:
    """Submissions, deletions and executions on each side; every fourth ten minutes is held out."""
    columns = [read_events(path, 0, stream, 3, unit="s") for stream in (1, 5)]
    kinds = np.select([columns[0].streams == 1, columns[0].streams >= 4], [0, 2], 1)
    times, sizes = columns[0].times, columns[0].marks
    streams, starts = 2 * kinds + (columns[1].streams > 0), np.arange(34_200, 57_600, 600)

    def part(firsts: np.ndarray) -> Events:
        rows = np.isin(times // 600 * 600, firsts)
        windows = np.column_stack((firsts, firsts + 600))
        return Events(times[rows], streams[rows], sizes[rows], window=windows, unit="s")

    train, test = part(np.setdiff1d(starts, starts[2::4])), part(starts[2::4])
    print(f"\n{'Order book':28}{'held-out score':>16}{'radius':>9}")
    for baseline in ("constant", "trend"):
        for productivity in (None, "power"):
            options = {"baseline": baseline, "productivity": productivity, "ties": "simultaneous"}
            model = ParametricHawkes(kernel="sum_exponential", order=4, decay="shared", **options)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                score = model.fit(train).score(test)
            name = f"{baseline}, {'with' if productivity else 'no'} sizes"
            print(f"{name:28}{score:16.4f}{model.spectral_radius_:9.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--lobster", type=Path)
    parser.add_argument("--quick", action="store_true", help="one replicate")
    arguments = parser.parse_args()
    replicates = 1 if arguments.quick else arguments.replicates
    if arguments.lobster:
        study_order_book(arguments.lobster)
    study_independent(replicates)
    shares = replicate(fit_marked, replicates).mean(axis=0)
    print("\nWith sizes, coverage of the branching, decay and productivity:", shares.round(3))


if __name__ == "__main__":
    main()
