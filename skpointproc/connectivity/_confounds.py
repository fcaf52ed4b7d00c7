"""What a correlogram holds beside a baseline and the direct effects of its two streams.

- Bursts, chains and common sources: `Spectra`, by the second-order terms of a linear Hawkes
  process's cross-spectrum (Hawkes 1971, "Spectra of some self-exciting and mutually exciting point
  processes").
- A repeated stimulus: `smoothed_predictor` and `stimulus_misfits`, on the shift predictor.
- Artefacts at lag 0, from `anomaly_at_zero`: `fill_dead_times` and `pile_up`. Peaks at lag 0 that
  reach into the range of lags: `duplicate_pairs`, `spillover` and `synchrony`.
- Peaks beyond the range, from `scan_histograms`: `late_peaks`.

Arrays of ``counts``, and of the ``means`` expected without an effect, are indexed [pair, pool].
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.ndimage import binary_dilation, gaussian_filter1d, maximum_filter1d, median_filter

from .._correlogram.artefacts import DEFICIT, anomaly_at_zero
from .._stats.scan import critical_log_ratio, critical_z, poisson_log_ratio, scan_histograms
from ._lags import LagBins

# A detector's dead time leaves at most this share of the pairs. Inhibition usually leaves more.
DEAD_TIME_DEFICIT = 0.25
# The Fisher information above which a pair measures the size of its stimulus: to 1 part in 7.
MIN_STIMULUS_INFORMATION = 50


class Spectra:
    """Each stream's power spectrum over that of a Poisson stream, from its autocorrelogram.

    Frequencies are in cycles per bin. ``autocorrelograms`` are one-sided, and corrected for the
    ends of the windows. They are tapered by a Tukey window.
    """

    def __init__(self, bins: LagBins, autocorrelograms: np.ndarray, n_events: np.ndarray) -> None:
        self.bins = bins
        self.n_events = n_events
        # Enough frequencies that two effects and an autocorrelogram do not wrap around.
        size = max(bins.size + 2 * bins.last, 3 * bins.size // 2)
        self.frequencies = (np.arange(size) + 0.5) / (2 * size)

        lags = bins.centres[bins.size :]
        level = autocorrelograms[:, bins.size * 3 // 4 :].mean(axis=1, keepdims=True)
        taper = np.cos(np.pi / 2 * np.maximum(2 * lags / bins.size - 1, 0)) ** 2
        excess = (autocorrelograms - level) * taper / np.maximum(n_events, 1)[:, None]
        # Lag 0 is in the first bin of both sides.
        excess[:, 0] *= 0.5 + bins.phase
        waves = np.exp(-2j * np.pi * np.outer(bins.centres, self.frequencies))
        self.power = np.maximum(1 + 2 * excess @ waves[bins.size :].real, 0.05)

        self._to_pools = waves.conj().T @ bins.pooling / size
        self._from_first = waves[bins.size + bins.first :]
        self._from_range = self._from_first[: bins.span]
        whole_range = np.zeros(len(bins.shapes))
        whole_range[bins.in_range] = 1
        filters = np.column_stack((bins.shapes, whole_range)) / np.sqrt(bins.pool_sizes)[:, None]
        gains = np.abs(waves.T @ bins.pooling @ filters) ** 2
        self._gains = gains / gains.sum(axis=0)

    def dispersions(
        self, first: np.ndarray, second: np.ndarray, filters: slice = slice(None)
    ) -> np.ndarray:
        """The variance along each shape, and of the sum over the range, over Poisson's.

        Bartlett's formula: the product of both spectra, averaged with the filter's squared gain.
        """
        tables = [self.power * gain @ self.power.T for gain in self._gains.T[filters]]
        return np.maximum(np.transpose([table[first, second] for table in tables]), 1)

    def in_pools(self, transforms: np.ndarray) -> np.ndarray:
        """The inverse Fourier transform, summed over each pool."""
        return (transforms @ self._to_pools).real

    def deconvolved(self, sources: np.ndarray, curves: np.ndarray) -> np.ndarray:
        """Effects within the range of lags, deconvolved from their source's autocorrelogram."""
        to_range = self._to_pools[:, self.bins.in_range]
        kernels = np.empty_like(curves)
        for source, rows in pd.Series(sources).groupby(sources).indices.items():
            # A low power would blow up the noise.
            convolution = (self._from_range * np.maximum(self.power[source], 0.4) @ to_range).real
            kernels[rows] = curves[rows] @ np.linalg.inv(convolution)
        return kernels

    def indirect(
        self, sources: np.ndarray, targets: np.ndarray, kernels: np.ndarray, is_sure: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs ``first < second`` that these edges touch indirectly, and the counts added.

        With H the transforms [source, target] of the ``kernels``, which are per source event, and P
        the streams' spectra, chains add P H H and its adjoint, and common sources H* P H. An edge
        that ``is_sure`` also adds (P - Poisson's) H, through its source's other events; the part of
        that within the edge's range of lags is left to `deconvolved`.
        """
        d = self.n_events.size

        def matrix(of_edges: np.ndarray) -> sparse.csr_array:
            return sparse.csr_array((of_edges, (sources, targets)), (d, d))

        def paths(transfer: np.ndarray, power: np.ndarray, bursts: np.ndarray) -> sparse.csr_array:
            edges, driven = matrix(transfer), matrix(transfer * power[sources])
            forward = driven @ edges + matrix(bursts)
            return forward + forward.conj().T + edges.conj().T @ driven

        ones = np.ones(sources.size)
        first, second = sparse.triu(paths(ones, np.ones(d), ones), 1).nonzero()
        transfers = kernels @ self._from_first[: kernels.shape[1]]
        powers = self.n_events[:, None] * self.power
        of_bursts = transfers * (powers - self.n_events[:, None])[sources] * is_sure[:, None]
        of_bursts -= self.in_pools(of_bursts)[:, self.bins.in_range] @ self._from_range
        transforms = np.empty((first.size, self.frequencies.size), np.complex64)
        for k in range(self.frequencies.size):
            cross_spectra = paths(transfers[:, k], powers[:, k], of_bursts[:, k]).toarray()
            transforms[:, k] = cross_spectra[first, second]
        return first, second, self.in_pools(transforms)


def smoothed_predictor(between: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The shift predictor ``between`` [pair, bin], scaled to the sum of ``exposure``.

    Its departure from ``exposure`` is smoothed by the Gaussian kernel S of least Mallows's Cp, the
    residual sum of squares + 2 trace(S) variance; S = 0 is a candidate too.
    """
    levels = between.sum(axis=1, keepdims=True) / exposure.sum()
    excess = between - levels * exposure
    variances = between.mean(axis=1)
    best = np.zeros_like(excess)
    lowest = (excess**2).sum(axis=1)
    for width in (8, 4, 2, 1, 0.5, 0.1):
        smoother = gaussian_filter1d(np.eye(exposure.size), width)
        smoothed = excess @ smoother
        risk = ((excess - smoothed) ** 2).sum(axis=1) + 2 * np.trace(smoother) * variances
        best[risk < lowest] = smoothed[risk < lowest]
        lowest = np.minimum(risk, lowest)
    return np.maximum(exposure + best / np.maximum(levels, 1e-9), 0)


def stimulus_misfits(counts: np.ndarray, predictor: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """By what share the stimulus's part is off, in the pairs that measure it: score / information.

    Trials that differ in strength have more of it than the shift predictor shows.
    """
    totals = counts.sum(axis=1, keepdims=True)
    expected = (totals * predictor / predictor.sum(axis=1, keepdims=True).clip(1e-9)).clip(1e-9)
    stimulus = expected - totals * exposure / exposure.sum()
    information = (stimulus**2 / np.maximum(expected, 1)).sum(axis=1)
    scores = (stimulus * (counts - expected) / np.maximum(expected, 1)).sum(axis=1)
    is_measured = information > MIN_STIMULUS_INFORMATION
    return scores[is_measured] / information[is_measured]


def _anomaly_bins(sides: np.ndarray, factor: float, level: np.ndarray, max_bins: int) -> np.ndarray:
    """The bins that `anomaly_at_zero` covers, in counts [side, pair, bin] with this mean."""
    near = sides[..., : max_bins + 1].swapaxes(0, 1)
    return anomaly_at_zero(near, np.arange(1, max_bins + 2), factor, expected=level).n_bins


def fill_dead_times(counts: np.ndarray, bins: LagBins) -> np.ndarray:
    """Fill a dead time that reaches the range of lags, and one bin more, like its neighbours."""
    sides = bins.fold(counts / bins.pool_sizes)
    # Effects in both directions would raise the flanks, so the level is taken beyond the range.
    beyond = sides[..., bins.last : bins.last + bins.span].mean(axis=2).min(axis=0)
    n_dead = _anomaly_bins(sides, DEAD_TIME_DEFICIT, beyond, bins.last)
    counts = counts.copy()
    distances = np.abs(bins.pool_centres)
    for row in np.flatnonzero(n_dead >= bins.first):
        end = min(n_dead[row] + 1, bins.last)
        # The median passes over an effect on one side.
        level = np.median([*sides[:, row, end : end + 4].mean(axis=1), beyond[row]])
        counts[row, (distances >= bins.first) & (distances < end)] = level
    return counts


def pile_up(counts: np.ndarray, means: np.ndarray, bins: LagBins) -> np.ndarray:
    """The residuals in the two bins beside a deficit or a spike at lag 0, within the range of lags.

    A spike sorter moves there the events that it cannot detect any closer, or takes them away.
    That at most triples a bin. The deficit may be on one side only.
    """
    # The far level guards against a baseline that bursts have raised near 0.
    ends = [0, 1, 2, -3, -2, -1]
    far = (counts[:, ends] / bins.pool_sizes[ends]).mean(axis=1)
    level = np.minimum(means[:, bins.zero], far)
    sides = bins.fold(counts, bins.first + 2)
    deficits = [
        _anomaly_bins(tested, DEFICIT, level, bins.first)
        for tested in (sides, sides[:1], sides[1:])
    ]
    both = sides.sum(axis=0, keepdims=True)
    spikes = _anomaly_bins(both, 3, np.maximum(2 * level, both[0, :, 1]), 1)
    widths = np.max([*deficits, spikes], axis=0)
    rows = np.flatnonzero(widths)
    distances = np.abs(bins.pool_centres)
    is_beside = (distances >= bins.first) & (distances < widths[rows, None] + 2)
    added = np.zeros(means.shape)
    added[rows] = np.minimum(counts[rows] - means[rows], 2 * means[rows]) * is_beside
    return added


def _central_excess(
    counts: np.ndarray, means: np.ndarray, bins: LagBins
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of events nearer 0 than the range beyond those expected, and their log ratio."""
    seen, expected = (values[:, bins.central].sum(axis=1) for values in (counts, means))
    return seen - expected, poisson_log_ratio(seen, expected)


def duplicate_pairs(
    counts: np.ndarray,
    means: np.ndarray,
    miscounted: np.ndarray,
    spectra: Spectra,
    streams: np.ndarray,
) -> np.ndarray:
    """A duplicate pairs with the other events of its stream, and so copies the autocorrelogram.

    An event lost in a dead time takes those pairs away. ``miscounted`` are the pairs near 0 that
    ``counts`` hold beyond the true ones. The first array takes the duplicates to be half from
    either of the two ``streams``, and the second is the error if they are all from one.
    """
    excess, log_ratios = _central_excess(counts, means, spectra.bins)
    critical = critical_log_ratio(2) * spectra.dispersions(streams[0], streams[1], slice(1))[:, 0]
    n_duplicates = np.where(np.abs(log_ratios) > critical, excess - miscounted, 0)
    rows = np.flatnonzero(n_duplicates)
    one, other = spectra.in_pools(spectra.power - 1)[streams[:, rows]]
    added = np.zeros((2, *counts.shape))
    added[:, rows] = np.array([one + other, one - other]) * n_duplicates[rows, None] / 2
    return added


def spillover(counts: np.ndarray, means: np.ndarray, bins: LagBins) -> np.ndarray:
    """The geometric tail, within the range of lags, of a peak in the last bin before it.

    The peak must be significant, and its tail must lower Akaike's criterion.
    """
    added = np.zeros(means.shape)
    edge = slice(bins.in_range.start - 1, bins.in_range.start + 1)
    for way in (slice(None), slice(None, None, -1)):
        seen, expected = counts[:, way][:, edge], means[:, way][:, edge]
        before, inside = (seen - expected).T
        is_peak = (poisson_log_ratio(seen, expected) > [critical_log_ratio(), 1]).all(axis=1)
        # What falls more slowly than by half in a bin is the baseline's.
        ratios = np.clip(inside / np.maximum(before, 1e-9), 0, 0.5)
        rows = np.flatnonzero(is_peak & (before > inside))
        tails = inside[rows, None] * ratios[rows, None] ** np.arange(bins.span)
        added[:, way][rows, bins.in_range] = tails
    return added


def synchrony(counts: np.ndarray, means: np.ndarray, bins: LagBins) -> np.ndarray:
    """What both sides have, within the range of lags, of a peak that falls from lag 0."""
    excess, log_ratios = _central_excess(counts, means, bins)
    rows = np.flatnonzero(log_ratios > critical_log_ratio())
    sides = bins.fold(counts[rows] - means[rows], bins.last)[..., bins.first :]
    # The lower side is mostly low by chance, so it is raised by one standard error.
    both = np.minimum(sides.mean(axis=0), sides.min(axis=0) + np.sqrt(means[rows, bins.zero, None]))
    shared = np.minimum.accumulate(both, axis=1).clip(0, excess[rows, None] / (2 * bins.first))
    added = np.zeros(means.shape)
    added[rows, bins.in_range] = added[:, ::-1][rows, bins.in_range] = shared
    return added


def late_peaks(
    counts: np.ndarray, means: np.ndarray, dispersion: np.ndarray, bins: LagBins
) -> np.ndarray:
    """The counts less a running median, around each sharp peak beyond the range of lags.

    A smooth baseline that bends to such a peak misses the range. The scan's level holds over all
    pairs and both directions.
    """
    n_pairs = len(counts)
    densities = counts / bins.pool_sizes
    # The baseline can bend to one wide pool, so a pool is also compared with those 2 to 4 away:
    # a peak may straddle two pools, and a fast rhythm has further peaks within four.
    highest = np.pad(maximum_filter1d(densities, 3), ((0, 0), (3, 3)), "edge")
    nearby = np.maximum(highest[:, :-6], highest[:, 6:])
    expected = np.minimum(means, np.maximum(1.2 * nearby * bins.pool_sizes, 1))
    # Two pools together have at most root 2 times the larger of their Pearson residuals.
    least = critical_z(2 * n_pairs) ** 2 / 2 * expected
    tested = np.flatnonzero(((counts - expected).clip(0) ** 2 > least).any(axis=1))
    counts, expected, densities = counts[tested], expected[tested], densities[tested]
    heights = densities - np.median(densities, axis=1, keepdims=True)
    beyond = slice(bins.in_range.stop, None)
    pools = np.arange(bins.zero - bins.last)
    is_peak = np.zeros(counts.shape, bool)
    for way in (slice(None), slice(None, None, -1)):
        seen, null = counts[:, way][:, beyond], expected[:, way][:, beyond]
        # What only falls from within the range is the tail of an effect there.
        in_range = heights[:, way][:, bins.in_range].max(axis=1, keepdims=True)
        null = np.where(heights[:, way][:, beyond] > 1.5 * in_range, null, np.maximum(seen, null))
        peak = scan_histograms(seen, null, dispersion[tested], max_bins=2)
        is_found = peak._replace(n_tests=peak.n_tests * 2 * n_pairs).is_significant
        is_inside = (peak.low[:, None] <= pools) & (pools <= peak.high[:, None])
        is_peak[:, way][:, beyond] = is_found[:, None] & is_inside

    excess = np.zeros(means.shape)
    if (rows := np.flatnonzero(is_peak.any(axis=1))).size:
        levels = median_filter(densities[rows], (1, 2 * bins.span + 1))
        is_near = binary_dilation(is_peak[rows], np.ones((1, bins.span | 1)))
        is_near &= np.abs(bins.pool_centres) >= bins.last
        excess[tested[rows]] = (counts[rows] - levels * bins.pool_sizes) * is_near
    return excess
