"""Periods that put peaks in a correlogram without any lead: a shared timer, and a hidden grid.

A timer is a spectral line of the event times of both streams. A clock's grid is a line in the
characteristic function of one stream's gaps, which keep their phase when that clock drifts.
"""

import math
from fractions import Fraction

import numpy as np

from .._core.walk import Stream
from .._stats.periodogram import folded_transform, fundamental, noise_level
from .._stats.scan import LEVEL, critical_log_ratio, critical_z, poisson_log_ratio
from ..events._clock import TimeScale, snap
from ..events._views import StreamPair, is_periodic

# Timers have round periods: these times a power of ten, in the unit of the stamps or in seconds.
ROUND_PERIODS = np.array([1, 1.2, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6])
# The cycles that a period needs to be told from a trend, and the events that a spectrum needs.
MIN_CYCLES, MIN_EVENTS = 10, 50
# The cost of the search: powers of ten, bins of a fold, and harmonics that are summed.
MAX_FOLDS, MAX_BINS, MAX_HARMONICS = 7, 2**17, 4096
# The events that are sampled from a stream, and the bins of the search for any other period.
MAX_EVENTS, MAX_LINE_BINS = 2**16, 2**19
# The periods that one search may find, and the multiple of one that may hold another.
MAX_TIMERS, MAX_MULTIPLE = 4, 200
# The gaps that are sampled from a stream, and the bins of their histogram.
N_GAPS, N_GAP_BINS = 1024, 2**12
# The mean cosine of the gaps' phases is the square of the share of stamps on the grid.
MIN_COHERENCE = 0.2
# Exact multiples are so unlikely that this share of the gaps shows a grid.
MIN_EXACT_SHARE = 0.015
# A periodic stream has one gap; a grid shows as several multiples of its step.
MIN_MULTIPLES = 5


