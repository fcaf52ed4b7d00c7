"""The pairs that the Neyman-Scott likelihood uses, reduced to sums per block. Times are ticks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._core import log_quadrature
from .._core.lags import check_pairs
from .._core.runtime import run, thread_count
from .._core.walk import Stream, Walk
from .._stats.blocks import cut_blocks, merge_blocks
from ..events._views import StreamPair

MAX_PAIRS = 10**10
FEWEST_BLOCKS = 10
EVEN_BINS = 151

POSITIONS, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(log_quadrature.ORDER)
# Row k, times a curve's values at the positions, is the coefficient of the k-th power.
TO_POLYNOMIAL = np.linalg.inv(np.vander(POSITIONS, increasing=True))


@dataclass(frozen=True)
class QuadratureGrid:
    """Nodes around a centre, for the lags within ``reach`` of 0."""

    centre: int
    unit: int
    reach: int

    @property
    def edges(self) -> np.ndarray:
        return log_quadrature.panel_edges((self.reach + abs(self.centre)) / self.unit)

    def distances(self) -> np.ndarray:
        """In units: the near nodes, then those of each side's panels."""
        far = self.edges[:-1, None] + np.diff(self.edges)[:, None] * (1 + POSITIONS) / 2
        return np.concatenate(
            (np.arange(-log_quadrature.NEAR, log_quadrature.NEAR + 1), -far, far), axis=None
        )


class LagMoments(NamedTuple):
    """Each block's counts ``near[block, node]`` and moments ``far[block, side, panel, power]``."""

    grid: QuadratureGrid
    near: np.ndarray
    far: np.ndarray

    def counts(self) -> np.ndarray:
        """Weights of the nodes that sum any smooth curve over the pairs."""
        return np.hstack((self.near, (self.far @ TO_POLYNOMIAL).reshape(len(self.near), -1)))

    def sizes(self) -> np.ndarray:
        """Each panel's pairs, spread evenly over its nodes."""
        far = self.far[..., :1] * GAUSS_WEIGHTS / 2
        return np.hstack((self.near, far.reshape(len(self.near), -1)))

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending edges between whole lags, and each block's pairs between them; for unit 1."""
        grid = self.grid
        outward = np.append(np.arange(log_quadrature.NEAR + 1), grid.edges[1:] - 1) + 0.5
        edges = grid.centre + np.concatenate((-outward[::-1], outward))
        counts = np.hstack((self.far[:, 0, ::-1, 0], self.near, self.far[:, 1, :, 0]))
        return np.clip(edges, -grid.reach - 0.5, grid.reach + 0.5), counts


def block_count(inner_time: float, reach: int, most: int) -> int:
    return int(np.clip(inner_time / (4 * reach + 1), FEWEST_BLOCKS, most))


