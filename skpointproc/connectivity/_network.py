"""From the correlograms of all pairs to their direct effects, by backfitting.

Each pair is first fitted alone. Then, in a few rounds, what the edges found so far and the other
confounds explain becomes an offset, and the pairs whose offset has changed are fitted again. An
offset is not known exactly, so a share of it enters the variance of the effect.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .._core.runtime import run, thread_count
from .._progress import progress
from .._stats.pvalues import qvalues
from .._stats.scan import critical_z
from . import _confounds as confounds
from ._effects import Correlograms, PairFits, PairFitter
from ._lags import LagBins

# The relative errors allowed for in what other edges add, and at least in what a stimulus adds.
INDIRECT_ERROR, STIMULUS_ERROR = 0.25, 0.1
# Among fewer pairs, the misfit of the stimulus may be an edge's.
MIN_MISFITS = 6
# Edges at this false discovery rate explain others.
EXPLAINING_FDR = 0.05
MAX_ROUNDS = 5
# A pair is fitted again if its offset has changed by this chi-square.
MIN_CHANGE = 0.25
# Pairs beyond the first block are screened.
PAIRS_PER_BLOCK = 8000


class Explained(NamedTuple):
    """Each pair's baseline ``alone`` and with what confounds add, and curves of possible error."""

    alone: np.ndarray
    means: np.ndarray
    errors: list[np.ndarray]


class LateEffects(NamedTuple):
    """Sharp peaks beyond the range, indexed [direction, pair]; ``curves`` by pool from 0 outward.

    They count pairs of events. Where other edges may explain a peak, its curve is 0 and its
    p-value 1.
    """

    curves: np.ndarray
    errors: np.ndarray
    pvalues: np.ndarray


class NetworkFit(NamedTuple):
    """``pile_up_qvalues`` are those before a pile-up was discounted, and NaN without one."""

    pairs: PairFits
    pile_up_qvalues: np.ndarray
    late: LateEffects


