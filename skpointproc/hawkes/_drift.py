"""Do the rates vary more than a stationary Hawkes process would let them? Tests on binned counts.

They need no fitted kernel, so both estimators share them, and they cost a few transforms.

A kernel with the branching n and the mean delay b raises the spectrum of the counts at low
frequencies by a *hump*: a Lorentzian of the height A = 1 / (1 - n)**2 and the correlation time
b / (1 - n) (Hawkes 1971). So does a random drift, and no statistic can tell the two apart where
their spectra are equal. `is_kernel` draws the line. Spectra with and without a drift are then
compared by their penalised Whittle likelihood, on cosine coefficients (Müller and Watson 2008,
"Testing models of low-frequency variability").
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.special import stdtr

from .._stats.periodogram import noise_level
from .._stats.scan import LEVEL

# A hump is a kernel if the time observed is this many times b / (1 - n)**2, or b is at most this
# many mean gaps.
MIN_SPANS, MAX_SHORT_GAPS = 16, 5
# Between windows, if a window is this many correlation times long; and beyond doubt from this many.
MIN_WINDOW_SPANS, SLOW_WINDOW_SPANS = 0.7, 3.5
# In log-likelihood: what a kernel costs, a drift, one with long memory, and a smooth one that a
# kernel could resemble.
KERNEL_PENALTY, DRIFT_PENALTY, LONG_PENALTY, SMOOTH_PENALTY = 3.0, 4.0, 5.0, 7.0
# A long support is costly, so a slow kernel is reported only with this much further evidence.
MEMORY_MARGIN = 3.0
# The cosines of the whole time and of each window; those that a smooth drift may reach.
N_COSINES, N_WINDOW_COSINES, MAX_SMOOTH_COSINES = 1024, 16, 100
# The spectral exponents of rates that vary at every time scale.
LONG_MEMORY = np.array([0.5, 0.75, 1])
# A hump only approximates the spectrum, so no band counts as more coefficients than this.
MAX_BAND_WEIGHT = 100
# Streams with fewer events are tested only as part of the sum of all.
MIN_EVENTS = 20
MAX_CELLS = 2**22
# The search for a line: its bins, the ordinates that give the noise, and the finest bin in gaps.
MIN_BINS, MAX_BINS, N_NEIGHBOURS, BINS_PER_GAP = 2**10, 2**16, 64, 8


class Record(NamedTuple):
    """Events by their time since their window's start; ``starts`` are on the baseline's clock.

    The tests have a *column* for each stream, and one for their sum if there are several.
    """

    elapsed: np.ndarray
    windows: np.ndarray
    codes: np.ndarray
    n_streams: int
    starts: np.ndarray
    lengths: np.ndarray

    def counts(
        self, cells: np.ndarray, n_cells: int, rows: Any = slice(None), dtype: type = int
    ) -> np.ndarray:
        """Indexed [column, cell], given the cell of each of the events ``rows``."""
        places = self.codes[rows] * np.intp(n_cells)
        places += cells
        counts = np.bincount(places, minlength=self.n_streams * n_cells).reshape(-1, n_cells)
        return with_sum(counts.astype(dtype, copy=False))

    def times(self, starts: np.ndarray) -> np.ndarray:
        """If the windows have these starts."""
        return self.elapsed + (starts if starts.size == 1 else starts[self.windows])

    @property
    def totals(self) -> np.ndarray:
        return with_sum(np.bincount(self.codes, minlength=self.n_streams))


def _bins(times: np.ndarray, length: float, n_bins: int) -> np.ndarray:
    """The times are overwritten."""
    times *= n_bins / length
    return np.minimum(times, n_bins - 1, out=times).astype(int)


def with_sum(by_stream: np.ndarray) -> np.ndarray:
    """The columns, along the first axis."""
    return np.concatenate((by_stream, by_stream.sum(axis=0)[None]))[: 2 * len(by_stream) - 1]


class Finding(NamedTuple):
    """``dispersion`` is each column's Fano factor without the variation, at its time scale."""

    is_found: bool
    dispersion: np.ndarray
    # The mean delay of the slowest kernel that shows, or the period of a rhythm; else 0.
    scale: float = 0.0


