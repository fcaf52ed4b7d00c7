"""Periods that put peaks in a correlogram without any lead: a shared timer, and a hidden grid.

A timer is a spectral line of the event times of both streams. A clock's grid is a line in the
characteristic function of one stream's gaps, which keep their phase when that clock drifts.
"""

import math

import numpy as np

from .._core.walk import Stream
from .._stats.periodogram import folded_transform, fundamental, noise_level
from .._stats.scan import LEVEL, critical_log_ratio, critical_z, poisson_log_ratio
from ..events._clock import TimeScale, snap
from ..events._views import StreamPair

# Timers have round periods: these times a power of ten, in the unit of the stamps or in seconds.
ROUND_PERIODS = np.array([1, 1.2, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6])
# The cycles that a period needs to be told from a trend, and the events that a spectrum needs.
MIN_CYCLES, MIN_EVENTS = 10, 50
# The cost of the search: powers of ten, bins of a fold, and harmonics that are summed.
MAX_FOLDS, MAX_BINS, MAX_HARMONICS = 7, 2**18, 4096
# The gaps that are sampled from a stream, and the bins of their histogram.
N_GAPS, N_GAP_BINS = 1024, 2**12
# The mean cosine of the gaps' phases is the square of the share of stamps on the grid.
MIN_COHERENCE = 0.2
# Exact multiples are so unlikely that this share of the gaps shows a grid.
MIN_EXACT_SHARE = 0.015
# A periodic stream has one gap; a grid shows as several multiples of its step.
MIN_MULTIPLES = 5


def shared_period(pair: StreamPair) -> float:
    """A period in ticks whose phases both streams favour; 0 if there is none.

    Of several it is the longest, since shifts by it respect its divisors too.
    """
    if min(pair.counts) < MIN_EVENTS:
        return 0.0
    # Without dithering, the clock's own grid would be a period that both streams share.
    rng = np.random.default_rng(0)
    times = [
        stream.ticks - pair.starts[0] + rng.random(stream.ticks.size)
        for stream in (pair.first, pair.second)
    ]
    timer, rhythm = _round_period(pair, times), _any_period(pair, times)
    if not (timer and rhythm):
        return timer or rhythm
    # A fold can also catch some multiple of a rhythm, which is then no round number.
    digits = 10 ** (math.log10(pair.timescale.from_ticks(timer)) % 1)
    is_round = np.isclose(digits, [*ROUND_PERIODS, 10]).any()
    return timer if rhythm < 1.01 * timer and (is_round or rhythm > 0.99 * timer) else rhythm


def _round_period(pair: StreamPair, times: list[np.ndarray]) -> float:
    """Epoch folding at 6 times a power of ten, which has every round period as a harmonic."""
    timescale = pair.timescale
    longest = timescale.from_ticks(pair.lengths.max())
    n_bins = min(2 ** math.ceil(math.log2(16 * pair.n_events)), MAX_BINS)
    cycles = np.outer(6 * 10.0 ** np.arange(1, 6), 1 / ROUND_PERIODS).ravel()
    top = math.floor(math.log10(longest / 12))
    for power in range(top, top - MAX_FOLDS, -1):
        fold = float(timescale.measure(6 * 10.0**power))
        if period := _by_harmonic_sum(times, fold, cycles, n_bins):
            # The fold's bins may hide the harmonics that tell this period from its divisors.
            finer = _by_harmonic_sum(times, 12 * period, 12 * np.arange(1.0, 101), n_bins)
            return float(snap(finer or period))
    return 0.0


def _by_harmonic_sum(
    times: list[np.ndarray], fold: float, cycles: np.ndarray, n_bins: int
) -> float:
    """``fold`` over that number of ``cycles`` whose harmonics are most significant; 0 if none are.

    A narrow pulse spreads its power over many harmonics, so the first m are averaged, for every m
    (the H-test of de Jager, Raubenheimer and Swanepoel 1989). By Chernoff's bound, the mean of m
    unit exponentials exceeds x with a chance below exp(-m (x - 1 - log x)).
    """
    is_visible = (cycles >= MIN_CYCLES) & (cycles <= min(n_bins / 8, fold / 3))
    cycles = np.rint(cycles[is_visible]).astype(int)
    if not cycles.size:
        return 0.0
    power, exponents = _shared_power(times, fold, n_bins), []
    for step in cycles:
        harmonics = power[step::step][:MAX_HARMONICS]
        m = np.arange(1, harmonics.size + 1)
        means = np.maximum(np.cumsum(harmonics) / m, 1)
        exponents.append((m * (means - 1 - np.log(means))).max())
    # Sums of nearly as many harmonics are nearly the same test, so four per octave of m count.
    n_tests = MAX_FOLDS * cycles.size * 4 * math.log2(MAX_HARMONICS)
    is_significant = max(exponents) > math.log(n_tests / LEVEL)
    return fold / cycles[np.argmax(exponents)] if is_significant else 0.0