class PairSums(ABC):
    """Pairs within ``reach`` whose first event is that far from both ends of its window.

    The columns of ``extents`` are each block's inner first events, the events of both streams, its
    time and its inner time. ``exposures`` has its pairs per tick of lag under independence.
    """

    def __init__(self, reach: int, n_pairs: int, extents: np.ndarray) -> None:
        self.reach, self.n_pairs, self.extents = reach, n_pairs, extents
        counts, (times, inner) = extents.T[1:3], extents.T[3:]
        total = max(times.sum(), 1)
        self.intensities = counts.sum(axis=1) / total
        errors = (counts - np.outer(self.intensities, times)) / total
        self.exposures = inner * self.intensities.prod()
        self.exposures += inner.sum() * self.intensities[::-1] @ errors

    @abstractmethod
    def sums(self, centre: int, unit: int = 1) -> LagMoments: ...

    @abstractmethod
    def even_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Edges of bins that hold equally many whole lags, one around 0, and their pairs."""


class InnerPairs(PairSums):
    """The pairs of two streams, which can be summed around any centre."""

    def __init__(self, pair: StreamPair, reach: int, most_blocks: int, n_jobs: int | None) -> None:
        self.n_jobs = n_jobs
        lengths, windows, elapsed = (
            pair.lengths,
            pair.first.window_index(),
            pair.elapsed(pair.first),
        )
        # A rounded stamp opens its tick, so a window's end has no tick of its own.
        is_inner = (elapsed >= reach) & (
            elapsed <= lengths[windows] - reach - pair.timescale.rounded
        )
        offsets = np.append(0, np.cumsum(is_inner))[pair.first.offsets]
        self.walk = Walk(
            Stream(pair.first.ticks[is_inner], offsets), pair.second, -reach, reach, n_jobs
        )
        check_pairs(self.walk.n_pairs, MAX_PAIRS, "max_lag")

        # Windows are laid end to end, and cut into blocks with equal numbers of first events.
        starts, total = np.cumsum(lengths, dtype=float) - lengths, lengths.sum(dtype=float)
        places = [
            starts[windows] + elapsed,
            starts[pair.second.window_index()] + pair.elapsed(pair.second),
        ]
        inner_places, inner = places[0][is_inner], np.maximum(lengths - 2 * reach, 0)
        self.rows = cut_blocks(self.walk.first, block_count(inner.sum(), reach, most_blocks))
        cuts = np.concatenate(([0], inner_places[self.rows[1:-1]], [total]))
        last = np.maximum(starts.searchsorted(cuts, "right") - 1, 0)
        inner_up_to = (np.cumsum(inner) - inner)[last] + np.clip(
            cuts - starts[last] - reach, 0, inner[last]
        )

        counts = np.diff([np.append(place.searchsorted(cuts[:-1]), place.size) for place in places])
        extents = np.column_stack((np.diff(self.rows), *counts, *np.diff([cuts, inner_up_to])))
        super().__init__(reach, self.walk.n_pairs, extents)

    def sums(self, centre: int, unit: int = 1) -> LagMoments:
        grid = QuadratureGrid(centre, unit, self.reach)
        near = np.zeros((self.exposures.size, 2 * log_quadrature.NEAR + 1))
        far = np.zeros((self.exposures.size, 2, grid.edges.size - 1, log_quadrature.ORDER))
        self._by_block(
            lambda pairs, k: log_quadrature.add_moments(pairs, centre, unit, near[k], far[k])
        )
        return LagMoments(grid, near, far)

    def _by_block(self, task: Callable[[log_quadrature.Pairs, int], None]) -> None:
        def add(k: int, rows: tuple[int, int]) -> None:
            for pairs in self.walk.calls(slice(*rows)):
                task(pairs, k)

        run(add, enumerate(pairwise(self.rows)), thread_count(self.n_jobs, self.walk.n_pairs))

    def even_cells(self) -> tuple[np.ndarray, np.ndarray]:
        width = 2 * (self.reach // EVEN_BINS) + 1
        per_side = -(-(self.reach - width // 2) // width)
        lowest = -per_side * width - width // 2
        counts = np.zeros((self.exposures.size, 2 * per_side + 1))
        self._by_block(
            lambda pairs, k: log_quadrature.add_histogram(pairs, lowest, width, counts[k])
        )
        counts = counts.sum(axis=0)
        edges = lowest - 0.5 + width * np.arange(counts.size + 1.0)
        cut = int(edges[-1] > self.reach + 0.5)
        return edges[cut : edges.size - cut], counts[cut : counts.size - cut]


class AccumulatedSums(PairSums):
    """The pairs that `partial_fit` has seen, as sums around one centre."""

    def __init__(self, totals: dict[str, Any]) -> None:
        self.totals = totals
        super().__init__(totals["reach"], totals["n_pairs"], totals["extents"])

    def sums(self, centre: int, unit: int = 1) -> LagMoments:
        return LagMoments(
            QuadratureGrid(centre, unit, self.reach), self.totals["near"], self.totals["far"]
        )

    def even_cells(self) -> tuple[np.ndarray, np.ndarray]:
        return self.totals["edges"], self.totals["even"]


def add_pairs(totals: dict | None, pairs: InnerPairs, centre: int, most_blocks: int) -> dict:
    """What `AccumulatedSums` takes, with these pairs added."""
    _, near, far = pairs.sums(centre)
    blocks = {"extents": pairs.extents, "near": near, "far": far}
    edges, even = pairs.even_cells()
    n_pairs = pairs.n_pairs
    if totals is not None:
        blocks = {name: np.concatenate((totals[name], new)) for name, new in blocks.items()}
        even, n_pairs = even + totals["even"], n_pairs + totals["n_pairs"]
    sizes, *_, inner = blocks["extents"].T
    starts = merge_blocks(sizes, block_count(inner.sum(), pairs.reach, most_blocks))
    merged = {name: np.add.reduceat(array, starts) for name, array in blocks.items()}
    return merged | {"reach": pairs.reach, "n_pairs": n_pairs, "edges": edges, "even": even}
