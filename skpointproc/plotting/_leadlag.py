"""The curve whose peak is the lag, any fit's pair correlation, and the lags among many streams."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from ..cluster import NBNSPGammaQMLE
from ..events._clock import Duration, format_duration, parse_duration, readable_unit
from ..hawkes import CumulantHawkes, ParametricHawkes
from ..hawkes._base import HawkesEstimator
from ..leadlag import DSEstimator, KernelLeadLag, LeadLagNetwork, LepskiCV, PriceLeadLag
from ..leadlag._ranking import pair_matrix
from ._base import (
    GUIDE,
    CurveDisplay,
    MatrixDisplay,
    final_estimator,
    get_axes,
    label_of,
    lag_unit,
)

_MIN_POINTS, _MAX_POINTS = 1001, 20001
_N_POINTS = 800
# Beyond this number of streams, the figures in the cells do not fit.
_MAX_WRITTEN = 14


@dataclass(eq=False, repr=False)
class LeadLagDisplay(CurveDisplay):
    """A lead-lag curve with its peak marked. A peak right of 0 means that the first stream leads.

    Make one with `from_estimator`.

    Parameters
    ----------
    lags, values : ndarray of shape (n_lags,)
        The curve.
    lag : float
        Its peak.
    streams : pair of labels
    time_unit : "s" or None
        With ``"s"``, the axis is drawn in s, ms, µs or ns, whichever reads best.
    ylabel : str
    baseline : float, optional
        The curve's level for independent streams.
    band : pair of ndarrays of shape (n_lags,), optional
        The lower and upper limit of the curve.
    interval : pair of floats, optional
        The limits of the lag.
    leader : 0, 1 or None
        The position in ``streams`` of the one that leads, for the title.

    Attributes
    ----------
    line_, ax_, figure_ : matplotlib objects
        Set by `plot`.

    Examples
    --------
    >>> from skpointproc import KernelLeadLag, datasets
    >>> from skpointproc.plotting import LeadLagDisplay
    >>> model = KernelLeadLag().fit(datasets.load_grasshopper())
    >>> LeadLagDisplay.from_estimator(model, max_lag="20ms").ax_.get_title()
    'sound leads spikes by 6.05 ms'
    """

    lags: np.ndarray
    values: np.ndarray
    _: KW_ONLY
    lag: float
    streams: tuple[Hashable, ...] = (0, 1)
    time_unit: str | None = None
    ylabel: str = "Cross-pair correlation"
    baseline: float | None = None
    band: tuple[np.ndarray, np.ndarray] | None = None
    interval: tuple[float, float] | None = None
    leader: int | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        ax: Any = None,
        *,
        max_lag: Duration | None = None,
        level: float | None = None,
        intensity: Duration = "constant",
        **line_kwargs: Any,
    ) -> Self:
        """Plot a fitted lead-lag estimator.

        Parameters
        ----------
        estimator : DSEstimator, KernelLeadLag, LepskiCV or PriceLeadLag
            Also a search or pipeline that ends in one.
        ax : matplotlib Axes, optional
        max_lag : duration, optional
            Show lags up to this. By default the estimator's, narrowed to five times the lag or 30
            bandwidths, whichever is wider, so that a sharp peak stays visible.
        level : float, optional
            Also show the lag's confidence interval and a pair correlation's band.
        intensity : str or duration, default="constant"
            As for `KernelLeadLag.pair_correlation`.
        **line_kwargs
            Passed to ``ax.plot``.

        Returns
        -------
        LeadLagDisplay
        """
        estimator = final_estimator(estimator, (DSEstimator, KernelLeadLag, LepskiCV, PriceLeadLag))
        width = estimator.bin_width_ if isinstance(estimator, DSEstimator) else estimator.bandwidth_
        if max_lag is None:
            reach = min(estimator.max_lag_, max(5 * abs(estimator.lag_), 30 * width))
        else:
            reach = parse_duration(max_lag, "max_lag", estimator.time_unit_ == "s")
        options: dict[str, Any] = {
            "lag": estimator.lag_,
            "streams": estimator.streams_,
            "time_unit": estimator.time_unit_,
        }
        if estimator.leader_ is not None:
            options["leader"] = estimator.streams_.index(estimator.leader_)
        if level is not None:
            options["interval"] = estimator.confidence_interval(level)
        if isinstance(estimator, DSEstimator | PriceLeadLag) and intensity != "constant":
            raise ValueError("This curve takes no intensity. Use KernelLeadLag.")
        if isinstance(estimator, PriceLeadLag):
            lags = np.linspace(-reach, reach, _MIN_POINTS)
            values = estimator.correlation(lags)
            options["ylabel"] = "Correlation of returns"
        elif isinstance(estimator, DSEstimator):
            shown = np.abs(estimator.lags_) <= reach
            lags, values = estimator.lags_[shown], estimator.relative_activity_[shown]
            options["ylabel"] = "Relative activity"
        else:
            size = int(np.clip(8 * reach / width + 1, _MIN_POINTS, _MAX_POINTS))
            # The peak may be narrower than the step, so it gets further points.
            near_peak = estimator.lag_ + width * np.linspace(-10, 10, 41)
            lags = np.union1d(np.linspace(-reach, reach, size), near_peak[abs(near_peak) <= reach])
            values = estimator.pair_correlation(lags, intensity=intensity)
            if level is not None:
                options["band"] = estimator.confidence_band(lags, level, intensity=intensity)
            options["baseline"] = 1.0
        return cls(lags, values, **options).plot(ax, **line_kwargs)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw the curve on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        ax = self._use_axes(ax)
        in_seconds = self.time_unit == "s"
        unit, size = lag_unit(ax, float(np.abs(self.lags).max()), in_seconds, days=False)
        if "lw" not in line_kwargs:
            line_kwargs.setdefault("linewidth", 1)
        self.line_ = self._draw_curve(
            ax, self.lags / size, self.values, self.band, line_kwargs, label="band"
        )
        if self.interval is not None:
            shade = {"alpha": 0.2, "linewidth": 0}
            ax.axvspan(*np.divide(self.interval, size), color="C3", label="interval", **shade)
        ax.axvline(0, **GUIDE)
        if self.baseline is not None:
            ax.axhline(self.baseline, linestyle=":", label="independence", **GUIDE)
        amount = format_duration(self.lag, in_seconds, digits=4)
        ax.axvline(
            self.lag / size,
            color="C3",
            linestyle="--",
            linewidth=1,
            label=f"lag {amount}",
            zorder=1,
        )
        first, second = map(label_of, self.streams)
        title = f"No leader is shown between {first} and {second}"
        if self.leader is not None:
            leader, follower = (second, first) if self.leader else (first, second)
            title = f"{leader} leads {follower} by "
            title += amount.lstrip("-") if self.lag else "less than a tick"
        ax.set(
            title=title,
            xlabel=f"Lag of {second} after {first} ({unit})",
            ylabel=self.ylabel,
            xlim=(self.lags[0] / size, self.lags[-1] / size),
        )
        handles, labels = ax.get_legend_handles_labels()
        distinct = dict(zip(labels, handles, strict=True))
        ax.legend(distinct.values(), distinct, loc="upper left" if self.lag > 0 else "upper right")
        return self


@dataclass(eq=False, repr=False)
class PairCorrelationDisplay(CurveDisplay):
    """How much more often than by chance two streams have each lag, according to a fit.

    Draw several fits on one Axes to compare them: a kernel estimate stands for the data. Make one
    with `from_estimator`.

    Parameters
    ----------
    lags, values : ndarray of shape (n_lags,)
    streams : pair of labels
        A lag is the second's time less the first's.
    name : str
        For the legend.
    time_unit : "s" or None
        With ``"s"``, the axis is drawn in the unit that reads best.

    Attributes
    ----------
    line_ : Line2D
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
        Set by `plot`.

    References
    ----------
    Shiotani and Yoshida (2024), "Statistical inference for highly correlated stationary point
    processes and noisy bivariate Neyman-Scott processes", section 8.

    Examples
    --------
    >>> from skpointproc import KernelLeadLag, ParametricHawkes, simulate
    >>> from skpointproc.plotting import PairCorrelationDisplay
    >>> events = simulate.hawkes([0.5, 0.3], [[0.5, 0], [0.5, 0.1]], 2, 5000, random_state=0)
    >>> data = KernelLeadLag(max_lag=3, bandwidth=0.1).fit(events)
    >>> display = PairCorrelationDisplay.from_estimator(data)
    >>> model = ParametricHawkes(decay="shared").fit(events)
    >>> round(PairCorrelationDisplay.from_estimator(model, display.ax_).values.max())
    3
    """

    lags: np.ndarray
    values: np.ndarray
    _: KW_ONLY
    streams: tuple[Hashable, Hashable]
    name: str
    time_unit: str | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        ax: Any = None,
        *,
        max_lag: Duration | None = None,
        streams: Any = None,
        **line_kwargs: Any,
    ) -> Self:
        """Plot the ``pair_correlation`` of a fit.

        Parameters
        ----------
        estimator : KernelLeadLag, LepskiCV, NBNSPGammaQMLE, CumulantHawkes or ParametricHawkes
            Also a search or pipeline that ends in one.
        ax : matplotlib Axes, optional
            Pass the ``ax_`` of another display to draw over it.
        max_lag : duration, optional
            By default the range of what is drawn already, or else that of the fit.
        streams : pair of labels, optional
            For a Hawkes fit of more than two streams.
        **line_kwargs
            Passed to ``ax.plot``.

        Returns
        -------
        PairCorrelationDisplay
        """
        kinds = KernelLeadLag, LepskiCV, NBNSPGammaQMLE, CumulantHawkes, ParametricHawkes
        model, ax = final_estimator(estimator, kinds), get_axes(ax)
        in_seconds, is_hawkes = model.time_unit_ == "s", isinstance(model, HawkesEstimator)
        if max_lag is not None:
            reach = parse_duration(max_lag, "max_lag", in_seconds)
        elif ax.lines:
            reach = ax.get_xlim()[1] * lag_unit(ax, 0, in_seconds)[1]
        elif is_hawkes:
            reach = getattr(model, "support_", 5 * model._process().memory()) or 1.0
        else:
            reach = model.max_lag_
        if isinstance(model, KernelLeadLag | LepskiCV):
            reach = min(reach, model.max_lag_)
        lags, names = np.linspace(-reach, reach, _N_POINTS), model.streams_
        if is_hawkes:
            names = tuple(names[code] for code in model._pair_codes(streams))
        elif streams is not None and tuple(streams) != names:
            raise ValueError(f"This fit is about the streams {names}. Leave streams out.")
        values = model.pair_correlation(lags, names) if is_hawkes else model.pair_correlation(lags)
        options = {"streams": names, "name": type(model).__name__, "time_unit": model.time_unit_}
        return cls(lags, values, **options).plot(ax, **line_kwargs)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        ax = self._use_axes(ax)
        unit, size = lag_unit(ax, self.lags[-1], self.time_unit == "s")
        if not ax.lines:
            first, second = map(label_of, self.streams)
            ax.axhline(1, **GUIDE)
            ax.set(xlabel=f"Lag of {second} after {first} ({unit})", ylabel="Pair correlation")
            ax.set_xlim(self.lags[[0, -1]] / size)
        (self.line_,) = ax.plot(self.lags / size, self.values, **{"label": self.name} | line_kwargs)
        ax.legend(fontsize="small")
        return self


@dataclass(eq=False, repr=False)
class LeadLagNetworkDisplay(MatrixDisplay):
    """A matrix of lags from leader to follower. A red cell means that its row leads its column.

    Pairs without a leader are grey. Make one with `from_estimator`.

    Parameters
    ----------
    lags : ndarray of shape (d, d)
    significant : ndarray of bool, shape (d, d)
        The pairs that have a leader.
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
        has_leader = pair_matrix(table["distinguishable"].to_numpy(), order.size, diagonal=0) > 0
        matrices = pair_matrix(refined, order.size, mirror=-1, diagonal=0), has_leader
        display = cls(
            *(matrix[np.ix_(order, order)] for matrix in matrices),
            streams=tuple(network.streams_[k] for k in order),
            time_unit=network.time_unit_,
            ranks=network.ranks_[order],
        )
        return display.plot(ax, **image_kwargs)

    def plot(self, ax: Any = None, **image_kwargs: Any) -> Self:
        """Draw the matrix on ``ax``, or on a new figure; ``image_kwargs`` go to ``ax.imshow``."""
        sizes = np.abs(self.lags[self.significant])
        # A few wild lags must not wash out the colours of the others.
        top = float(np.quantile(sizes[sizes > 0], 0.9, method="higher")) if sizes.any() else 1.0
        unit, size = readable_unit(top) if self.time_unit == "s" else ("unit of the stamps", 1.0)
        shown = np.ma.masked_array(self.lags / size, ~self.significant)
        limits = {} if "norm" in image_kwargs else {"vmin": -top / size, "vmax": top / size}
        extend = "both" if sizes.max(initial=0) > top else "neither"
        label = f"Lag of the column after the row ({unit})"
        self._draw_matrix(ax, shown, limits | image_kwargs, label=label, extend=extend)
        ax = self.ax_
        ties = [] if self.ranks is None else _runs(np.asarray(self.ranks))
        for first, last in ties:
            corners = np.array([first, first, last, last, first]) + np.array([-1, -1, 1, 1, -1]) / 2
            ax.plot(corners, np.roll(corners[:-1], 1)[[0, 1, 2, 3, 0]], "k", lw=2, clip_on=False)
        title = "Red: the row leads. Grey: no leader"
        ax.set(
            title=f"{title}. Framed: tied" if ties else title,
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
        return self


def _runs(ranks: np.ndarray) -> list[tuple[int, int]]:
    """The first and last position of each run of two or more equal ranks."""
    firsts = np.flatnonzero(np.append(True, ranks[1:] != ranks[:-1]))
    lasts = np.append(firsts[1:], ranks.size) - 1
    return [
        (int(first), int(last)) for first, last in zip(firsts, lasts, strict=True) if last > first
    ]