def is_kernel(height: Any, spans: Any) -> Any:
    """Whether a hump is taken as excitation, where the time observed is ``spans`` of its own."""
    return spans >= MIN_SPANS * np.sqrt(height)


class Humps(NamedTuple):
    """Factors on the variances of cosine coefficients, indexed [hump, band]. The first is flat.

    ``spans`` is the length of the transformed time, in correlation times.
    """

    edges: np.ndarray
    heights: np.ndarray
    spans: np.ndarray
    is_smooth: np.ndarray
    is_long: np.ndarray
    factors: np.ndarray


@cache
def _humps(first: int, stop: int) -> Humps:
    """On a grid of heights and spans, for bands of a third of an octave of the cosines.

    With u = pi j / span, an exponential covariance gives the coefficient j a variance in
    proportion to 1 / (1 + u**2) - 2 (1 - (-1)**j exp(-span)) / (span (1 + u**2)**2), and the mean
    half that correction. A smooth drift falls as 1 / (1 + u**4), and one with long memory as a
    power of j.
    """
    edges = np.unique(np.append(first, np.rint(2 ** np.arange(0, math.log2(stop) + 0.1, 1 / 3))))
    heights = 2 ** np.concatenate(
        ([-2, -1], np.arange(0.5, 4, 0.5), np.arange(4, 12), [13, 15, 18])
    )
    spans = 2 ** np.arange(-0.5, math.log2(np.pi * stop) + 1, 0.5)
    j = np.arange(first, stop)
    u = np.pi * j / spans[:, None]
    ends = (2 - (j == 0)) * (1 - (-1.0) ** j * np.exp(-spans[:, None])) / spans[:, None]
    is_slow = spans < np.pi * MAX_SMOOTH_COSINES * first
    of_kernels = 1 / (1 + u**2) - ends / (1 + u**2) ** 2
    powers = LONG_MEMORY[: 3 * first, None]
    curves = np.vstack((of_kernels, 1 / (1 + u[is_slow] ** 4), 1 / j**powers))
    curves = np.add.reduceat(curves, edges[:-1].astype(int) - first, axis=1) / np.diff(edges)
    curve, height = (part.ravel() for part in np.meshgrid(range(len(curves)), heights))
    height = np.append(1, height)
    curve = np.append(spans.size - 1, curve)
    factors = 1 + (height[:, None] - 1) * curves[curve]
    all_spans = np.concatenate((spans, spans[is_slow], np.full(powers.size, spans[0])))[curve]
    kinds = curve >= spans.size, curve >= len(curves) - powers.size
    return Humps(edges.astype(int) - first, height, all_spans, *kinds, factors)


def _best_pair(
    power: np.ndarray, weights: np.ndarray, *families: tuple[np.ndarray, np.ndarray]
) -> tuple[int, int, float, float]:
    """The members of two families whose product is the likeliest spectrum, its scale and its cost.

    A family has factors [member, band] and penalties. With the scale profiled out, minus Whittle's
    log-likelihood is (W log(mean of power / factor) + the sum of log factor) / 2, for W weights.
    """
    (first, first_cost), (second, second_cost) = (
        ((1 / factors).astype(np.float32), (np.log(factors) @ weights / 2 + penalties))
        for factors, penalties in families
    )
    scales = first * (power * weights / weights.sum()).astype(np.float32) @ second.T
    costs = np.log(scales + np.float32(1e-30))
    costs *= weights.sum() / 2
    costs += first_cost.astype(np.float32)[:, None]
    costs += second_cost.astype(np.float32)
    i, j = np.unravel_index(costs.argmin(), costs.shape)
    return int(i), int(j), float(scales[i, j]), float(costs[i, j])


def _band_means(squares: np.ndarray, humps: Humps, n_series: int) -> tuple[np.ndarray, np.ndarray]:
    """Of squared coefficients [column, cosine] that are means over series; and their weights."""
    sizes = np.diff(humps.edges)
    means = np.add.reduceat(squares, humps.edges[:-1], axis=1) / sizes
    return means, 1 / (1 / (n_series * sizes) + 1 / MAX_BAND_WEIGHT)


