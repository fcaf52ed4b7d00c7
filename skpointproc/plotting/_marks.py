"""Curves of marks over the lag, and the Hill estimate over the threshold."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from .._checks import check_choice
from .._stats.results import Z_95
from ..marks import MarkMoments, MarkTailIndex
from ._base import GUIDE, CurveDisplay, final_estimator, lag_unit

_TITLES = {
    "tail_index": "Tail index",
    "mean": "Mean mark E(r)",
    "variance": "Variance of the mark V(r)",
    "covariance": "Covariance of the two marks",
    "extremal_coefficient": "Extremal coefficient",
}


@dataclass(eq=False, repr=False)
class MarkCurveDisplay(CurveDisplay):
    """A curve of marks over the lag, with pointwise 95% intervals and the null envelope.

    Past and future are drawn apart, since a curve may jump at 0. Make one with `from_estimator`.

    Parameters
    ----------
    lags : ndarray of shape (k,), or (k, 2) for intervals
    values : ndarray of shape (k,)
    band, envelope : ndarray of shape (2, k)
        Lower and upper ends. The envelope is optional.
    level : float, optional
        What the curve would be without interaction; drawn as a dotted line.
    pvalue : float, optional
    name : str
        Of the vertical axis.
    time_unit : "s" or None
        With ``"s"``, lags are drawn in the unit that reads best, from ns to days.

    Attributes
    ----------
    line_ : matplotlib Line2D
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from skpointproc import MarkMoments, simulate
    >>> from skpointproc.plotting import MarkCurveDisplay
    >>> model = MarkMoments(n_permutations=19).fit(simulate.shot_noise(1e5, random_state=0))
    >>> MarkCurveDisplay.from_estimator(model).ax_.get_ylabel()
    'Variance of the mark V(r)'
    """

    lags: np.ndarray
    values: np.ndarray
    band: np.ndarray
    _: KW_ONLY
    envelope: np.ndarray | None = None
    level: float | None = None
    pvalue: float | None = None
    name: str = ""
    time_unit: str | None = None

    @classmethod
    def from_estimator(
        cls, estimator: Any, ax: Any = None, *, curve: str | None = None, **line_kwargs: Any
    ) -> Self:
        """Plot a fitted `MarkTailIndex` or `MarkMoments`.

        Parameters
        ----------
        estimator : MarkTailIndex or MarkMoments
            Also a search or pipeline that ends in one. The envelope needs ``n_permutations``.
        ax : matplotlib Axes, optional
            Pass the ``ax_`` of another display to compare two curves.
        curve : {"mean", "variance", "covariance", "extremal_coefficient"}, optional
            For `MarkMoments`; by default the variance.
        **line_kwargs
            Passed to ``ax.plot``.

        Returns
        -------
        MarkCurveDisplay
        """
        model = final_estimator(estimator, (MarkTailIndex, MarkMoments))
        is_tail = isinstance(model, MarkTailIndex)
        usual = "tail_index" if is_tail else "variance"
        curve = check_choice(usual if curve is None else curve, "curve", model._curves)
        table = model._table(curve, curve in ("tail_index", "variance"))
        values, _, *band = table.to_numpy().T
        pvalue, envelope = (v if is_tail else v[curve] for v in (model.pvalue_, model.envelope_))
        display = cls(
            model.lags_,
            values[:-1],
            np.array(band)[:, :-1],
            envelope=None if np.isnan(pvalue) else envelope,
            level={"covariance": 0, "extremal_coefficient": 2}.get(curve, values[-1]),
            pvalue=None if np.isnan(pvalue) else pvalue,
            name=_TITLES[curve],
            time_unit=model.time_unit_,
        )
        return display.plot(ax, **line_kwargs)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        ax = self._use_axes(ax)
        is_first = not ax.lines
        unit, size = lag_unit(ax, np.abs(self.lags).max(), self.time_unit == "s")
        indices, lags = _vertices(np.asarray(self.lags, float) / size)

        def along(values: Any) -> np.ndarray:
            return np.where(np.isnan(lags), np.nan, np.asarray(values)[..., indices])

        isolated, middles = _isolated(indices, lags, np.asarray(self.values))
        if self.envelope is not None:
            test = "" if self.pvalue is None else f" (p = {self.pvalue:.2g})"
            label = f"95% global envelope under independence{test}"
            ax.fill_between(lags, *along(self.envelope), color="0.85", linewidth=0, label=label)
            ends = np.asarray(self.envelope)[:, isolated]
            ax.vlines(middles, *ends, color="0.85", linewidth=7, zorder=1)
        style = {"marker": "." if np.ndim(self.lags) == 1 else "", **line_kwargs}
        band = along(self.band)
        self.line_ = self._draw_curve(ax, lags, along(self.values), band, style, linewidth=0.8)
        colour = self.line_.get_color()
        ends = np.asarray(self.band)[:, isolated]
        ax.vlines(middles, *ends, color=colour, alpha=0.4, linewidth=3)
        if np.ndim(self.lags) == 2:
            ax.scatter(middles, np.asarray(self.values)[isolated], s=9, color=colour, zorder=3)
        if is_first and self.level is not None:
            ax.axhline(self.level, linestyle=":", **GUIDE)
        ax.set(xlabel=f"Lag of the other event ({unit}); negative is the past", ylabel=self.name)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small")
        return self


def _vertices(lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value index and lag of each vertex; NaN breaks the line at 0 or between intervals."""
    if lags.ndim == 2:
        ends = np.column_stack((lags, np.full(len(lags), np.nan)))
        return np.repeat(np.arange(len(lags)), 3), ends.ravel()
    order = np.argsort(lags)
    breaks = np.flatnonzero(np.diff(np.sign(lags[order]))) + 1
    return np.insert(order, breaks, 0), np.insert(lags[order], breaks, np.nan)


