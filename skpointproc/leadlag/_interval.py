"""A confidence interval for the position of the peak."""

import numpy as np
from scipy.special import ndtri, stdtrit

from .._checks import noted_warnings
from .._core.blocks import balanced_signs
from .._core.smoothing import Kernel
from ._ladder import Ladder, climb
from ._sample import MIN_BLOCKS, Sample
from ._search import central_lag

N_RIVALS = 32
# The quantile of the strays that is stretched to the level. At a sharp peak half the data err many
# times as much as all do, and their tail would give a far too wide interval.
MEASURED = 0.8
# The steadiest of several bandwidths looks steadier than it is.
SELECTION = 1.3
# The log Bayes factor from which smoothing is taken not to move the peak.
SYMMETRIC = 1.0
# Otherwise it may: by one bandwidth for any single peak, and a little more at a sharp edge.
BIAS = 1.25


def lag_interval(sample: Sample, kernel: Kernel, lag: float, level: float) -> tuple[float, float]:
    """In ticks and in the caller's order. It holds ``lag``, the estimate."""
    edge, n_blocks = sample.max_lag.ticks, sample.cuts.size - 1
    if n_blocks < MIN_BLOCKS:
        return -edge, edge
    # The fit has given these warnings.
    with noted_warnings():
        ladder = climb(sample, kernel, N_RIVALS)
    widths = np.array([ladder.candidates.bandwidths[k].ticks for k in ladder.admitted])
    lags = np.array([central_lag(ladder.candidates.peaks[k].pieces) for k in ladder.admitted])
    strays = _strays(sample, kernel, ladder, lags)
    stretch = SELECTION * stdtrit(n_blocks - 1, (1 + level) / 2) / ndtri((1 + MEASURED) / 2)
    nearby, farthest = np.quantile(strays, [MEASURED, level], axis=1)
    # Strays beyond the reach of every kernel are to another peak, which no stretching foresees.
    margins = np.maximum(stretch * nearby, farthest * (farthest > 2 * widths).all())
    if ladder.is_biased or ladder.posterior.symmetry < SYMMETRIC:
        margins += BIAS * widths
    best = margins.argmin()
    ends = np.append(
        lags[best] + margins[best] * np.array([-1, 1]),
        ladder.posterior.quantiles([(1 - level) / 2, (1 + level) / 2]),
    )
    # A rounded clock moves each lag by less than a tick, and may move all of them alike.
    ends = np.append(sample.sign * ends, [lag - 1, lag + 1]).clip(-edge, edge)
    return float(ends.min()), float(ends.max())


def _strays(sample: Sample, kernel: Kernel, ladder: Ladder, lags: np.ndarray) -> np.ndarray:
    """How far the peak of each half of the blocks lies from ``lags``; shape (bandwidths, halves).

    A half differs from the whole about as the whole does from the truth. Its peak is sought among
    the whole's highest places, and ever more densely towards the whole's own peak.
    """
    found, edge = ladder.candidates, sample.max_lag.ticks
    steps = 2 ** (-np.arange(-4, 80) / 4)
    steps = np.concatenate((-steps, [0], steps))
    searches = []
    for k, lag in zip(ladder.admitted, lags, strict=True):
        width = found.bandwidths[k].ticks
        near = np.rint(lag + width * steps).clip(-edge, edge)
        searches.append((np.union1d(near, found.peaks[k].rivals[:, 0]), width))
    reach = edge + searches[-1][1]
    blocks = sample.by_block(lambda t: [kernel.sums(t, *s) for s in searches], -reach, reach)
    signs, strays = balanced_signs(len(blocks)), []
    for sums, (points, _), lag in zip(zip(*blocks, strict=True), searches, lags, strict=True):
        halves = np.concatenate((1 + signs, 1 - signs)) @ np.array(sums)
        is_top = halves >= halves.max(axis=1, keepdims=True) * (1 - 1e-12)
        strays.append((is_top * np.abs(points - lag)).max(axis=1))
    return np.array(strays)
