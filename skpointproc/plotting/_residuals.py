"""Whether the residuals of a fit look like a Poisson process, or its shocks independent."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy.special import kolmogi, ndtri

from .._compose import through_steps
from ..hawkes import ETAS, CumulantHawkes, ParametricHawkes
from ..marks import ACD, UHFGARCH
from ._base import (
    GUIDE,
    CurveDisplay,
    chosen_streams,
    final_estimator,
    label_of,
)

_MAX_POINTS, _MAX_LABELS, _N_LABELLED = 1000, 9, 5
# The 95% quantile of the largest absolute value of a Brownian motion up to time 1.
_BROWNIAN_95 = 2.241


@dataclass(eq=False, repr=False)
class ResidualDisplay(CurveDisplay):
    """Residuals against the unit exponential law, in two panels. Make one with `from_estimator`.

    The left one compares quantiles, which shows the tail. The right one shows the difference of the
    distribution functions, times the root of the number of events: a curve that leaves the band
    fails the Kolmogorov-Smirnov test at the 5% level.

    For `ACD` and `UHFGARCH` the right one shows autocorrelations instead, with their 95% band. The
    residuals of `ACD` are made exponential by the fitted law; those of `UHFGARCH` should be normal.

    Parameters
    ----------
    residuals : list of ndarray
        One sample for each curve.
    names : list of labels
    law : {"exponential", "normal"}, default="exponential"
    autocorrelations : ndarray of shape (2, n_lags), optional
        Of one sample's residuals and of their squares, from lag 1.

    Attributes
    ----------
    axes_ : ndarray of shape (2,)
    figure_ : matplotlib Figure
        Set by `plot`.

    Examples
    --------
    >>> from skpointproc import ParametricHawkes, simulate
    >>> from skpointproc.plotting import ResidualDisplay
    >>> events = simulate.hawkes([1, 0.5], 0.2, 2, 1000, random_state=0)
    >>> ResidualDisplay.from_estimator(ParametricHawkes().fit(events), events).names
    (0, 1, 'pooled')
    """

    residuals: Sequence[np.ndarray]
    _: KW_ONLY
    names: Sequence[Hashable]
    law: str = "exponential"
    autocorrelations: np.ndarray | None = None

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, ax: Any = None, *, streams: Any = None, **line_kwargs: Any
    ) -> Self:
        """Plot the residuals of each stream of X, and the pooled ones if there are several.

        Parameters
        ----------
        estimator : CumulantHawkes, ParametricHawkes, ETAS, ACD or UHFGARCH
            Also a search or pipeline that ends in one; X then goes through the pipeline.
        X : any form that ``fit`` takes
        ax : matplotlib Axes or a pair of them, optional
            One Axes is divided in two.
        streams : list of labels, optional
            The streams to show. By default all; the legend then names the nine worst.
        **line_kwargs
            Passed to ``ax.plot``.

        Returns
        -------
        ResidualDisplay
        """
        model = final_estimator(estimator, (CumulantHawkes, ParametricHawkes, ETAS, ACD, UHFGARCH))
        _, X = through_steps(estimator, X)
        if isinstance(model, ACD | UHFGARCH):
            return cls._of_series(model, X).plot(ax, **line_kwargs)
        codes, names = chosen_streams(model.streams_, streams)
        if len(model.streams_) > 1:
            codes, names = [*codes, -1], (*names, "pooled")
        samples = model._residual_samples(X)
        return cls([samples[code] for code in codes], names=names).plot(ax, **line_kwargs)

    @classmethod
    def _of_series(cls, model: ACD | UHFGARCH, X: Any) -> Self:
        found = model._residuals(X)
        sample = found.values[~np.isnan(found.values)]
        correlations = np.array([found.autocorrelations(found.values**k, 15)[0] for k in (1, 2)])
        if isinstance(model, ACD):
            return cls(
                [model._model().hazards(sample)], names=["durations"], autocorrelations=correlations
            )
        return cls([sample], names=["returns"], law="normal", autocorrelations=correlations)

    def _plot_series(self, correlations: np.ndarray, style: dict[str, Any]) -> Self:
        (quantiles, by_lag), sample = self.axes_, np.sort(self.residuals[0])
        n, lags = max(sample.size, 1), np.arange(1, correlations.shape[1] + 1)
        ends = np.rint(np.geomspace(1, n, _MAX_POINTS)).astype(int)
        ranks = np.unique([ends - 1, n - ends])[: sample.size]
        shares = (ranks + 0.5) / n
        if not by_lag.lines:
            quantiles.axline((0, 0), slope=1, **GUIDE)
            by_lag.axhspan(-1.96 / n**0.5, 1.96 / n**0.5, color="0.9", label="95% band")
        expected = ndtri(shares) if self.law == "normal" else -np.log1p(-shares)
        quantiles.plot(expected, sample[ranks], **style)
        for values, name, marker in zip(correlations, ("residuals", "squares"), "os", strict=True):
            label = f"{style.get('label', '')} {name}".strip()
            by_lag.plot(
                lags, values, **{"marker": marker, "markersize": 4} | style | {"label": label}
            )
        quantiles.set(xlabel=f"{self.law.title()} quantile", ylabel="Residual")
        by_lag.set(xlabel="Lag in events", ylabel="Autocorrelation", xticks=lags[::2])
        by_lag.legend(fontsize="small")
        return self

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        self.axes_ = quantiles, differences = self._use_panels(ax, 1, 2)[0]
        if self.autocorrelations is not None:
            return self._plot_series(self.autocorrelations, line_kwargs)
        if not differences.lines:
            quantiles.axline((0, 0), slope=1, **GUIDE)
            differences.axhspan(-kolmogi(0.05), kolmogi(0.05), color="0.9", label="95% band")
        for name, sample in zip(self.names, self.residuals, strict=True):
            n = len(sample)
            if not n:
                continue
            # Evenly spaced ranks, and more of them in the tail.
            spaced = np.append(np.linspace(1, n, _MAX_POINTS), np.geomspace(1, n, _MAX_POINTS))
            ranks = np.unique(n - np.rint(spaced).astype(int))
            ordered, shares = np.sort(sample)[ranks], (ranks + 0.5) / n
            label = f"{line_kwargs.get('label', '')} {label_of(name)}".strip()
            style = line_kwargs | {"label": label}
            quantiles.plot(-np.log1p(-shares), ordered, **style)
            expected = -np.expm1(-ordered)
            differences.plot(expected, np.sqrt(n) * (shares - expected), **style)
        quantiles.set(xlabel="Exponential quantile", ylabel="Residual")
        differences.set(
            xlabel="Expected share of residuals below",
            ylabel="\N{SQUARE ROOT}n \N{MULTIPLICATION SIGN} (observed share - expected)",
            xlim=(0, 1),
        )
        lines = list(differences.lines)
        if len(lines) > _MAX_LABELS:  # colours would repeat
            lines.sort(key=lambda line: -np.abs(line.get_ydata()).max())
            quantile_lines = dict(zip(differences.lines, quantiles.lines[1:], strict=True))
            for rank, line in enumerate(lines):
                color = f"C{rank}" if rank < _MAX_LABELS else "0.75"
                for curve in (line, quantile_lines[line]):
                    curve.set(color=color, zorder=2 + (rank < _MAX_LABELS))
        differences.legend(handles=[*differences.patches, *lines[:_MAX_LABELS]], fontsize="small")
        return self


@dataclass(eq=False, repr=False)
class TransformedTimeDisplay(CurveDisplay):
    """The count of events against their expected count: Ogata's plot in transformed time.

    The right panel shows the difference. It rises where more events came than the model expects,
    and falls in a quiescence. Under a model that is known to be right, it stays in the band with
    a probability of 95%. Make one with `from_estimator`.

    Parameters
    ----------
    transformed_times : ndarray of shape (n,)
        The integral of the intensity up to each event, with the windows end to end.
    marks : ndarray of shape (n,), optional
        The five largest are labelled.

    Attributes
    ----------
    lines_, axes_ : ndarray of shape (2,)
    figure_ : matplotlib Figure
        Set by `plot`.

    References
    ----------
    Ogata (1988), "Statistical models for earthquake occurrences and residual analysis for point
    processes" (doi:10.1080/01621459.1988.10478560).

    Examples
    --------
    >>> from skpointproc import ETAS, simulate
    >>> from skpointproc.plotting import TransformedTimeDisplay
    >>> events = simulate.etas(1, 0.02, 0.01, 1.2, 1.2, 500, random_state=0)
    >>> display = TransformedTimeDisplay.from_estimator(ETAS(threshold=0).fit(events), events)
    >>> round(float(display.transformed_times[-1]) / len(events), 2)
    1.0
    """

    transformed_times: np.ndarray
    marks: np.ndarray | None = None

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, ax: Any = None, **line_kwargs: Any) -> Self:
        """Plot the scored events of X, of all streams together. X may go on after the fit's data.

        Parameters
        ----------
        estimator, X, ax, **line_kwargs
            As for `ResidualDisplay.from_estimator`.

        Returns
        -------
        TransformedTimeDisplay
        """
        model = final_estimator(estimator, (CumulantHawkes, ParametricHawkes, ETAS))
        _, pieces, trace = model._trace(through_steps(estimator, X)[1], pooled=True)
        marks, is_scored = pieces.timeline.marks, pieces.timeline.is_scored
        times = np.cumsum(trace.residuals[is_scored])
        return cls(times, None if marks is None else marks[is_scored]).plot(ax, **line_kwargs)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        self.axes_ = totals, excess = self._use_panels(ax, 1, 2)[0]
        self.lines_ = np.empty(2, object)
        times = np.append(0, self.transformed_times)
        counts, is_first = np.arange(times.size), not totals.lines
        shown = np.unique(np.linspace(0, times.size - 1, 5 * _MAX_POINTS).astype(int))
        for k, values in enumerate((counts, counts - times)):
            (self.lines_[k],) = self.axes_[k].plot(times[shown], values[shown], **line_kwargs)
        if is_first:
            totals.axline((0, 0), slope=1, **GUIDE)
            margin = _BROWNIAN_95 * np.sqrt(times[-1])
            excess.axhspan(-margin, margin, color="0.9", label="95% band", zorder=0)
        if is_first and self.marks is not None:
            rows = np.argsort(self.marks)[::-1][:_N_LABELLED]
            for k, row in enumerate(rows):
                if (np.abs(rows[:k] - row) < 0.04 * times.size).any():
                    continue  # a larger one's label is there
                place = times[row + 1], row + 1
                totals.plot(*place, "o", color="0.3", markersize=3)
                offset = {"xytext": (-3, 4), "textcoords": "offset points", "ha": "right"}
                totals.annotate(f"{self.marks[row]:.3g}", place, fontsize="small", **offset)
        totals.set(xlabel="Transformed time (expected events)", ylabel="Events")
        excess.set(xlabel="Transformed time (expected events)", ylabel="Events less expected")
        excess.legend(fontsize="small")
        return self
