"""The lags among many streams."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from .._storage._state import Versioned
from ..events._clock import readable_unit
from ..leadlag import LeadLagNetwork
from ..leadlag._ranking import pair_matrix
from ._axes import final_estimator, get_axes, label_streams

# Beyond this number of streams, the figures in the cells do not fit.
_MAX_WRITTEN = 14


@dataclass(eq=False, repr=False)
class LeadLagNetworkDisplay(Versioned):
    """A matrix of lags from leader to follower. A red cell means that its row leads its column.

    Pairs that are not significant are grey. Make one with `from_estimator`.

    Parameters
    ----------
    lags : ndarray of shape (d, d)
    significant : ndarray of bool, shape (d, d)
    streams : sequence of labels
    time_unit : "s" or None
        With ``"s"``, lags are shown in s, ms, µs or ns, whichever reads best.
    ranks : ndarray of shape (d,), optional
        Ascending. A frame is drawn around streams of equal rank, whose order means nothing.

    Attributes
    ----------
    image_, ax_, figure_ : matplotlib objects
        Set by `plot`.

    Examples
    --------
    >>> from skpointproc import LeadLagNetwork, datasets
    >>> from skpointproc.plotting import LeadLagNetworkDisplay
    >>> network = LeadLagNetwork().fit(datasets.load_grasshopper())
    >>> LeadLagNetworkDisplay.from_estimator(network).streams
    ('sound', 'spikes')
    """

    lags: np.ndarray
    significant: np.ndarray
    _: KW_ONLY
    streams: Sequence[Hashable]
    time_unit: str | None = None
    ranks: np.ndarray | None = None

    @classmethod
    def from_estimator(cls, estimator: Any, ax: Any = None, **image_kwargs: Any) -> Self:
        """Plot a fitted network, in the order of its ``ranking_``, with lags below the tick.

        Parameters
        ----------
        estimator : LeadLagNetwork
            Also a search or pipeline that ends in one.
        ax : matplotlib Axes, optional
        **image_kwargs
            Passed to ``ax.imshow``.

        Returns
        -------
        LeadLagNetworkDisplay
        """
        network = final_estimator(estimator, (LeadLagNetwork,))
        order, table = np.argsort(network.delays_, kind="stable"), network.to_frame()
        refined = table["subtick_lag"].fillna(table["lag"]).to_numpy()
        matrices = pair_matrix(refined, order.size, mirror=-1, diagonal=0), network.significant_
        display = cls(
            *(matrix[np.ix_(order, order)] for matrix in matrices),
            streams=tuple(network.streams_[k] for k in order),
            time_unit=network.time_unit_,
            ranks=network.ranks_[order],
        )
        return display.plot(ax, **image_kwargs)

    def plot(self, ax: Any = None, **image_kwargs: Any) -> Self:
        """Draw the matrix on ``ax``, or on a new figure; ``image_kwargs`` go to ``ax.imshow``."""
        ax = get_axes(ax)
        sizes = np.abs(self.lags[self.significant])
        # A few wild lags must not wash out the colours of the others.
        top = float(np.quantile(sizes[sizes > 0], 0.9, method="higher")) if sizes.any() else 1.0
        unit, size = readable_unit(top) if self.time_unit == "s" else ("unit of the stamps", 1.0)
        shown = np.ma.masked_array(self.lags / size, ~self.significant)
        limits = {} if "norm" in image_kwargs else {"vmin": -top / size, "vmax": top / size}
        self.image_ = ax.imshow(shown, **{"cmap": "RdBu_r"} | limits | image_kwargs)
        ax.set_facecolor("0.75")
        extend = "both" if sizes.max(initial=0) > top else "neither"
        label = f"Lag of the column after the row ({unit})"
        ax.figure.colorbar(self.image_, ax=ax, label=label, extend=extend)
        label_streams(ax, self.streams)
        ties = [] if self.ranks is None else _runs(np.asarray(self.ranks))
        for first, last in ties:
            corners = np.array([first, first, last, last, first]) + np.array([-1, -1, 1, 1, -1]) / 2
            ax.plot(corners, np.roll(corners[:-1], 1)[[0, 1, 2, 3, 0]], "k", lw=2, clip_on=False)
        ax.set(
            title="Red: the row leads. Grey: not significant" + ". Framed: tied" * bool(ties),
            xlabel="Second stream",
            ylabel="First stream, from leader to follower",
        )
        if len(self.streams) <= _MAX_WRITTEN:
            digits = 3 - int(np.floor(np.log10(top / size)))
            for row, column in np.argwhere(self.significant):
                lag = shown[row, column]
                color = "white" if abs(lag) > 0.6 * top / size else "black"
                text = f"{lag:.0f}" if 100 <= abs(lag) < 1e4 else f"{round(lag, digits) + 0.0:.3g}"
                ax.text(column, row, text, color=color, ha="center", va="center", fontsize="small")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _runs(ranks: np.ndarray) -> list[tuple[int, int]]:
    """The first and last position of each run of two or more equal ranks."""
    firsts = np.flatnonzero(np.append(True, ranks[1:] != ranks[:-1]))
    lasts = np.append(firsts[1:], ranks.size) - 1
    return [
        (int(first), int(last)) for first, last in zip(firsts, lasts, strict=True) if last > first
    ]
