"""Warnings of `Connectivity`. ``is_edge`` and ``sources`` are indexed [direction, pair]."""

import numpy as np

from .._checks import listing, warn
from ..events._clock import TimeScale
from ..events._views import WindowLayout
from ..exceptions import ClockWarning
from ._network import Network
from ._pair_fits import FEWEST
from ._trials import starts_are_guessed

# Fewer pairs than those of six streams may well all be linked.
_FEWEST_PAIRS = 15


def warn_of_untested(pvalues: np.ndarray, names: tuple) -> None:
    d = len(names)
    is_untested = np.isnan(pvalues) & ~np.eye(d, dtype=bool)
    if is_untested.any():
        worst = np.argsort(-(is_untested | is_untested.T).sum(axis=0), kind="stable")[:3]
        warn(
            f"{is_untested.sum():,} of {d * (d - 1):,} ordered pairs have too few events to "
            f"judge, most of all those with {listing([names[k] for k in worst])}: "
            f"fewer than {FEWEST} coincidences within lags. Their p-values are NaN, which is "
            "no evidence against an edge. Record for longer, or leave sparse streams out with "
            "streams=."
        )


def warn_of_pile_up(
    network: Network, fdr: float, is_edge: np.ndarray, names: tuple, sources: np.ndarray
) -> None:
    is_dropped = (network.beside_zero <= fdr) & ~is_edge
    if is_dropped.any():
        warn(
            f"The pairs {_first_pairs(is_dropped, network.beside_zero, names, sources)} have a "
            "peak or trough right beside a hole or a spike at lag 0. A detector's dead time or "
            "duplicates leave such marks, so they are not counted as edges. See them with "
            "plotting.CorrelogramDisplay, or start lags later to pass over them.",
            ClockWarning,
        )


def warn_of_late_peaks(
    network: Network,
    is_edge: np.ndarray,
    names: tuple,
    sources: np.ndarray,
    width: int,
    timescale: TimeScale,
) -> None:
    """Only of pairs without an edge, since bursts copy an edge to later lags."""
    sizes, bins = network.late_sizes, network.bins
    is_late = (sizes > 0) & ~is_edge.any(axis=0)
    if is_late.any():
        pool = network.late_pools[is_late][sizes[is_late].argmax()]
        lag = timescale.format_ticks(round(bins.pool_centres[pool] * width))
        stimulus = network.has_stimulus * (
            " A stimulus whose onset varies between windows leaves such peaks too, and false "
            "edges: start each window exactly at its onset."
        )
        warn(
            f"The pairs {_first_pairs(is_late, -sizes, names, sources)} have a sharp peak beyond "
            f"lags, the first at about {lag}. It counts as no edge. If such delays are possible, "
            f"widen lags.{stimulus}"
        )


def warn_of_common_input(network: Network, is_edge: np.ndarray, layout: WindowLayout) -> None:
    is_linked = is_edge.any(axis=0)
    if is_linked.any() and network.has_stimulus and starts_are_guessed(layout):
        warn(
            "The windows share a response, but start at their first events, which blurs it. What "
            "is left of it can look like edges. State when each trial began, with Events(..., "
            "window=[(start, end), ...])."
        )
    elif is_linked.size >= _FEWEST_PAIRS and is_linked.mean() > 0.5:
        warn(
            f"{is_linked.sum():,} of {is_linked.size:,} pairs of streams have an edge. A source "
            "that drives them all, each with its own delay, looks like that. If it is a stimulus, "
            "start a window exactly at each of its onsets. To order streams by delay, use "
            "LeadLagNetwork."
        )


def _first_pairs(chosen: np.ndarray, ranks: np.ndarray, names: tuple, sources: np.ndarray) -> str:
    ends = np.column_stack((sources[chosen], sources[::-1][chosen]))
    ends = ends[np.argsort(ranks[chosen], kind="stable")]
    return listing([(names[source], names[target]) for source, target in ends], 3)