def _isolated(
    indices: np.ndarray, lags: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The indices and lags of isolated values, too narrow for a filled band to show."""
    drawn = np.concatenate(([False], np.isfinite(lags + values[indices]), [False]))
    starts, stops = np.flatnonzero(np.diff(drawn)).reshape(-1, 2).T
    first, last = lags[starts], lags[stops - 1]
    is_narrow = last - first <= (np.nanmax(lags) - np.nanmin(lags)) / 200
    is_isolated = is_narrow & (indices[starts] == indices[stops - 1])
    return indices[starts[is_isolated]], (first + last)[is_isolated] / 2


@dataclass(eq=False, repr=False)
class HillDisplay(CurveDisplay):
    """The unconditional tail index at every threshold, to choose one where it is level.

    A saw-tooth shows that the marks are rounded. The band is 95% for independent Pareto marks. Make
    one with `from_estimator`.

    Parameters
    ----------
    thresholds, counts, estimates : ndarray of shape (k,)
        With the number of exceedances and their mean log excess.
    threshold : float, optional
        The one in use; drawn as a dashed line.

    Attributes
    ----------
    line_ : matplotlib Line2D
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from skpointproc import MarkTailIndex, simulate
    >>> from skpointproc.plotting import HillDisplay
    >>> model = MarkTailIndex().fit(simulate.frechet_cox(5000, random_state=0))
    >>> HillDisplay.from_estimator(model).ax_.get_ylabel()
    'Tail index'
    """

    thresholds: np.ndarray
    counts: np.ndarray
    estimates: np.ndarray
    _: KW_ONLY
    threshold: float | None = None

    @classmethod
    def from_estimator(cls, estimator: Any, ax: Any = None, **line_kwargs: Any) -> Self:
        """Plot the largest marks of a fitted `MarkTailIndex`: a quarter of all, or more.

        Parameters
        ----------
        estimator : MarkTailIndex
            Also a search or pipeline that ends in one.
        ax : matplotlib Axes, optional
        **line_kwargs
            Passed to ``ax.plot``.

        Returns
        -------
        HillDisplay
        """
        model = final_estimator(estimator, (MarkTailIndex,))
        path = (model._hill[key] for key in ("thresholds", "counts", "estimates"))
        return cls(*path, threshold=model._threshold).plot(ax, **line_kwargs)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        ax = self._use_axes(ax)
        factor = np.exp(Z_95 / np.sqrt(self.counts))
        band = self.estimates / factor, self.estimates * factor
        self.line_ = self._draw_curve(ax, self.thresholds, self.estimates, band, line_kwargs)
        if self.threshold is not None:
            ax.axvline(self.threshold, color=self.line_.get_color(), linewidth=0.8, linestyle="--")
        ax.set(xscale="log", xlabel="Threshold (unit of the marks)", ylabel="Tail index")
        low, high = ax.get_xlim()
        if high < 100 * low:  # matplotlib would label the minor ticks, one over another
            ticks = np.geomspace(low, high, 9)[1::2]
            ax.set_xticks(np.unique([float(f"{tick:.2g}") for tick in ticks]))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.set(xlim=(low, high))
            ax.minorticks_off()
        return self