def _any_period(pair: StreamPair, times: list[np.ndarray]) -> float:
    """The period of the `fundamental` in the longest window, for one that is not round."""
    window = int(pair.lengths.argmax())
    times = [
        all_times[slice(*stream.offsets[window : window + 2])]
        for all_times, stream in zip(times, (pair.first, pair.second), strict=True)
    ]
    if min(map(len, times)) < MIN_EVENTS:
        return 0.0
    # Padding to twice the length keeps a line from falling between two frequencies.
    fold = 2 * float(pair.lengths[window])
    n_bins = min(2 ** math.ceil(math.log2(32 * sum(map(len, times)))), 8 * MAX_BINS)
    power = _shared_power(times, fold, n_bins)[: int(fold / 3)]
    power[: 8 * MIN_CYCLES] = 0
    # The noise level is itself estimated, and dependent streams share their largest ordinates.
    line = fundamental(power / 1.5, line_width=4, level=LEVEL / 6)
    return fold / line if line else 0.0


def _shared_power(times: list[np.ndarray], fold: float, n_bins: int) -> np.ndarray:
    """The smaller of both whitened periodograms at each multiple of 1 / ``fold``, with mean 1."""
    powers = []
    for stream_times in times:
        power = np.abs(folded_transform(stream_times, fold, n_bins)) ** 2
        # Padding makes neighbouring ordinates alike, so every second one is enough.
        level = np.repeat(noise_level(power[::2], 64), 2)
        # Bursts colour the spectrum, most steeply at its low end.
        level[:512] = noise_level(power[:512], 16)
        powers.append(power / np.maximum(level, 1e-3 * stream_times.size))
    # The smaller has the mean 1/2 for independent streams, and up to 1 at frequencies where they
    # are coherent. Its law is then not exponential, so a median would misjudge that mean.
    smaller = np.minimum(*powers).reshape(-1, 1024)
    winsorised = np.minimum(smaller, critical_log_ratio(100)).mean(axis=1, keepdims=True)
    return (smaller / np.maximum(winsorised, 0.5)).ravel()


def hidden_grid(stream: Stream, timescale: TimeScale, smoothing: float) -> float:
    """The longest step in ticks that many gaps are multiples of, if above ``smoothing``; or 0.

    Tried are the round steps, the gaps' common divisor, and the period that the short gaps show.
    """
    rows = np.unique(np.linspace(0, stream.ticks.size - 2, N_GAPS).astype(int))
    gaps = stream.ticks[rows + 1] - stream.ticks[rows] if stream.ticks.size > 1 else rows[:0]
    gaps = np.sort(gaps[gaps > 0])
    if gaps.size < MIN_EVENTS:
        return 0.0
    shortest = 1.5 if timescale.gridded else 1000
    decades = 10.0 ** (math.floor(math.log10(timescale.tick * shortest)) + np.arange(13))
    round_steps = timescale.measure(np.outer(decades, [1, 2, 5]).ravel())
    steps = np.append(round_steps, [np.gcd.reduce(gaps), _period_of_gaps(gaps[: gaps.size // 2])])
    steps = np.sort(steps[(steps > shortest) & (steps <= gaps[-1] / 4)])[::-1]
    step = _near_multiples(gaps, steps)
    # An estimated period is off by a little, so a round step beside it comes first.
    step = _near_multiples(gaps, round_steps[np.abs(round_steps - step) < 0.01 * step]) or step
    if not step and timescale.gridded:
        step = _exact_multiples(gaps, steps)
    return step if step > smoothing else 0.0


def _period_of_gaps(gaps: np.ndarray) -> float:
    """The period of the `fundamental` of ascending gaps, refined by least squares; or 0."""
    padded = 8 * gaps[-1]
    coherence = folded_transform(gaps, padded, 8 * N_GAP_BINS).real / gaps.size
    # Every characteristic function starts at 1.
    coherence[: (coherence < MIN_COHERENCE / 2).argmax()] = 0
    line = fundamental(gaps.size * coherence.clip(0) ** 2, line_width=8, level=1)
    if not line:
        return 0.0
    multiples = np.rint(gaps * line / padded)
    return float(multiples @ gaps / max(multiples @ multiples, 1))


def _near_multiples(gaps: np.ndarray, steps: np.ndarray) -> float:
    """The first step at which the gaps' phases gather near 0, by the V-test (Rayleigh's, signed).

    The mean cosine of n uniform phases has the variance 1 / (2 n).
    """
    for step in steps:
        turns = gaps[gaps.searchsorted(step / 2) :] / step
        cosines = np.cos(2 * np.pi * (turns - np.rint(turns)))
        # One of the steps is the best of all the ordinates of a spectrum.
        by_chance = critical_z(8 * N_GAP_BINS) / math.sqrt(2 * turns.size)
        if cosines.mean() > max(MIN_COHERENCE, by_chance):
            multiples = np.unique(np.rint(turns[cosines > 0.8]))
            if multiples.size >= MIN_MULTIPLES:
                return float(step)
    return 0.0


def _exact_multiples(gaps: np.ndarray, steps: np.ndarray) -> float:
    """The longest whole step that divides significantly more gaps than one in ``step``."""
    whole = steps[steps == np.rint(steps)].astype(np.int64)
    expected = gaps.size / whole
    is_multiple = gaps % whole[:, None] == 0
    counts = is_multiple.sum(axis=1)
    excess = counts - expected
    n_distinct = (is_multiple & np.append(True, np.diff(gaps) > 0)).sum(axis=1)
    is_grid = poisson_log_ratio(counts, expected) > critical_log_ratio(8 * N_GAP_BINS)
    is_grid &= (excess > MIN_EXACT_SHARE * gaps.size) & (n_distinct >= MIN_MULTIPLES)
    # Twice the step has half as many.
    return float(whole[is_grid & (excess > 0.7 * excess.max(initial=0))].max(initial=0))