def shared_period(pair: StreamPair) -> float:
    """A common multiple, in ticks, of all periods whose phases both streams favour; or 0.

    A strictly periodic stream is the timer itself, and what follows it is no artefact.
    """
    if min(pair.counts) < MIN_EVENTS or is_periodic(pair.first) or is_periodic(pair.second):
        return 0.0
    # Without dithering, the clock's own grid would be a period that both streams share.
    rng = np.random.default_rng(0)

    def sample(ticks: np.ndarray) -> np.ndarray:
        # A timer that so many events do not show leaves no peak either.
        ticks = ticks[:: ticks.size // MAX_EVENTS + 1]
        return ticks - pair.starts[0] + rng.random(ticks.size)

    streams = pair.first, pair.second
    period = timer = _round_period(pair, [sample(stream.ticks) for stream in streams])
    window = int(pair.lengths.argmax())
    longest = [stream.ticks[slice(*stream.offsets[window : window + 2])] for stream in streams]
    # The bins resolve fast rhythms only in a part of a long record, and slow ones need all of it.
    part = min(MAX_LINE_BINS / 16 / max(sum(map(len, longest)), 1), 1)
    for share in sorted({part, 1}):
        length = share * float(pair.lengths[window])
        end = pair.starts[window] + math.ceil(length)
        times = [sample(ticks[: ticks.searchsorted(end)]) for ticks in longest]
        period = _with_other_lines(times, length, timer)
        if period != timer:
            break
    return period or shared_grid(pair)


def _common_multiple(period: float, other: float, tolerance: float) -> float:
    """The least multiple of ``period`` that is one of ``other``, to this relative tolerance."""
    if not period:
        return other
    multiples = np.arange(1, MAX_MULTIPLE + 1)
    turns = multiples * period / other
    is_whole = np.abs(turns - np.rint(turns)) <= tolerance * turns
    return float(period * multiples[is_whole.argmax()])


def _round_period(pair: StreamPair, times: list[np.ndarray]) -> float:
    """Epoch folding at 6 times a power of ten, which has every round period as a harmonic.

    Once a period is found its harmonics are blanked, and the search goes on for others.
    """
    timescale = pair.timescale
    longest = timescale.from_ticks(pair.lengths.max())
    n_bins = min(2 ** math.ceil(math.log2(16 * sum(map(len, times)))), MAX_BINS)
    cycles = np.outer(6 * 10.0 ** np.arange(1, 6), 1 / ROUND_PERIODS).ravel()
    top = math.floor(math.log10(longest / 12))
    period = 0.0
    for exponent in range(top, top - MAX_FOLDS, -1):
        fold = float(timescale.measure(6 * 10.0**exponent))
        is_visible = (cycles >= MIN_CYCLES) & (cycles <= min(n_bins / 8, fold / 3))
        if not is_visible.any():
            break
        power = _shared_power(times, fold, n_bins)
        for _ in range(MAX_TIMERS):
            if period:
                cycles_per_fold = Fraction(fold / period).limit_denominator(MAX_MULTIPLE**2)
                power[:: cycles_per_fold.numerator or 1] = 1
            found = _by_harmonic_sum(power, np.rint(cycles[is_visible]).astype(int))
            if not found:
                break
            multiple = _common_multiple(period, float(snap(fold / found)), 1e-9)
            if multiple > pair.lengths.max() / MIN_CYCLES:
                return period
            period = multiple
    return period


def _by_harmonic_sum(power: np.ndarray, cycles: np.ndarray) -> int:
    """That number of ``cycles`` whose harmonics are most significant; 0 if none are.

    A narrow pulse spreads its power over many harmonics, so the first m are averaged, for every m
    (the H-test of de Jager, Raubenheimer and Swanepoel 1989). By Chernoff's bound, the mean of m
    unit exponentials exceeds x with a chance below exp(-m (x - 1 - log x)).
    """
    exponents = []
    for step in cycles:
        harmonics = power[step::step][:MAX_HARMONICS]
        m = np.arange(1, harmonics.size + 1)
        means = np.maximum(np.cumsum(harmonics) / m, 1)
        exponents.append((m * (means - 1 - np.log(means))).max())
    # Sums of nearly as many harmonics are nearly the same test, so four per octave of m count.
    n_tests = MAX_FOLDS * cycles.size * 4 * math.log2(MAX_HARMONICS)
    return int(cycles[np.argmax(exponents)]) if max(exponents) > math.log(n_tests / LEVEL) else 0


def _with_other_lines(times: list[np.ndarray], length: float, timer: float) -> float:
    """A common multiple of the periods of the spectral lines, and of the round ``timer``.

    That may be 0. It is dropped if it rests only on lines that happen to lie near its harmonics.
    """
    if min(map(len, times)) < MIN_EVENTS:
        return timer
    # Padding to twice the length keeps a line from falling between two frequencies.
    fold = 2 * length
    n_bins = min(2 ** math.ceil(math.log2(32 * sum(map(len, times)))), MAX_LINE_BINS)
    # The noise level is itself estimated, and dependent streams share their largest ordinates.
    power = _shared_power(times, fold, n_bins)[: int(fold / 3)] / 1.5
    power[: 8 * MIN_CYCLES] = 0
    period, remaining = _period_of_lines(power, fold, n_bins)
    if not (timer and period):
        return timer or period
    if fold / timer >= power.size - 1:
        # Too fast for these bins. The lines may be its aliases; a multiple of both serves anyway.
        multiples = period * np.arange(1, MAX_MULTIPLE + 1)
        whole = timer * np.rint(multiples / timer)
        is_common = (np.abs(whole - multiples) <= 2e-4 * period) & (whole <= length / MIN_CYCLES)
        return float(whole[is_common.argmax()]) if is_common.any() else timer
    harmonics = np.rint(np.arange(0, power.size - 1, fold / timer)).astype(int)
    is_own = _by_harmonic_sum(remaining[harmonics], np.array([1]))
    ratio = round(timer / period)
    if ratio and abs(timer / period - ratio) < 0.02:
        return timer if is_own else timer / ratio
    multiple = _common_multiple(timer, period, period / fold) if is_own else period
    return multiple if multiple <= length / MIN_CYCLES else period


def _period_of_lines(power: np.ndarray, fold: float, n_bins: int) -> tuple[float, np.ndarray]:
    """A multiple of the period of each `fundamental` in turn, and the power that it leaves."""
    period = 0.0
    remaining = power.copy()
    for _ in range(MAX_TIMERS):
        line = fundamental(remaining, line_width=4, level=LEVEL / 6)
        if not line:
            break
        frequency = _refined_line(power, line)
        multiple = _common_multiple(period, fold / frequency, 1 / line)
        if multiple > fold / 2 / MIN_CYCLES:
            break
        period = multiple
        # Harmonics above the Nyquist frequency are aliased to below it, and all have side lobes.
        harmonics = np.rint(np.arange(0, 2 * n_bins, frequency)).astype(int) % n_bins
        harmonics = np.minimum(harmonics, n_bins - harmonics)
        width = int(np.clip(frequency / 16, 6, 64))
        remaining[(harmonics[:, None] + np.arange(-width, width + 1)).clip(0, power.size - 1)] = 0
    return period, remaining


def _refined_line(power: np.ndarray, line: int) -> float:
    """The frequency from its harmonics, of which the k-th shows it k times as exactly."""
    frequency = float(line)
    for k in range(2, MAX_MULTIPLE):
        begin = round(k * frequency) - 2
        near = power[begin : begin + 5]
        if near.max(initial=0) < critical_log_ratio(100):
            break
        frequency = (begin + int(near.argmax())) / k
    return frequency


def shared_grid(pair: StreamPair) -> float:
    """A step that both streams keep to, on clocks that drift too much to show a line; or 0."""
    first = hidden_grid(pair.first, pair.timescale)
    second = hidden_grid(pair.second, pair.timescale) if first else 0.0
    if not second:
        return 0.0
    multiple = Fraction(first / second).limit_denominator(3)
    return first * multiple.denominator if abs(first / second - multiple) <= 0.01 else 0.0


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


def hidden_grid(stream: Stream, timescale: TimeScale) -> float:
    """The longest step in ticks that many gaps are multiples of; or 0.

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
    return step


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
