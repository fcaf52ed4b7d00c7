"""Time all correlograms and Connectivity beside phylib and spikeinterface, from raw arrays.

Workload: 100 and 400 Poisson units of 5 Hz over 600 s, as sample numbers at 30 kHz in time order,
with a unit for each spike. The correlograms have bins of 1 ms within 50 ms.
"""

import argparse
import warnings

import numpy as np
from race import Entry, peer, race

from skpointproc import Connectivity, Events
from skpointproc.metrics import correlograms

RATE = 30_000


def race_units(n_units: int, seconds: int, repeats: int) -> None:
    rng, size = np.random.default_rng(0), 5 * seconds * n_units
    samples, units = (
        np.sort(rng.integers(seconds * RATE, size=size)),
        rng.integers(n_units, size=size),
    )

    def pairs(counts: np.ndarray) -> str:
        return f"{counts.sum() / counts.size:.2f} pairs a bin"

    def events() -> Events:
        return Events(samples, units, sampling_rate=RATE)

    entries = {}
    if core := peer("spikeinterface", "spikeinterface"):
        compute = peer("spikeinterface.postprocessing", "spikeinterface").compute_correlograms
        sorting = core.NumpySorting.from_samples_and_labels
        entries["spikeinterface"] = Entry(
            lambda: compute(sorting([samples], [units], RATE), 100.0, 1.0, method="numba")[0], pairs
        )
    if phy := peer("phylib.stats", "phylib"):
        options = {"sample_rate": RATE, "bin_size": 1e-3, "window_size": 0.1}
        entries["phylib"] = Entry(lambda: phy.correlograms(samples / RATE, units, **options), pairs)
    entries["correlograms"] = Entry(lambda: correlograms(events(), "1ms", "50ms")[1], pairs)
    entries["Connectivity"] = Entry(
        lambda: Connectivity().fit(events()),
        lambda model: f"{model.significant_.sum()} edges",
    )
    race(f"{n_units} units", entries, repeats)


def races(quick: bool) -> None:
    warnings.simplefilter("ignore", UserWarning)
    for sizes in [(10, 60, 1)] if quick else [(100, 600, 5), (400, 600, 3)]:
        race_units(*sizes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 units over 60 s")
    races(parser.parse_args().quick)
