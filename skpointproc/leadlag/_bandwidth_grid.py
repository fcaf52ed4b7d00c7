"""Grids of bandwidths, the peak at each, and Lepski's rule."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import kl_div

from .._checks import warn
from .._core.lags import PairLags
from .._core.smoothing import Peak, SmoothingKernel, find_peaks
from .._correlogram.table import Length, no_pairs
from ..events._clock import TimeScale
from ..events._views import StreamPair, overlap
from ..exceptions import ClockWarning

GRID_RATIO = 4
# The default grid spans at most this factor: nine decades.
GRID_SPAN = 2**30
# A peak of fewer pairs than this is an accident, not an estimate.
MIN_PEAK_PAIRS = 3
# Log-likelihood ratios that independent streams often reach if Poisson, and seldom even if bursty.
NOISE_EVIDENCE = 3
CLEAR_EVIDENCE = 20


class Candidates(NamedTuple):
    """Ascending bandwidths, the peak of each, the lags, and how many lie within ``max_lag``."""

    bandwidths: list[Length]
    peaks: list[Peak]
    pairs: PairLags
    n_pairs: int

    def widths(self) -> np.ndarray:
        return np.array([h.ticks for h in self.bandwidths])

    def lags(self) -> np.ndarray:
        return np.array([central_lag(peak.pieces) for peak in self.peaks])

    def part(self, rows: slice) -> "Candidates":
        return self._replace(bandwidths=self.bandwidths[rows], peaks=self.peaks[rows])

    def mirrored(self) -> "Candidates":
        """For the streams in the other order."""
        peaks = [Peak(peak.height, 0.0 - peak.pieces[::-1, ::-1]) for peak in self.peaks]
        return self._replace(peaks=peaks, pairs=self.pairs.mirrored())


def resolve_bandwidths(given: Sequence[Any], name: str, timescale: TimeScale) -> list[Length]:
    """Distinct and ascending, with none below the clock's resolution."""
    values = sorted({timescale.parse(value, name) for value in given})
    lengths = [Length(value, float(timescale.to_ticks(value))) for value in values]
    # On a grid that is accidental any bandwidth has a meaning; elsewhere it needs a whole tick.
    if lengths[0].ticks >= 1 or (timescale.gridded and not timescale.rounded):
        return lengths
    warn(
        f"A bandwidth of {timescale.format(values[0])} is below the clock's resolution, so "
        f"{timescale.format_ticks(1)} is used instead. Raise {name} to at least that.",
        ClockWarning,
    )
    return [Length.of_ticks(1, timescale), *(length for length in lengths if length.ticks > 1)]


def default_bandwidths(pair: StreamPair, max_lag: Length, ratio: int = GRID_RATIO) -> list[Length]:
    """Ascending by ``ratio``, up to about ``max_lag / (2 * ratio)``."""
    timescale = pair.timescale
    top = max(min(max_lag.ticks, pair.lengths.max()) / (2 * ratio), 1.0)
    if timescale.gridded and top <= GRID_SPAN:
        ticks = float(ratio) ** np.arange(round(math.log(top, ratio)) + 1)
    else:
        steps = np.arange(round(math.log(GRID_SPAN, ratio)), -1, -1)
        ticks = np.rint(top / float(ratio) ** steps)
        # The last few bits of a float are noise.
        ticks = ticks[ticks >= min(16, ticks[-1])]
    return [Length.of_ticks(h, timescale) for h in ticks]


def find_candidates(
    pair: StreamPair,
    kernel: SmoothingKernel,
    max_lag: Length,
    bandwidths: list[Length] | None,
    n_jobs: int | None,
    n_fits: float = 1,
    n_local_maxima: int = 0,
) -> Candidates:
    """The peak at each bandwidth; None stands for the grid that the data suggest.

    ``n_fits`` is how many such searches the caller will make, for the limit on work.
    """
    grid = bandwidths or default_bandwidths(pair, max_lag)
    reach = max_lag.ticks + grid[-1].ticks
    parameter = "max_lag" if grid[-1].ticks <= max_lag.ticks else "the bandwidth"
    sweeps = math.ceil(n_fits * len(grid))
    pairs = pair.lags(reach, n_jobs, parameter, sweeps)
    n_pairs = pairs.count(-max_lag.ticks, max_lag.ticks)
    if not n_pairs:
        raise no_pairs(pair, max_lag)
    peaks = find_peaks(pairs, kernel, max_lag.ticks, [h.ticks for h in grid], n_local_maxima)
    found = Candidates(grid, peaks, pairs, n_pairs)
    if bandwidths:
        return found
    found = found.part(slice(n_faint(found, kernel), None))
    evidence = peak_evidence(found, pair, kernel, max_lag)
    return found.part(slice(n_informative(found, evidence, pair.timescale, max_lag)))


