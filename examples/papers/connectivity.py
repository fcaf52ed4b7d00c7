"""Connectivity on simulated networks with known synapses, and on units that have none.

The networks are leaky integrate-and-fire cells, of which a part is observed. The confounds are
those that make correlograms mislead. With --data, the two labelled networks of that folder are
scored too.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
from replicates import replicate
from scipy.signal import lfilter
from sklearn.metrics import average_precision_score, matthews_corrcoef

from skpointproc import Connectivity, Events

RATE = 20_000


def as_events(trains: list[np.ndarray], seconds: float, n_trials: int = 1) -> Events:
    ends = np.linspace(0, seconds * RATE, n_trials + 1).round().astype(int)
    samples = [np.unique((t[(t >= 0) & (t < seconds)] * RATE).astype(int)) for t in trains]
    window = np.column_stack((ends[:-1], ends[1:]))
    return Events.from_streams(samples, window=window, sampling_rate=RATE)


def slow(rng: np.random.Generator, seconds: float, memory: float) -> np.ndarray:
    """An Ornstein-Uhlenbeck process of variance 1, at each millisecond."""
    kept = np.exp(-1e-3 / memory)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=int(1000 * seconds)))


def cox(rng: np.random.Generator, rate: float, gain: np.ndarray) -> np.ndarray:
    mass = np.append(0, gain.cumsum())
    draws = rng.uniform(0, mass[-1], rng.poisson(rate * gain.size / 1000))
    return np.interp(np.sort(draws), mass, np.arange(mass.size) / 1000)


def in_bursts(rng: np.random.Generator, times: np.ndarray) -> np.ndarray:
    """Each spike is followed by another after about 4 ms, half of the time."""
    found = [times[rng.random(times.size) < 0.5]]
    while found[-1].size:
        kept = found[-1][rng.random(found[-1].size) < 0.5]
        found.append(kept + 0.002 + rng.gamma(4, 0.0005, kept.size))
    return np.sort(np.concatenate(found))


def on_one_channel(trains: list[np.ndarray]) -> list[np.ndarray]:
    """Without the spikes that come within 0.8 ms after any other."""
    every = np.sort(np.concatenate(trains))
    return [t[every.searchsorted(t) == every.searchsorted(t - 8e-4)] for t in trains]


def unconnected(rng: np.random.Generator, confound: str, n_units: int = 8) -> list[np.ndarray]:
    seconds = 600
    now, rates = np.arange(1000 * seconds) / 1000, rng.uniform(3, 20, n_units)
    gains = [np.ones(now.size)] * n_units
    if "Hz" in confound:
        phase = 2 * np.pi * float(confound.split()[0]) * now + slow(rng, seconds, 1) * 3
        gains = [np.exp(rng.uniform(0.3, 1) * np.cos(phase + rng.normal(0, 1))) for _ in rates]
    if "drive" in confound:
        drive = slow(rng, seconds, 0.01 if "fast" in confound else 0.1)
        gains = [np.exp(rng.uniform(0.3, 1) * drive) for _ in rates]
    if "network bursts" in confound:
        onsets, rates = rng.random(now.size) < 5e-4, rates / 10
        surge = lfilter([1], np.poly([np.exp(-1 / 8)] * 2), onsets)
        gains = [1 + 15 * np.roll(surge, rng.integers(6)) for _ in rates]
    if "stimulus" in confound:
        size, width = (
            np.exp(rng.normal(0, 0.3, seconds)).repeat(1000),
            0.002 if "sharp" in confound else 0.01,
        )
        if "two strengths" in confound:
            size, width, rates = np.resize([0.05, 0.5], seconds).repeat(1000), 0.0015, rates + 15
        peaks = (np.exp(-0.5 * ((now % 1 - rng.uniform(0.2, 0.21)) / width) ** 2) for _ in rates)
        gains = [1 + 0.15 / width * size * peak for peak in peaks]
    if "stimuli" in confound:
        latencies = 0.24 + rng.uniform(0, 0.012, (n_units, 4))[:, np.arange(now.size) // 1000 % 4]
        tunings = rng.choice([0, 40], (n_units, 4))[:, np.arange(now.size) // 1000 % 4]
        gains = 1 + tunings * np.exp(-0.5 * ((now % 1 - latencies) / 0.002) ** 2)
    if "sparse" in confound:
        rates = rates / 8
    trains = [cox(rng, rate, gain) for rate, gain in zip(rates, gains, strict=True)]
    if "bursty" in confound:
        trains = [in_bursts(rng, train) for train in trains]
    if "broad synchrony" in confound:
        shared, jitter = cox(rng, 10, np.ones(now.size)), rng.uniform(7e-4, 2e-3)
        copies = (shared[rng.random(shared.size) < 0.25] for _ in trains)
        trains = [np.append(t, rng.normal(c, jitter)) for t, c in zip(trains, copies, strict=True)]
    if "one channel" in confound:
        trains = on_one_channel([np.append(t, t + rng.uniform(1, 2)) for t in trains])
    for k in range(0, n_units, 2):
        if "late synapses" in confound:
            copies = trains[k][rng.random(trains[k].size) < 0.2] + rng.uniform(0.0062, 0.012)
            trains[k + 1] = np.append(trains[k + 1], copies + rng.gamma(2, 3e-4, copies.size))
        if "duplicates" in confound or confound == "synchrony":
            copies = trains[k][rng.random(trains[k].size) < 0.1]
            jitter = rng.normal(0, 7e-4 if "synchrony" in confound else 1e-4, copies.size)
            jitter = jitter / 3 + 2e-4 if "offset" in confound else jitter
            trains[k + 1] = np.append(trains[k + 1], copies + jitter)
        if "dead time" in confound:
            dead = 0.0016 if "long" in confound else 0.0008
            before, after = (trains[k].searchsorted(trains[k + 1] + s * dead) for s in (-1, 1))
            hidden = trains[k][before[before != after]] if "delays" in confound else np.zeros(0)
            late = hidden + dead + rng.uniform(0, 6e-4, hidden.size)
            trains[k + 1] = np.append(trains[k + 1][before == after], late)
    return trains


def recorded(rng: np.random.Generator, trains: list[np.ndarray], confound: str) -> Events:
    events = as_events(trains, 600, 600 if "trials" in confound else 1)
    times = events.times
    if "without windows" in confound:
        trials = times.astype(int)
        pauses = rng.uniform(2, 4, 600).cumsum()[trials]
        return Events(times + pauses, events.streams, realizations=trials, unit="s")
    if "drifting" in confound:
        warped = np.interp(times, [0, 200, 600], [0, 200.002, 600.001]) * 0.8
        return Events(warped, events.streams, unit="s")
    return events


CONFOUNDS = [
    "none",
    "sparse units",
    "8 Hz rhythm",
    "40 Hz rhythm",
    "slow drive",
    "fast drive",
    "network bursts",
    "bursty units",
    "bursty units, slow drive",
    "stimulus, trials",
    "sharp stimulus, trials",
    "stimulus, unmarked",
    "duplicates",
    "duplicates of bursty units",
    "synchrony",
    "dead time, slow drive",
    "long dead time",
    "dead time that delays spikes",
    "broad synchrony",
    "bursty units on one channel",
    "stimulus of two strengths, trials",
    "four stimuli, trials",
    "sharp stimulus, trials without windows",
    "duplicates with an offset",
    "drifting clock",
]


def any_edge(rng: np.random.Generator, confound: str) -> list[float]:
    model = Connectivity().fit(recorded(rng, unconnected(rng, confound), confound))
    return [model.significant_.any(), np.mean(model.pvalues_[~np.eye(8, dtype=bool)] < 0.05)]


def late(rng: np.random.Generator) -> list[float]:
    """Each even unit drives the next."""
    trains = unconnected(rng, "late synapses")
    found = Connectivity().fit(as_events(trains, 600)).significant_
    n_true = found[1::2, ::2].trace()
    return [n_true / 4, found.sum() - n_true]


def coupled(rng: np.random.Generator, strength: float, confound: str) -> list[float]:
    """Units 0 and 1 act on each other; 2 drives 3, which drives 4; 5 drives 6 and 7."""
    trains = [np.sort(t) for t in unconnected(rng, confound)]
    own, truth = list(trains), np.zeros((8, 8))
    for source, target, delay in (
        (0, 1, 2),
        (1, 0, 3),
        (2, 3, 1.5),
        (3, 4, 1.5),
        (5, 6, 1.5),
        (5, 7, 4),
    ):
        causes = own[source] if source < 2 else trains[source]
        if strength > 0:
            kept = causes[rng.random(causes.size) < strength]
            lags = np.minimum(delay + rng.gamma(2, 0.3, kept.size), 5.9)
            trains[target], change = (
                np.sort(np.append(trains[target], kept + lags / 1000)),
                kept.size,
            )
        else:
            ends = (causes.searchsorted(trains[target] - lag / 1000) for lag in (delay, 5.9))
            n_causes = np.subtract(*ends) * (rng.random(trains[target].size) < -strength)
            # Without any one source event, only the spikes that it alone suppressed come back.
            trains[target], change = trains[target][n_causes == 0], -(n_causes == 1).sum()
        truth[target, source] = change
    truth /= [train.size for train in trains]
    model = Connectivity().fit(recorded(rng, trains, confound))
    is_edge, found = truth != 0, model.significant_ * np.sign(model.strength_)
    covers = np.abs(model.strength_ - truth) < 1.96 * model.strength_se_
    hits = found == np.sign(truth)
    n_false = (model.significant_ & ~hits).sum()
    return [
        hits[is_edge].mean(),
        hits[0, 1] & hits[1, 0],
        covers[is_edge].mean(),
        model.significant_[4, 2],
        model.significant_[7, 6],
        n_false / max(model.significant_.sum(), 1),
    ]


@numba.njit
def integrate_and_fire(weights, delays, decays, drives, gains, shared, seed):  # noqa: ANN001, ANN201
    """Spikes as (step, cell), with steps of 0.25 ms, a threshold of 1 and a reset to 0."""
    np.random.seed(seed)  # noqa: NPY002
    n_cells, spikes = drives.size, []
    potentials, rests = np.zeros(n_cells), np.zeros(n_cells, np.int64)
    currents, arriving = np.zeros((2, n_cells)), np.zeros((32, 2, n_cells))
    for step in range(4 * shared.size):
        for kind in range(2):
            kept = np.exp(-0.25 / decays[kind])
            for cell in range(n_cells):
                currents[kind, cell] *= kept
                currents[kind, cell] += arriving[step % 32, kind, cell] / decays[kind]
        arriving[step % 32] = 0
        for cell in range(n_cells):
            if step < rests[cell]:
                continue
            drift = (drives[cell] + gains[cell] * shared[step // 4] - potentials[cell]) / 15
            noise = 0.04 * np.random.standard_normal()  # noqa: NPY002
            potentials[cell] += 0.25 * (drift + currents[0, cell] + currents[1, cell]) + noise
            if potentials[cell] > 1:
                potentials[cell], rests[cell] = 0, step + 8
                spikes.append((step, cell))
                for target in np.flatnonzero(weights[:, cell]):
                    weight = weights[target, cell]
                    arriving[(step + delays[target, cell]) % 32, int(weight < 0), target] += weight
    return np.array(spikes)


class Circuit(NamedTuple):
    """A quarter of the cells inhibit, with twice the weight. 20 cells are observed."""

    seconds: float
    drive: float
    decays: tuple[float, float]  # of excitatory and inhibitory currents, in ms
    hertz: float = 0
    rhythm: float = 0
    wandering: float = 0
    n_cells: int = 30
    density: float = 0.12
    weight: float = 0.2
    delays: tuple[int, int] = (4, 12)  # in steps


NETWORKS = {
    "steady": Circuit(600, 0.62, (1.5, 4.0)),
    "theta rhythm": Circuit(1200, 0.52, (2.0, 5.0), 6, 0.15, 0.05),
    "gamma rhythm": Circuit(1200, 0.52, (1.0, 3.0), 35, 0.3, 0.05),
    "slow synapses": Circuit(1200, 0.52, (4.0, 10.0), 11, 0.15, 0.08, weight=0.3),
    "low rates, up states": Circuit(1800, 0.3, (1.0, 6.0), wandering=0.15),
    "strong, mostly hidden": Circuit(900, 0.3, (1.0, 3.0), 0, 0, 0.1, 80, 0.05, 0.5),
    "held out: fast cells, long delays": Circuit(
        500, 0.8, (2.5, 6.0), 18, 0.12, 0.06, 26, 0.15, 0.16, (8, 20)
    ),
}


def scores(model: Connectivity, weights: np.ndarray) -> list[float]:
    pairs = ~np.eye(len(weights), dtype=bool)
    truth, evidence = np.sign(weights[pairs]), -np.nan_to_num(model.pvalues_[pairs], nan=1)
    found = np.where(model.significant_, np.sign(model.strength_), 0)[pairs]
    false = np.mean(found[found != 0] != truth[found != 0]) if found.any() else 0
    return [average_precision_score(truth != 0, evidence), matthews_corrcoef(truth, found), false]


def simulated(rng: np.random.Generator, name: str, share: float = 1) -> tuple[Events, np.ndarray]:
    circuit = NETWORKS[name]
    seconds, size = circuit.seconds * share, (circuit.n_cells, circuit.n_cells)
    weights = (rng.random(size) < circuit.density) * rng.uniform(0.25, 1, size) * circuit.weight
    weights *= np.where(rng.random(size[0]) < 0.25, -2, 1) * ~np.eye(size[0], dtype=bool)
    shared = circuit.wandering * slow(rng, seconds, 0.2)
    shared += circuit.rhythm * np.sin(2 * np.pi * circuit.hertz * np.arange(shared.size) / 1000)
    cells = circuit.drive + rng.normal(0, 0.04, size[0]), rng.uniform(0.5, 1.5, size[0]), shared
    delays, seed = rng.integers(*circuit.delays, size), rng.integers(2**31)
    steps, owners = integrate_and_fire(weights, delays, np.array(circuit.decays), *cells, seed).T
    times = (steps + rng.random(steps.size)) / 4000
    return as_events([times[owners == cell] for cell in range(20)], seconds), weights[:20, :20]


def network(rng: np.random.Generator, name: str, share: float) -> list[float]:
    events, weights = simulated(rng, name, share)
    model = Connectivity().fit(events)
    return [model.rates_.mean(), *scores(model, weights)]


def labelled(folder: Path) -> dict[str, tuple[Events, np.ndarray]]:
    lif, tiny = (np.load(folder / name) for name in ("lif20.npz", "spycon_tiny.npz"))
    cultured, weights = Events(tiny["times"], tiny["ids"], unit="s"), np.zeros((20, 20))
    for source, target, weight in tiny["marked_edges"]:
        weights[*map(cultured.stream_names.index, (target, source))] = weight
    events = Events(lif["sample"], lif["unit"], sampling_rate=30_000)
    return {"lif20": (events, lif["weights"]), "spycon_tiny": (cultured, weights)}


def table(title: str, heads: list[str], rows: dict[str, np.ndarray]) -> None:
    print(f"\n{title:36}" + "".join(f"{head:>12}" for head in heads))
    for name, values in rows.items():
        print(f"{name:36}" + "".join(f"{value:12.3f}" for value in values), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--quick", action="store_true", help="one replicate of a few cases")
    parser.add_argument("--data", type=Path, help="a folder with lif20.npz and spycon_tiny.npz")
    options = parser.parse_args()
    n, step = (1, 5) if options.quick else (options.replicates, 1)
    rows = {c: replicate(any_edge, n, c).mean(axis=0) for c in CONFOUNDS[::step]}
    table("Unconnected units", ["any edge", "p < 0.05"], rows)
    rows = {c: replicate(coupled, -(-n // 20), 0.1, c).mean(axis=0) for c in CONFOUNDS[::step]}
    heads = ["found", "reciprocal", "covers", "chain", "common", "false"]
    table("Synapses of strength 0.1", heads, rows)
    table(
        "Late synapses",
        ["found", "false"],
        {"6 to 12 ms": replicate(late, -(-n // 4)).mean(axis=0)},
    )
    cases = [
        (s, c) for c in ("none", "8 Hz rhythm", "bursty units") for s in (0.01, 0.05, 0.3, -0.7)
    ]
    rows = {
        f"{s}, {c}": replicate(coupled, -(-n // 4), s, c).mean(axis=0) for s, c in cases[::step]
    }
    table("Strength, confound", heads, rows)
    share, names = 0.05 if options.quick else 1, [*NETWORKS][::step]
    rows = {name: replicate(network, -(-n // 25), name, share).mean(axis=0) for name in names}
    table("Integrate-and-fire", ["Hz", "precision", "Matthews", "false"], rows)
    if options.data:
        warnings.simplefilter("ignore", UserWarning)
        found = labelled(options.data).items()
        rows = {name: scores(Connectivity().fit(X), w) for name, (X, w) in found}
        table("Labelled networks", ["precision", "Matthews", "false"], rows)


if __name__ == "__main__":
    main()
