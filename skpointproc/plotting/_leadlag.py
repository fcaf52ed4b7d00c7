"""The curve whose peak is the lag."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from .._storage._state import Versioned
from ..events._clock import Duration, format_duration, parse_duration
from ..leadlag import DSEstimator, KernelLeadLag, LepskiCV
from ._axes import final_estimator, get_axes, label_of, lag_unit

_MIN_POINTS, _MAX_POINTS = 1001, 20001


@dataclass(eq=False, repr=False)
class LeadLagDisplay(Versioned):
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
        estimator : DSEstimator, KernelLeadLag or LepskiCV
            Also a search or pipeline that ends in one.
        ax : matplotlib Axes, optional
        max_lag : duration, optional
            Show lags up to this. By default the estimator's, narrowed to five times the lag or 30
            bandwidths, whichever is wider, so that a sharp peak stays visible.
        level : float, optional
            Also show the lag's confidence interval and, but for `DSEstimator`, the curve's band.
        intensity : str or duration, default="constant"
            As for `KernelLeadLag.pair_correlation`.
        **line_kwargs
            Passed to ``ax.plot``.

        Returns
        -------
        LeadLagDisplay
        """
        estimator = final_estimator(estimator, (DSEstimator, KernelLeadLag, LepskiCV))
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
        if level is not None:
            options["interval"] = estimator.confidence_interval(level)
        if isinstance(estimator, DSEstimator):
            if intensity != "constant":
                raise ValueError("Relative activity takes no intensity. Use KernelLeadLag.")
            shown = np.abs(estimator.lags_) <= reach
            lags, values = estimator.lags_[shown], estimator.relative_activity_[shown]
            options["ylabel"] = "Relative activity"
        else:
            size = int(np.clip(8 * reach / width + 1, _MIN_POINTS, _MAX_POINTS))
            # The peak may be narrower than the step, so it gets points of its own.
            near_peak = estimator.lag_ + width * np.linspace(-10, 10, 41)
            lags = np.union1d(np.linspace(-reach, reach, size), near_peak[abs(near_peak) <= reach])
            values = estimator.pair_correlation(lags, intensity=intensity)
            if level is not None:
                options["band"] = estimator.confidence_band(lags, level, intensity=intensity)
            options["baseline"] = 1.0
        return cls(lags, values, **options).plot(ax, **line_kwargs)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw the curve on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        ax = get_axes(ax)
        in_seconds = self.time_unit == "s"
        unit, size = lag_unit(ax, float(np.abs(self.lags).max()), in_seconds, days=False)
        if "lw" not in line_kwargs:
            line_kwargs.setdefault("linewidth", 1)
        (self.line_,) = ax.plot(self.lags / size, self.values, **line_kwargs)
        shade = {"alpha": 0.2, "linewidth": 0}
        if self.band is not None:
            color = self.line_.get_color()
            ax.fill_between(self.lags / size, *self.band, color=color, label="band", **shade)
        if self.interval is not None:
            ax.axvspan(*np.divide(self.interval, size), color="C3", label="interval", **shade)
        guide = {"color": "0.3", "linewidth": 0.8}
        ax.axvline(0, **guide)
        if self.baseline is not None:
            ax.axhline(self.baseline, linestyle=":", label="independence", **guide)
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
        leader, follower = (first, second) if self.lag > 0 else (second, first)
        ax.set(
            title=f"{leader} leads {follower} by {amount.lstrip('-')}"
            if self.lag
            else f"Neither {first} nor {second} leads",
            xlabel=f"Lag of {second} after {first} ({unit})",
            ylabel=self.ylabel,
            xlim=(self.lags[0] / size, self.lags[-1] / size),
        )
        handles, labels = ax.get_legend_handles_labels()
        distinct = dict(zip(labels, handles, strict=True))
        ax.legend(distinct.values(), distinct, loc="upper left" if self.lag > 0 else "upper right")
        self.ax_, self.figure_ = ax, ax.figure
        return self
