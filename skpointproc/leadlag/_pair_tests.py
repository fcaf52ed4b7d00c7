"""The tests, sub-tick lags and ranks of a fitted network, each computed when first needed."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from scipy.sparse.csgraph import connected_components

from .._checks import noted_warnings, warn
from .._core.runtime import run
from .._core.smoothing import KERNELS
from .._core.walk import Stream
from .._correlogram.table import BlockedPair
from .._progress import progress
from .._stats.pvalues import qvalues
from .._storage._state import from_plain
from ..events._views import NoPairsError, StreamPair, WindowLayout
from ..exceptions import ClockWarning, ModelWarning
from ._diagnostics import AT_A_HOLE, AT_THE_END
from ._inference import FittedLag, LagOptions
from ._pairwise_fits import PairFit, warn_of_pairs
from ._ranking import PairLag, Ranking, rank_streams, subtick_lag


def pair_matrix(
    values: np.ndarray, size: int, mirror: int = 1, diagonal: float = np.nan
) -> np.ndarray:
    """One value for each pair of streams as [first, second], and times ``mirror`` the other way."""
    matrix, upper = np.full((size, size), float(diagonal)), np.triu_indices(size, 1)
    matrix[upper], matrix.T[upper] = values, mirror * values + 0.0
    return matrix


@dataclass
class PairTests:
    """``data`` is a network's fitted state. Pairs come as from ``itertools.combinations``."""

    names: tuple
    data: dict[str, Any]
    n_jobs: int | None = None
    verbose: bool = False

    @property
    def fits(self) -> list[PairFit]:
        return [from_plain(PairFit, own) for own in self.data["pair_fits"]]

    @property
    def layout(self) -> WindowLayout:
        return from_plain(WindowLayout, self.data["layout"])

    @property
    def pvalues(self) -> np.ndarray:
        return self._pvalues_and_notes[0]

    @property
    def notes(self) -> list[str]:
        """The warnings of each pair's fit and test."""
        both = zip(self.fits, self._pvalues_and_notes[1], strict=True)
        return [f"{own.note} {more}".strip() for own, more in both]

    @property
    def significant(self) -> np.ndarray:
        if self.data["null"] is None:
            return ~np.isnan([own.lag for own in self.fits])
        return qvalues(self.pvalues) <= self.data["fdr"]

    @property
    def groups(self) -> np.ndarray:
        """A number for each stream, shared by those that significant pairs connect."""
        return connected_components(pair_matrix(self.significant, len(self.names), diagonal=0))[1]

    @cached_property
    def subtick_lags(self) -> list[PairLag | None]:
        """Of the significant pairs."""
        return self.over_pairs(subtick_lag, None, self.significant)[0]

    @cached_property
    def ranking(self) -> Ranking:
        size = len(self.names)
        keyed = zip(combinations(range(size), 2), self.subtick_lags, strict=True)
        pairs = {key: own for key, own in keyed if own}
        return rank_streams(size, pairs, float(self.layout.timescale.tick))

    @property
    def is_ranked(self) -> bool:
        """Whether `ranking`, and so all else, has been computed."""
        return "ranking" in vars(self)

    @property
    def ties(self) -> np.ndarray:
        """For each pair, whether its streams are in one group and have one rank."""
        ranks, groups = self.ranking.ranks, self.groups
        is_tied = (ranks[:, None] == ranks) & (groups[:, None] == groups)
        return is_tied[np.triu_indices(ranks.size, 1)]

    def pairs(self, layout: WindowLayout, streams: Iterable[Stream]) -> list[StreamPair]:
        named = combinations(zip(self.names, streams, strict=True), 2)
        pairs = (StreamPair.within(layout, (a, b), one, other) for (a, one), (b, other) in named)
        min_lag = LagOptions(**self.data["options"]).min_lag
        return [replace(pair, min_lag=min_lag) for pair in pairs]

    def over_pairs(
        self, task: Callable[[FittedLag], Any], missing: Any, chosen: Any = True
    ) -> tuple[list, list[list[Warning]]]:
        """``task`` of each ``chosen`` pair that has a lag, and its warnings; one of each kind."""
        kernel, options = KERNELS[self.data["kernel"]], LagOptions(**self.data["options"])

        def one(pair: StreamPair, own: PairFit, is_chosen: bool) -> tuple[Any, list[Warning]]:
            if np.isnan(own.lag) or not is_chosen:
                return missing, []
            with noted_warnings() as notes:
                blocked = BlockedPair.of(pair, own.max_lag, own.finest, None)
                try:
                    return task(FittedLag(blocked, kernel, own.lag, options)), notes
                except NoPairsError as error:
                    return missing, [ModelWarning(error)]

        pairs = self.pairs(self.layout, (Stream(**stream) for stream in self.data["streams"]))
        tasks = [*zip(pairs, self.fits, np.broadcast_to(chosen, len(pairs)), strict=True)]
        results = run(one, progress(tasks, self.verbose, "pair"), effective_n_jobs(self.n_jobs))
        kinds: dict[str, list] = {}
        for pair, (_, notes) in zip(pairs, results, strict=True):
            for note in notes:
                # Its first words tell a kind of warning, whatever figures follow.
                kinds.setdefault(str(note).split()[0], []).append((pair.names, note))
        for (names, note), *others in kinds.values():
            warn(
                f"For {1 + len(others)} of {len(pairs)} pairs, the first {names}: {note}",
                type(note),
            )
        return [result for result, _ in results], [notes for _, notes in results]

    @cached_property
    def _pvalues_and_notes(self) -> tuple[np.ndarray, list[str]]:
        null, fits = self.data["null"], self.fits
        if null is None or "pvalues" in self.data:  # stored format 1 kept them
            return self.data.get("pvalues", np.full(len(fits), np.nan)), [""] * len(fits)
        pvalues, notes = self.over_pairs(lambda fitted: fitted.test(null).pvalue, np.nan)
        is_significant = qvalues(np.array(pvalues)) <= self.data["fdr"]
        for words, trouble, category in (
            (AT_THE_END, "have a lag that may be cut short", ModelWarning),
            (AT_A_HOLE, "have a lag that a hole at 0 may have made", ClockWarning),
        ):
            concerned = is_significant & [words in own.note for own in fits]
            warn_of_pairs(fits, self.names, concerned, trouble, category)
        return np.array(pvalues), [" ".join(map(str, own)) for own in notes]
