"""Streams with what real clocks and cells add. Each has an echo if ``share`` is positive."""

import warnings

import numpy as np

from skpointproc import Events

# Studies of the lag alone need not search every replicate for confounds.
NO_CONFOUNDS = {"intensity": "constant", "min_lag": None}


def echoes(rng, times, share, lag, jitter):
    chosen = times[rng.random(times.size) < share]
    return chosen + rng.normal(lag, jitter, chosen.size)


def on_timer(rng, share=0.0, period=250.0, part=0.4):
    """In ms. The second feed answers the timer 8 ms after the first, and is echoed at -20."""

    def feed(size, phase):
        times = rng.uniform(0, 4e6, size)
        timed = times // period * period + phase + rng.exponential(6, size)
        return np.where(rng.random(size) < part, timed, times)

    first = feed(5000, 35)
    second = np.append(feed(8000, 43), echoes(rng, first, share, -20, 1))
    return Events.from_streams([first.astype(int), second.astype(int)], unit="ms")


def spikes(*streams):
    rounded = [np.round(times * 30_000) / 30_000 for times in streams]
    return Events.from_streams(rounded, window=(-1, 601), unit="s")


def inhibited(rng, share=0.0):
    """The first cell silences the second 1 to 6 ms later. The echo is at -2 ms."""
    first, second = np.sort(rng.uniform(0, 600, 12_000)), rng.uniform(0, 600, 12_000)
    is_hit = first.searchsorted(second - 0.001) > first.searchsorted(second - 0.006)
    return spikes(first, np.append(second[~is_hit], echoes(rng, first, share, -0.002, 4e-4)))


def with_dead_time(rng, share=0.0):
    """A symmetric common input, less all spikes within 0.7 ms of each other. Echo at -3 ms."""
    common = rng.uniform(0, 600, 4000)
    first, second = (echoes(rng, common, 0.8, 0, 0.004) for _ in range(2))
    second = np.append(second, echoes(rng, first, share, -0.003, 3e-4))
    is_close = np.abs(first[:, None] - second) < 7e-4
    return spikes(first[~is_close.any(axis=1)], second[~is_close.any(axis=0)])


def rounded_echo(rng, lag, jitter, n=3000):
    """On a clock of one tick, with as many events again that are noise, and marks of 0 or 1."""
    first, noise = rng.uniform(0, 200 * n, (2, 2 * n))
    second = np.append(first[:n] + rng.normal(lag, jitter, n), noise[n:])
    times = np.floor(np.append(first, second)).astype(int)
    return Events(times, np.repeat([0, 1], 2 * n), rng.integers(2, size=4 * n))


def with_notes(job):
    """The result, and all warnings as one text."""
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        result = job()
    return result, " ".join(str(warning.message) for warning in record)