def slow_drift(record: Record) -> Finding:
    """A variation over the whole time, with the windows end to end; and the slowest kernel.

    The spectrum is that of a kernel, times that of a drift or of another kernel.
    """
    n_bins = 2 * N_COSINES
    duration = record.lengths.sum()
    times = record.times(np.cumsum(record.lengths) - record.lengths)
    counts = record.counts(_bins(times, duration, n_bins), n_bins)
    totals = counts.sum(axis=1)
    cosines = fft.dct(counts, norm="ortho")[:, 1:N_COSINES]
    humps = _humps(1, N_COSINES)
    power, weights = _band_means(cosines**2 * n_bins / np.maximum(totals, 1)[:, None], humps, 1)
    columns = np.flatnonzero(totals >= MIN_EVENTS)
    multiplicity = math.log(max(columns.size, 1))
    delays = 1 / (humps.spans * np.sqrt(humps.heights))
    dispersion = np.ones(totals.size)
    is_found = False
    slowest = 0.0
    for column in columns:
        is_short = delays * min(totals[column], totals[: record.n_streams].max()) <= MAX_SHORT_GAPS
        # Faster kernels have raised the whole band, and count towards the branching.
        faster = max(power[column, -3:].mean(), 1)
        is_steady = is_kernel(faster * humps.heights, humps.spans) | is_short
        is_drift = ~is_steady | humps.is_smooth
        penalties = np.where(is_drift, DRIFT_PENALTY, KERNEL_PENALTY) + multiplicity
        penalties[is_steady & humps.is_smooth] = SMOOTH_PENALTY + multiplicity
        penalties[humps.is_long] = LONG_PENALTY + multiplicity
        penalties[is_drift & ((humps.heights < 1) | is_short)] = np.inf
        penalties[0] = 0
        kernels = np.flatnonzero(~is_drift)
        # Most spectra need one hump at most, and the search of all pairs is the main cost.
        kept = _promising(power[column], weights, humps.factors, penalties, kernels)
        families = ((humps.factors[rows], penalties[rows]) for rows in kept)
        i, j, scale, cost = _best_pair(power[column], weights, *families)
        chosen = np.array([kept[0][i], kept[1][j]])
        is_found |= is_drift[chosen].any()
        # A line among the first cosines fits no hump, and would push the scale far too low.
        steady = scale * humps.heights[chosen[~is_drift[chosen]]].prod()
        dispersion[column] = max(steady, power[column, weights > MAX_BAND_WEIGHT / 5].min())
        memories = delays[chosen] * (~is_drift[chosen] & (humps.heights[chosen] > 1))
        if memories.max() > slowest:
            shorter = np.append(0, kernels[delays[kernels] < memories.max() / 4])
            families = (
                (humps.factors[k], penalties[k]) for k in (chosen[[memories.argmin()]], shorter)
            )
            if _best_pair(power[column], weights, *families)[3] > cost + MEMORY_MARGIN:
                slowest = memories.max()
    return Finding(bool(is_found), dispersion, slowest * duration)


