"""The pair correlation of two streams under any fit, to overlay models and data."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from .._storage._state import Versioned
from ..cluster import NBNSPGammaQMLE
from ..events._clock import Duration, parse_duration
from ..hawkes import CumulantHawkes, ParametricHawkes
from ..hawkes._base import HawkesEstimator
from ..leadlag import KernelLeadLag, LepskiCV
from ._axes import final_estimator, get_axes, label_of, lag_unit

_N_POINTS = 800


@dataclass(eq=False, repr=False)
class PairCorrelationDisplay(Versioned):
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
        self.ax_ = ax = get_axes(ax)
        self.figure_ = ax.figure
        unit, size = lag_unit(ax, self.lags[-1], self.time_unit == "s")
        if not ax.lines:
            first, second = map(label_of, self.streams)
            ax.axhline(1, color="0.3", linewidth=0.8)
            ax.set(xlabel=f"Lag of {second} after {first} ({unit})", ylabel="Pair correlation")
            ax.set_xlim(self.lags[[0, -1]] / size)
        (self.line_,) = ax.plot(self.lags / size, self.values, **{"label": self.name} | line_kwargs)
        ax.legend(fontsize="small")
        return self
