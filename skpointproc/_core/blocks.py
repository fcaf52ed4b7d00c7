"""The lags between two streams, one nearly independent block of time after another."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

import numpy as np

from .lags import LagTable, tabulate
from .runtime import run, thread_count
from .walk import Stream, Walk

T = TypeVar("T")

# A prime that is 3 modulo 4, for the balanced halves.
N_BLOCKS = 67
# Among this many gaps, the widest is taken to lie between bursts.
ENOUGH_GAPS = 32


def cut_blocks(stream: Stream, wide_gap: float) -> np.ndarray:
    """Offsets of up to ``N_BLOCKS`` runs of about equally many events.

    A burst cut in two would pass for two witnesses. So each cut is at the widest gap nearby, and
    is left out where there are few gaps to choose from and none reaches ``wide_gap``.
    """
    size = stream.ticks.size
    gaps = np.diff(stream.ticks).astype(float)
    starts = stream.offsets[(stream.offsets > 0) & (stream.offsets < size)]
    gaps[starts - 1] = np.inf
    bounds = np.unique((np.arange(N_BLOCKS) + 0.5) * size // N_BLOCKS).astype(int).clip(0, size - 1)
    cuts = [0]
    for begin, end in pairwise(bounds):
        widest = begin + int(gaps[begin:end].argmax())
        if gaps[widest] >= (1 if end - begin >= ENOUGH_GAPS else max(wide_gap, 1)):
            cuts.append(widest + 1)
    return np.array([*cuts, size])


def over_blocks(
    task: Callable[[LagTable], T],
    streams: tuple[Stream, Stream],
    cuts: np.ndarray,
    low: float,
    high: float,
    n_jobs: int | None,
) -> list[T]:
    """``task`` of each block's lags in ``[low, high]``. A pair lies where its first event does."""
    walk = Walk(*streams, math.floor(low), math.ceil(high), n_jobs)
    walk.n_jobs = None
    threads = thread_count(n_jobs, 16 * walk.n_pairs)
    return run(lambda *rows: task(tabulate(walk.part(*rows))), pairwise(cuts), threads)


def balanced_signs(n_blocks: int) -> np.ndarray:
    """Rows of +1 and -1 that each split the blocks in two, with nearly orthogonal columns.

    They are the shifts of the quadratic residues (Paley's design), so no seed is needed.
    """
    signs = -np.ones(N_BLOCKS)
    signs[np.arange(N_BLOCKS) ** 2 % N_BLOCKS] = 1
    return signs[np.add.outer(np.arange(N_BLOCKS), np.arange(n_blocks)) % N_BLOCKS]