class Network:
    """The pairs ``first < second`` of streams with events.

    ``counts`` and ``ties`` are as from `one_sided_counts`, and ``between`` as from
    `shift_predictor`. ``exposure`` is the share of the observed time that each bin's lag leaves.
    """

    def __init__(
        self,
        bins: LagBins,
        counts: np.ndarray,
        ties: np.ndarray,
        n_events: np.ndarray,
        exposure: np.ndarray,
        between: tuple[np.ndarray, float] | None,
    ) -> None:
        self.bins = bins
        self.n_events = n_events
        self.fitter = PairFitter(bins)
        # The source of each [direction, pair]; reversed, its target.
        self.sources = np.array(np.triu_indices(n_events.size, 1))
        first, second = self.sources
        self.spectra = confounds.Spectra(bins, np.diagonal(counts).T / exposure, n_events)
        self.dispersions = self.spectra.dispersions(first, second)

        pooled = self._two_sided(counts) @ bins.pooling
        self.counts = confounds.fill_dead_times(pooled, bins)
        # Exact ties are counted on both sides, and dead times were filled.
        self.miscounted = ties[first, second] + (self.counts - pooled).sum(axis=1)

        # The predictor is the shape of each correlogram without any coupling.
        exposure = np.append(exposure[::-1], exposure)
        self.exposure = exposure @ bins.pooling
        self.predictor = np.broadcast_to(self.exposure, self.counts.shape)
        self.stimulus_error = 0.0
        if between is not None:
            predictor = confounds.smoothed_predictor(self._two_sided(between[0]), exposure)
            self.predictor = predictor @ bins.pooling
            self.dispersions *= 1 + 1 / between[1]
            misfits = confounds.stimulus_misfits(self.counts, self.predictor, self.exposure)
            typical = float(np.median(np.abs(misfits))) if misfits.size >= MIN_MISFITS else 0.0
            self.stimulus_error = max(STIMULUS_ERROR, typical)

    def _two_sided(self, counts: np.ndarray) -> np.ndarray:
        first, second = self.sources
        return np.hstack((counts[second, first, ::-1], counts[first, second]))

    def fit(self, n_jobs: int | None, verbose: bool) -> NetworkFit:
        bins, counts = self.bins, self.counts
        fits = PairFits.empty(len(counts), bins)
        self._refit(fits, np.arange(len(counts)), None, n_jobs, verbose)
        alone = fits.means.copy()

        copied, copy_error = confounds.duplicate_pairs(
            counts, alone, self.miscounted, self.spectra, self.sources
        )
        pile_up = confounds.pile_up(counts, alone, bins)
        has_pile_up = bins.sums_in_range(np.abs(pile_up)) > 0
        pile_up_qvalues = np.where(has_pile_up, adjusted_pvalues(fits.effects.pvalues), np.nan)

        last_added = np.zeros(counts.shape)

        def backfit(late: np.ndarray | None, is_changed: Any) -> None:
            for number in range(MAX_ROUNDS):
                is_first = number == 0 and late is None
                added = self._indirect(fits, is_first, late) + copied
                means = np.maximum(alone + added, alone / 20)
                # These may or may not be artefacts, so they only widen the errors.
                near_zero = [
                    confounds.spillover(counts, means, bins),
                    confounds.synchrony(counts, means, bins),
                    pile_up,
                ]
                errors = [INDIRECT_ERROR * added, copy_error, *near_zero]
                is_due = ((added - last_added) ** 2 / alone).sum(axis=1) > MIN_CHANGE
                is_due |= is_changed & (number == 0)
                if is_first:
                    is_due |= np.any([curves.any(axis=1) for curves in near_zero], axis=0)
                if not (rows := np.flatnonzero(is_due)).size:
                    break
                last_added[rows] = added[rows]
                self._refit(fits, rows, Explained(alone, means, errors), n_jobs, verbose)

        backfit(None, False)
        peaks = confounds.late_peaks(counts, fits.means, self.dispersions.max(axis=1), bins)
        late = self._late_effects(peaks, 0 * peaks, counts)
        observed = counts.copy()
        # At first, effects that others explain still explain a part of those.
        for _ in range(3 if peaks.any() else 0):
            added = (self._indirect(fits, False, late.curves) + copied).clip(0) * (peaks != 0)
            late = self._late_effects(peaks, added, observed)
            counts[:] = observed - (peaks - added).clip(0)
            backfit(late.curves, peaks.any(axis=1))
        return NetworkFit(fits, pile_up_qvalues, late)

    def _late_effects(
        self, peaks: np.ndarray, added: np.ndarray, counts: np.ndarray
    ) -> LateEffects:
        """Wald's test of what ``peaks`` hold beyond ``added``, with Bonferroni's correction."""
        bins = self.bins
        curves = bins.fold(peaks - added)
        variances = bins.fold(counts * (peaks != 0)).sum(axis=2) * self.dispersions[:, -1]
        errors = np.sqrt(variances + (INDIRECT_ERROR * bins.fold(added).sum(axis=2)) ** 2)
        z = curves.sum(axis=2) / np.maximum(errors, 1)
        n_places = bins.zero - bins.last
        is_kept = z > critical_z(n_places * z.size)
        pvalues = np.where(is_kept, 2 * n_places * ndtr(-z), 1)
        return LateEffects(curves * is_kept[..., None], errors * is_kept, pvalues)

    def _refit(
        self,
        fits: PairFits,
        rows: np.ndarray,
        explained: Explained | None,
        n_jobs: int | None,
        verbose: bool,
    ) -> None:
        def task(block: np.ndarray) -> None:
            fits.update(block, self.fitter.fit(self._correlograms(block, explained)))

        def screened_task(block: np.ndarray) -> None:
            flat, is_passed_on = self.fitter.screened(self._correlograms(block, None))
            fits.update(block, flat)
            if is_passed_on.any():
                task(block[is_passed_on])

        # Interleaved, so that the first block, from which the fitter learns, is a fair sample.
        n_blocks = -(-rows.size // PAIRS_PER_BLOCK)
        blocks = iter(progress([(rows[k::n_blocks],) for k in range(n_blocks)], verbose, "block"))
        task(*next(blocks))
        run(
            task if explained else screened_task,
            blocks,
            thread_count(n_jobs, 10**7 * (n_blocks - 1)),
        )

    def _correlograms(self, rows: np.ndarray, explained: Explained | None) -> Correlograms:
        counts, predictor = self.counts[rows], self.predictor[rows]
        outside = np.abs(self.bins.pool_centres) >= self.bins.first
        # Half a count keeps an empty correlogram from having no level at all.
        levels = ((counts @ outside + 0.5) / np.maximum(predictor @ outside, 1e-9))[:, None]
        flat = levels * self.bins.pool_sizes
        known_parts = [(flat, levels * predictor)]
        errors = []
        if explained is not None:
            known_parts.append((explained.alone[rows], explained.means[rows]))
            errors += [curves[rows] for curves in explained.errors]
        if self.stimulus_error:
            errors.append(self.stimulus_error * levels * (predictor - self.exposure))
        return Correlograms(counts, flat, known_parts, errors, self.dispersions[rows])

    def kernels(self, fits: PairFits) -> np.ndarray:
        """The effects per source event, without those of the source's other events."""
        curves = fits.effects.curves
        alone = self.spectra.deconvolved(self.sources.ravel(), curves.reshape(-1, self.bins.span))
        # An event that one source event has suppressed cannot be suppressed by the next.
        surviving = np.clip(1 + fits.effects.totals / self.bins.sums_in_range(fits.means), 0, 1)
        corrected = curves + surviving[..., None] * (alone.reshape(curves.shape) - curves)
        return corrected / self.n_events[self.sources][..., None]

    def with_late(self, in_range: np.ndarray, late: np.ndarray) -> np.ndarray:
        """Curves by bin from the start of the range on, as far as any ``late`` one reaches."""
        if not late.any():
            return in_range
        joined = self.bins.from_range_on(late)
        joined[..., : self.bins.span] = in_range
        return joined[..., : np.flatnonzero(joined.any(axis=(0, 1)))[-1] + 1]

    def _indirect(self, fits: PairFits, is_first: bool, late: np.ndarray | None) -> np.ndarray:
        """The counts that the edges and any ``late`` curves add through other events."""
        z = fits.effects.z
        added = np.zeros(fits.means.shape)
        is_edge = adjusted_pvalues(fits.effects.pvalues) <= EXPLAINING_FDR
        if late is None and not is_edge.any():
            return added
        # At first, the weaker of two opposite edges may come only from the other's bursts.
        is_sure = z >= z[::-1] if is_first else is_edge
        kernels = self.kernels(fits) * is_edge[..., None]
        if late is not None:
            has_peak = late.any(axis=2)
            kernels = self.with_late(kernels, late / self.n_events[self.sources][..., None])
            is_sure, is_edge = is_sure & ~has_peak, is_edge | has_peak
        if is_edge.any():
            first, second, counts = self.spectra.indirect(
                self.sources[is_edge],
                self.sources[::-1][is_edge],
                kernels[is_edge],
                is_sure[is_edge],
            )
            added[pair_number(first, second, self.n_events.size)] = counts
        return added


def pair_number(first: Any, second: Any, n_streams: int) -> Any:
    """The position of ``first < second`` among `numpy.triu_indices`."""
    return first * (2 * n_streams - first - 3) // 2 + second - 1


def adjusted_pvalues(pvalues: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's. Untested pairs count, since a high count is a way to be tested."""
    return np.where(np.isnan(pvalues), np.nan, qvalues(np.nan_to_num(pvalues, nan=1.0)))