def _promising(
    power: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    penalties: np.ndarray,
    kernels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The humps of both families that need a search: few, if the best kernel leaves nothing."""
    every = factors, penalties
    flat = factors[:1], penalties[:1]
    best = _best_pair(power, weights, flat, every)[1]
    further = _best_pair(power, weights, (factors[[best]], penalties[:1]), every)[1]
    if best in kernels and not further:
        return np.array([best]), np.array([0])
    return kernels, np.flatnonzero(np.isfinite(penalties))


def across_windows(record: Record) -> tuple[Finding, Finding]:
    """Whether the windows differ in their levels, and whether they share a course.

    Each window has its own cosines. Levels raise the first of them above the hump that the others
    show. A shared course gives them a mean, which Student's t tests.
    """
    n_bins = 2 * N_WINDOW_COSINES
    n = min(record.lengths.size, max(MAX_CELLS // (n_bins * (record.n_streams + 1)), 2))
    rows = slice(record.windows.searchsorted(n))
    windows = record.windows[rows].astype(np.intp)
    bins = (record.elapsed[rows] / record.lengths[windows] * n_bins).astype(int).clip(0, n_bins - 1)
    counts = record.counts(windows * n_bins + bins, n * n_bins, rows).reshape(-1, n, n_bins)
    totals = counts.sum(axis=(1, 2))
    shares = record.lengths[:n, None] / record.lengths[:n].sum()
    expected = np.maximum(totals, 1)[:, None, None] * shares / n_bins
    cosines = fft.dct((counts - expected) / np.sqrt(expected), norm="ortho")[..., :N_WINDOW_COSINES]
    columns = np.flatnonzero(totals >= MIN_EVENTS)

    # A window weighs by its length, as a course that all share would.
    means = (cosines * np.sqrt(shares)).sum(axis=1)
    variances = np.square(cosines - means[:, None] * np.sqrt(shares)).sum(axis=1) / (n - 1)
    t = np.abs(means[columns, 1:]) / np.sqrt(np.maximum(variances[columns, 1:], 1e-9))
    is_shared = (2 * stdtr(n - 1, -t) * t.size < LEVEL).any()

    humps = _humps(0, N_WINDOW_COSINES)
    power, weights = _band_means(variances, humps, n - 1)
    multiplicity = math.log(max(columns.size, 1))
    levels = np.ones((40, weights.size))
    levels[:, 0] = 2 ** np.arange(0, 20, 0.5)
    of_levels = levels, (levels[:, 0] > 1) * (KERNEL_PENALTY + multiplicity)
    dispersion = np.ones(totals.size)
    differ = False
    for column in columns:
        # A kernel that outlasts half a window resembles levels, and must fit better than they
        # do. The more that faster kernels have raised the whole band, the less it is believed.
        least = min(MIN_WINDOW_SPANS * max(power[column, -1], 1) ** 2, SLOW_WINDOW_SPANS)
        kernels = np.flatnonzero(humps.spans >= least)
        penalties = (humps.spans[kernels] < 2) * (KERNEL_PENALTY + 1 + multiplicity)
        of_kernels = humps.factors[kernels], penalties
        kernel, level, scale, _ = _best_pair(power[column], weights, of_kernels, of_levels)
        dispersion[column] = scale * humps.factors[kernels[kernel], 0]
        differ |= level > 0
    of_course = np.maximum(variances[:, 1:5].mean(axis=1), 1e-9)
    return Finding(differ, dispersion), Finding(bool(is_shared), of_course)


def rhythm(record: Record) -> Finding:
    """Fisher's test of a spectral line, against the median of the neighbouring ordinates.

    Faster rhythms need finer bins, so they are sought in shorter and shorter stretches of time.
    """
    times = record.times(record.starts)
    totals = record.totals
    busiest = int(totals[: record.n_streams].max())
    n_bins = int(np.clip(2 ** (4 * busiest).bit_length(), MIN_BINS, MAX_BINS))
    best = math.log(LEVEL), Finding(False, np.ones(totals.size))
    stretches = list(_stretches(record, times, n_bins))
    for rows, begin, length in stretches:
        power, duty = _periodogram(record, times, rows, begin, length, n_bins)
        # The drift's test covers the first cycles.
        runs = power[:, N_NEIGHBOURS // 2 : -N_NEIGHBOURS // 2].reshape(-1, N_NEIGHBOURS)
        peaks = np.maximum.reduceat(runs.ravel(), np.arange(0, runs.size, N_NEIGHBOURS))
        # Medians are slow, and a line also stands out from the mean.
        heights = -peaks / np.maximum(np.einsum("ij->i", runs), 1e-9)
        top = np.argpartition(heights, min(8, heights.size - 1))[:8]
        ratios = peaks[top] / np.maximum(noise_level(runs[top].T, N_NEIGHBOURS)[0], 0.1)
        # Snedecor's law. The median is about half as efficient as the mean, and gaps between the
        # windows make neighbouring ordinates alike.
        n_free = max(N_NEIGHBOURS / 2 * duty, 2)
        log_p = math.log(runs.size * len(stretches)) - n_free * math.log1p(ratios.max() / n_free)
        if log_p < best[0]:
            column, run = divmod(int(top[ratios.argmax()]), len(runs) // len(power))
            near = power[:, N_NEIGHBOURS // 2 + run * N_NEIGHBOURS :][:, :N_NEIGHBOURS]
            cycles = N_NEIGHBOURS // 2 + run * N_NEIGHBOURS + int(near[column].argmax())
            period = _refined_period(record, times, column, cycles / length, 1 / length)
            best = log_p, Finding(True, noise_level(near.T, N_NEIGHBOURS)[0], period)
    return best[1]


def slow_period(record: Record) -> float:
    """That of the highest ordinate among the first few, whether or not it is significant."""
    times = record.times(record.starts)
    rows, begin, length = next(_stretches(record, times, MIN_BINS))
    power = _periodogram(record, times, rows, begin, length, MIN_BINS)[0][:, 3:N_NEIGHBOURS]
    column, index = np.unravel_index(power.argmax(), power.shape)
    return _refined_period(record, times, int(column), (index + 3) / length, 1 / length)


def _stretches(record: Record, times: np.ndarray, n_bins: int) -> Iterator[tuple[Any, Any, Any]]:
    """Rows, start and length of the whole time, and of quarters that begin the longest window."""
    begin = record.starts.min()
    length = (record.starts + record.lengths).max() - begin
    yield slice(None), begin, length
    begin, n_events = record.starts[record.lengths.argmax()], times.size
    while n_events * BINS_PER_GAP > n_bins and length > 1e-9 * record.lengths.max():
        length /= 4
        rows = np.flatnonzero((times >= begin) & (times < begin + length))
        n_events = rows.size
        yield rows, begin, length


def _periodogram(
    record: Record, times: np.ndarray, rows: Any, begin: float, length: float, n_bins: int
) -> tuple[np.ndarray, float]:
    """Of the counts less their means, [column, cycles]; and the share of the time that is observed.

    For Poisson streams the ordinates have the mean 1. Realizations on one clock are overlaid.
    """
    bins = _bins(times[rows] - begin, length, n_bins)
    counts = record.counts(bins, n_bins, rows, np.float32)
    totals = counts.sum(axis=1, keepdims=True)
    duty = 1.0
    if record.lengths.size > 1:
        ends = np.concatenate((record.starts, record.starts + record.lengths)) - begin
        order = ends.argsort()
        n_open = np.where(order < record.lengths.size, 1, -1).cumsum()[:-1]
        observed = np.append(0, np.cumsum(n_open * np.diff(ends[order])))
        exposure = np.diff(np.interp(np.linspace(0, length, n_bins + 1), ends[order], observed))
        counts -= totals * (exposure / exposure.sum()).astype(np.float32)
        duty = exposure.sum() ** 2 / (exposure @ exposure) / n_bins
    transform = fft.rfft(counts)[:, :-1]
    power = transform.real**2 + transform.imag**2
    power *= (totals >= MIN_EVENTS) / np.maximum(totals, 1)
    return power, duty


def _refined_period(
    record: Record, times: np.ndarray, column: int, frequency: float, margin: float
) -> float:
    """The maximum of the whole record's periodogram, within ``margin`` of a frequency.

    The events are demodulated, so that few bins serve. Each window's integral of the mean rate is
    taken off as a weight at either of its ends.
    """
    if column < record.n_streams:
        times = times[record.codes == column]
    ends = np.concatenate((record.starts, record.starts + record.lengths))
    of_ends = np.repeat([-1, 1], record.lengths.size) / (2j * np.pi * frequency)
    weights = np.append(np.ones(times.size), of_ends * times.size / record.lengths.sum())
    span = np.ptp(ends)
    turns = (np.append(times, ends) - ends.min()) / span
    weights *= np.exp(-2j * np.pi * frequency * span * turns)
    n_bins = min(16 * 2 ** math.ceil(math.log2(margin * span + 1)), MAX_CELLS // 64)
    bins = np.rint(turns * n_bins).astype(int)
    binned = np.bincount(bins, weights.real) + 1j * np.bincount(bins, weights.imag)
    offsets = fft.fftfreq(64 * n_bins, span / n_bins)
    power = np.abs(fft.fft(binned, offsets.size)) * (np.abs(offsets) <= margin)
    return float(1 / (frequency + offsets[power.argmax()]))
