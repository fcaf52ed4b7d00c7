"""Small data sets, as Events and as the exact windows that ``naive`` reads."""

import numpy as np
import pytest

from skpointproc import Events

from . import naive

# Small or independent samples have ties and edge peaks; those warnings have tests of their own.
allow_doubts = pytest.mark.filterwarnings(
    "ignore:.*(means little|end of the search|is probably noise|windows are short)"
)


def is_plain(value):
    """Whether a pickle of it names no private class."""
    if type(value) in (dict, list, tuple):
        return all(map(is_plain, value.values() if isinstance(value, dict) else value))
    return not type(value).__module__.startswith(("skpointproc", "pandas", "numba"))


def echo(seed, gridded, n=25, length=300, n_windows=1):
    """A stream, and a noisy echo of it 4 later, in realizations whose clocks overlap."""
    rng = np.random.default_rng(seed)
    windows = []
    for k in range(n_windows):
        start, end = 10 * k, length + 37 * k
        first = rng.uniform(start, end, n)
        echoes = first[: n // 2] + rng.normal(4, 1.5, n // 2)
        second = np.append(echoes, rng.uniform(start, end, n // 2))
        second = second[(second >= start) & (second <= end)]
        streams = [np.rint(t).astype(int) if gridded else t for t in (first, second)]
        windows.append((start, end, *(t.tolist() for t in streams)))
    return as_events(windows), naive.exact(windows)


def as_events(windows):
    rows = [(t, s, k) for k, w in enumerate(windows) for s in (0, 1) for t in w[2 + s]]
    times, streams, realizations = zip(*rows, strict=True)
    spans = {k: window[:2] for k, window in enumerate(windows)}
    return Events(times, streams, realizations=realizations, window=spans)


def poisson_ticks(seed, n=2000, length=10**6):
    return np.sort(np.random.default_rng(seed).integers(length, size=n))


def delayed(rng, delay, n=3000, share=0.3, length=10_000):
    """Two streams of ``n`` events, of which a share of the second's echo the first's."""
    first, second = rng.uniform(0, length, (2, n))
    count = int(share * n)
    second[:count] = first[:count] + delay(count)
    return Events.from_streams([first, second])


def stimulated(rng, n_trials=60, coupling=0.0):
    """Trials of length 2 in which both cells answer a stimulus; the first may drive the second."""
    rows = []
    for trial in range(n_trials):
        cells = [np.append(rng.normal(at, 0.03, 4), rng.uniform(0, 1.9, 4)) for at in (1, 1.02)]
        driven = cells[0][rng.random(8) < coupling]
        cells[1] = np.append(cells[1], driven + rng.normal(0.005, 5e-4, driven.size))
        rows += [(time, cell, trial) for cell in (0, 1) for time in cells[cell]]
    times, cells, trials = np.array(rows).T
    return Events(times, cells, realizations=trials, window=(0, 2))
