"""From the caller's lags and bandwidth to bands of whole ticks."""

from typing import Any

import numpy as np

from .._core.neighbour_counts import Bands
from .._core.walk import MAX_TICK
from ..events._clock import TimeScale, parse_lags
from ..events._views import NO_TIME, SortedEvents

KERNELS = ("rectangular", "gaussian")
# In standard deviations; the weight there is 1.5e-8.
GAUSSIAN_REACH = 6
_LAGS_PER_SIDE = 10


def choose_lags(lags: Any, events: SortedEvents, n_others: int) -> np.ndarray:
    """Lags of shape (k,), or intervals of shape (k, 2), in the unit of results."""
    timescale = events.timescale
    if lags is None:
        return _default_lags(events, n_others)
    values = np.atleast_1d(parse_lags(lags, "lags", timescale.in_seconds))
    if not values.size or values.shape[1:] not in ((), (2,)):
        raise ValueError(
            "lags must be a list of signed lags, such as [-2, -1, 1, 2], or of intervals, such as "
            f"[(-5, 0), (0, 5)]; got shape {values.shape}."
        )
    if len(np.unique(values, axis=0)) < len(values):
        raise ValueError("lags has an entry twice. Give each once.")
    if values.ndim == 2 and not (values[:, 0] < values[:, 1]).all():
        raise ValueError("Each interval in lags must be (low, high), with low < high.")
    if values.size > 2:
        # numpy.arange misses 0 by a rounding error.
        sizes = np.unique(np.abs(values))
        values[np.abs(values) < 1e-9 * sizes[min(1, sizes.size - 1)]] = 0.0
    return values


def _default_lags(events: SortedEvents, n_others: int) -> np.ndarray:
    """Midpoints of intervals one mean gap wide, which on a grid hold equal numbers of ticks."""
    timescale, gap = events.timescale, events.layout.lengths.sum() / n_others
    if not gap:
        raise ValueError(NO_TIME)
    if timescale.gridded:
        gap = max(round(gap), 1)
    ticks = (np.arange(_LAGS_PER_SIDE) + 0.5) * gap + 0.5 * timescale.gridded
    middles = timescale.from_ticks(ticks)
    return np.append(-middles[::-1], middles)


def choose_bandwidth(
    bandwidth: Any, lags: np.ndarray, kernel: str, timescale: TimeScale
) -> float | None:
    if lags.ndim == 2:
        if bandwidth is not None or kernel != "rectangular":
            raise ValueError(
                "lags holds intervals, which need no bandwidth or kernel. Leave these out, or "
                "pass single lags."
            )
        return None
    if bandwidth is not None:
        return timescale.parse(bandwidth, "bandwidth")
    steps = np.diff(np.sort(lags))
    return float(np.median(steps) if steps.size else abs(lags[0])) / 2


def make_bands(
    lags: np.ndarray, bandwidth: float | None, kernel: str, timescale: TimeScale, is_same: bool
) -> Bands:
    """One band per lag, and a last one in which each event counts once."""

    def ticks(durations: np.ndarray) -> np.ndarray:
        return np.clip(timescale.to_ticks(durations), -MAX_TICK / 2, MAX_TICK / 2)

    def above(durations: np.ndarray) -> np.ndarray:
        return np.floor(ticks(durations)).astype(np.int64) + 1

    def below(durations: np.ndarray) -> np.ndarray:
        return np.ceil(ticks(durations)).astype(np.int64) - 1

    centres = widths = np.zeros(len(lags))
    if bandwidth is None:
        start, end = lags.T
        low = np.where(start < 0, below(start) + 1, above(start))
        high = np.where(end > 0, above(end) - 1, below(end))
        own = -1.0 * (is_same & (low <= 0) & (high >= 0))
    else:
        half = np.minimum(bandwidth, np.abs(lags))
        if kernel == "gaussian":
            centres, widths = timescale.measure(lags), timescale.measure(half)
            half = GAUSSIAN_REACH * half
        low, high = above(lags - half), below(lags + half)
        low = np.where(lags > 0, np.maximum(low, 1), low)
        high = np.where(lags < 0, np.minimum(high, -1), high)
        own = 1.0 * (lags == 0)
    fields = (low, high, centres, widths, own)
    return Bands(*map(np.append, fields, (1, -1, 0.0, 0.0, 1.0)))


def is_past(lags: np.ndarray) -> np.ndarray:
    """Whether each band, and then the last one, holds earlier events only."""
    return np.append(lags < 0 if lags.ndim == 1 else lags[:, 1] <= 0, False)


def lag_labels(lags: np.ndarray) -> list[str]:
    """Labels for the lags, with enough digits to be distinct."""
    for digits in (4, 8, 17):
        labels = [", ".join(f"{end:.{digits}g}" for end in np.atleast_1d(lag)) for lag in lags]
        if len(set(labels)) == len(labels):
            break
    return labels