def n_faint(found: Candidates, kernel: SmoothingKernel) -> int:
    """How many of the narrowest bandwidths have a peak of too few pairs."""
    weights = np.array([peak.height for peak in found.peaks]) / kernel.top
    return int(np.sum(weights < min(MIN_PEAK_PAIRS, weights[-1]) * (1 - 1e-9)))


def peak_evidence(
    found: Candidates,
    pair: StreamPair,
    kernel: SmoothingKernel,
    max_lag: Length,
    dispersion: Any = 1,
) -> np.ndarray:
    """The evidence for each peak, for counts of this ``dispersion``.

    It is the Poisson log-likelihood ratio against independence, less the log of the number of
    positions searched.
    """
    widths, lags = found.widths(), found.lags()
    weights = np.array([peak.height for peak in found.peaks]) / kernel.top
    reach = np.minimum(pair.lengths, max_lag.ticks)
    density = overlap(pair.lengths, lags) / (reach * (2 * pair.lengths - reach)).sum()
    shares = np.clip(widths / kernel.top * density, 1e-300, 1)
    places = np.maximum(2 * reach.max() * kernel.top / widths, 1)
    return kl_div(weights, np.minimum(found.n_pairs * shares, weights)) / dispersion - np.log(
        places
    )


def n_informative(
    found: Candidates, evidence: np.ndarray, timescale: TimeScale, max_lag: Length
) -> int:
    """How many of the narrowest bandwidths have their maximum at the peak, rather than in noise.

    Lepski's rule trusts wider bandwidths over narrower ones. One so wide that a weak, sharp peak
    drowns in the background would overrule all those that see it.
    """
    widths, lags, clearest = found.widths(), found.lags(), int(evidence.argmax())
    if evidence[clearest] < NOISE_EVIDENCE:
        warn(
            f"No peak within max_lag={timescale.format(max_lag.value)} stands out from noise, so "
            "the lag means little. If the lag may be longer, raise max_lag; otherwise the streams "
            "may be unrelated, or the data too few."
        )
    stop = clearest + 1
    while stop < widths.size and (
        evidence[stop] >= CLEAR_EVIDENCE
        or np.abs(found.peaks[stop].pieces - lags[clearest]).max() <= widths[stop]
    ):
        stop += 1
    return stop


def lepski_choice(candidates: Candidates, threshold: float | None, n_events: int) -> int:
    """The smallest bandwidth whose maximisers are all near those of itself and each wider one."""
    if threshold is None:
        threshold = math.log(math.log(max(n_events, math.e**math.e)))
    lows = np.array([peak.pieces[0, 0] for peak in candidates.peaks])
    highs = np.array([peak.pieces[-1, 1] for peak in candidates.peaks])
    allowed = threshold * candidates.widths()
    for k in range(allowed.size):
        if (np.maximum(highs[k] - lows[k:], highs[k:] - lows[k]) <= allowed[k:]).all():
            return k
    warn(
        "No bandwidth gives a single peak: even the widest has equal maxima far apart. It is used, "
        "but the lag means little. Use more data, wider bandwidths or a smaller max_lag."
    )
    return allowed.size - 1


def central_lag(pieces: np.ndarray) -> float:
    """The middle of the median piece, so that mirrored pieces give exactly the negative.

    Of two median pieces the one nearer 0 is taken, and 0 itself if they are equally near.
    """
    left, right = (pieces[k].mean() for k in ((len(pieces) - 1) // 2, len(pieces) // 2))
    return 0.0 if left == -right else float(min(left, right, key=abs))
