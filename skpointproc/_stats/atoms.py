"""Atoms in a tail: many large values of one size, as discrete prices leave in their returns."""

import numpy as np

# With this share of the largest values on one tick, the rounding decides the shape of a tail.
MAX_ATOM = 1 / 3
# The largest over the least of them, below which they are all one tick, or under a bound.
MIN_RANGE = 1.25


def dominant_atom(top: np.ndarray) -> tuple[float, float] | None:
    """The share and the size of an atom that dominates these sorted, largest sizes, if any."""
    if top[0] <= 0:
        return None
    atom = (1.0, top[-1]) if top[-1] < MIN_RANGE * top[0] else find_atom(top, top[0])
    return atom if atom and atom[0] > MAX_ATOM else None


def find_atom(ordered: np.ndarray, threshold: float) -> tuple[float, float] | None:
    """The share and the size of an atom among the sorted sizes from the threshold up, if any.

    Returns of one tick differ slightly with the price, so exact ties would not show it. In a Pareto
    tail, no interval of log sizes as wide as a twentieth of the tail index holds more than 5%. An
    atom holds twice that, plus Kolmogorov's one-sided 5% bound, 1.2 / sqrt(n).
    """
    tail = ordered[ordered.searchsorted(threshold) :]
    logs = np.log(tail / threshold)
    starts = np.arange(0, logs.size, max(logs.size // 2000, 1))
    ends = logs.searchsorted(logs[starts] + logs[logs > 0].mean() / 20, "right")
    shares = (ends - starts) / logs.size
    if shares.max() <= 0.1 + 1.2 / logs.size**0.5:
        return None
    return shares.max(), tail[starts[shares.argmax()]]
