"""The kernels, product densities and baselines of a Hawkes fit."""

from collections.abc import Hashable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np

from .._checks import check_flag
from .._stats.results import Z_95
from ..events._clock import Duration, parse_duration
from ..hawkes import ETAS, CumulantHawkes, ParametricHawkes
from ..models.hawkes._erlang import tail_sums
from ._base import (
    GUIDE,
    CurveDisplay,
    chosen_streams,
    final_estimator,
    label_of,
    lag_unit,
    per_time,
)

_MAX_KERNEL_STREAMS = 16
# Kernels whose time scales differ by more than this are drawn on a logarithmic axis.
_LINEAR_RANGE = 300
_N_POINTS = 400
_INDEPENDENCE_BAND = {"color": "0.8", "alpha": None, "linewidth": 0.5, "label": "independence"}
_MAX_BASELINES = 10


@dataclass(eq=False, repr=False)
class KernelMatrixDisplay(CurveDisplay):
    """The kernels of a Hawkes process with 95% bands: targets in rows, sources in columns.

    On a logarithmic axis a kernel is multiplied by the lag, so that equal areas still mean equal
    numbers of events. Make one with `from_estimator`.

    Parameters
    ----------
    lags : ndarray of shape (n_lags,)
    values, std_errors : ndarray of shape (d, d, n_lags)
    streams : tuple of labels
    time_unit : "s" or None
        With ``"s"``, the axis is drawn in the unit that reads best, from ns to days.
    log : bool, default=False

    Attributes
    ----------
    lines_, axes_ : ndarray of shape (d, d)
    figure_ : matplotlib Figure
        Set by `plot`.

    Examples
    --------
    >>> from skpointproc import CumulantHawkes, ParametricHawkes, simulate
    >>> from skpointproc.plotting import KernelMatrixDisplay
    >>> events = simulate.hawkes([1, 0.5], [[0.2, 0], [0.5, 0.3]], 2, 5000, random_state=0)
    >>> display = KernelMatrixDisplay.from_estimator(CumulantHawkes(support=3).fit(events))
    >>> curves = ParametricHawkes().fit(events)
    >>> KernelMatrixDisplay.from_estimator(curves, ax=display.axes_).axes_[1, 0].get_title()
    'stream 0 → stream 1'
    """

    lags: np.ndarray
    values: np.ndarray
    std_errors: np.ndarray
    _: KW_ONLY
    streams: tuple[Hashable, ...]
    time_unit: str | None = None
    log: bool = False
    axes_: np.ndarray = field(init=False)
    lines_: np.ndarray = field(init=False)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        ax: Any = None,
        *,
        streams: Any = None,
        max_lag: Duration | None = None,
        log: bool | None = None,
        **line_kwargs: Any,
    ) -> Self:
        """Plot a fitted Hawkes estimator.

        Parameters
        ----------
        estimator : CumulantHawkes, ParametricHawkes or ETAS
            Also a search or pipeline that ends in one.
        ax : matplotlib Axes or array of shape (d, d) of them, optional
            One Axes is divided into panels. Pass the ``axes_`` of another display to draw over it,
            on its scale and range.
        streams : list of labels, optional
            The streams to show, at most 16. By default all.
        max_lag : duration, optional
            By default the support, or the lag by which the significant kernels have decayed.
        log : bool, optional
            A logarithmic axis of lags. By default for a logarithmic grid, and for kernels of very
            different time scales.
        **line_kwargs
            Passed to ``ax.plot``.

        Returns
        -------
        KernelMatrixDisplay
        """
        model = final_estimator(estimator, (CumulantHawkes, ParametricHawkes, ETAS))
        log = None if log is None else check_flag(log, "log")
        pairs, names = _chosen(model, streams)
        in_seconds = model.time_unit_ == "s"
        reach = None if max_lag is None else parse_duration(max_lag, "max_lag", in_seconds)
        drawn: Any = np.ravel(ax)[0] if isinstance(ax, np.ndarray | list | tuple) else ax
        if not getattr(drawn, "lines", None):
            drawn = None
        elif log is None:
            log = drawn.get_xscale() == "log"

        if isinstance(model, CumulantHawkes):
            log = model.grid_ == "log" if log is None else log
            lags, bins = _step_vertices(model.bin_edges_, log, reach)
            values, errors = model.kernels_[:, :, bins], model.kernels_se_[:, :, bins]
        else:
            shortest, longest = _time_scales(model)
            log = longest > _LINEAR_RANGE * shortest if log is None else log
            if drawn is not None:
                shortest, longest = np.multiply(drawn.get_xlim(), lag_unit(drawn, 0, in_seconds)[1])
            longest = reach or longest
            lags = np.linspace(0, longest, _N_POINTS)
            if log:
                lags = np.geomspace(min(shortest, longest / 10), longest, _N_POINTS)
            values, errors = model.kernel_values(lags), model._estimate().kernel_errors(lags)
        options = {"streams": names, "time_unit": model.time_unit_, "log": log}
        return cls(lags, values[pairs], errors[pairs], **options).plot(ax, **line_kwargs)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        per = per_time(self.time_unit)
        ylabel = "Kernel \N{MULTIPLICATION SIGN} lag" if self.log else f"Kernel ({per})"
        factor = _log_factors(self.lags) if self.log else 1.0
        for pair, panel, lags in _panels(self, ax, ylabel):
            values, margin = factor * self.values[pair], factor * Z_95 * self.std_errors[pair]
            low, high = panel.get_ylim() if panel.lines else (-np.inf, np.inf)
            band = values - margin, values + margin
            self.lines_[pair] = self._draw_curve(panel, lags, values, band, line_kwargs)
            panel.axhline(0, **GUIDE)
            # A second fit may widen the range, but not squash the first.
            panel.autoscale(axis="y")
            panel.set_ylim(np.clip(panel.get_ylim(), low - (high - low), high + (high - low)))
        if "label" in line_kwargs:
            self.axes_[0, -1].legend(fontsize="small")
        return self


@dataclass(eq=False, repr=False)
class ProductDensityDisplay(CurveDisplay):
    """The square root of the product density, with its 95% band for independent Poisson streams.

    Beyond the lag at which all curves have settled in their bands, events no longer depend on each
    other: that is a generous ``support``. Make one with `from_estimator`.

    Parameters
    ----------
    lags : ndarray of shape (n_lags,)
    values, lower, upper : ndarray of shape (d, d, n_lags)
    streams, time_unit, log
        As for `KernelMatrixDisplay`; ``log`` makes both axes logarithmic.

    Attributes
    ----------
    lines_, axes_ : ndarray of shape (d, d)
    figure_ : matplotlib Figure
        Set by `plot`.

    Examples
    --------
    >>> from skpointproc import CumulantHawkes, simulate
    >>> from skpointproc.plotting import ProductDensityDisplay
    >>> model = CumulantHawkes(support=10).fit(simulate.hawkes(1, 0.5, 2, 5000, random_state=0))
    >>> display = ProductDensityDisplay.from_estimator(model)
    >>> bool(display.values[0, 0, 0] > display.upper[0, 0, 0])
    True
    """

    lags: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    _: KW_ONLY
    streams: tuple[Hashable, ...]
    time_unit: str | None = None
    log: bool = False
    axes_: np.ndarray = field(init=False)
    lines_: np.ndarray = field(init=False)

    @classmethod
    def from_estimator(
        cls, estimator: Any, ax: Any = None, *, streams: Any = None, **line_kwargs: Any
    ) -> Self:
        """Plot a fitted `CumulantHawkes`, which should have a support that is surely long enough.

        Parameters
        ----------
        estimator : CumulantHawkes
            Also a search or pipeline that ends in one.
        ax, streams, **line_kwargs
            As for `KernelMatrixDisplay.from_estimator`.

        Returns
        -------
        ProductDensityDisplay
        """
        model = final_estimator(estimator, (CumulantHawkes,))
        pairs, names = _chosen(model, streams)
        log = model.grid_ == "log"
        lags, bins = _step_vertices(model.bin_edges_, log, None)
        curves = (np.sqrt(model.product_density_), *model.independence_band())
        values, lower, upper = (curve[pairs][:, :, bins] for curve in curves)
        options = {"streams": names, "time_unit": model.time_unit_, "log": log}
        return cls(lags, values, lower, upper, **options).plot(ax, **line_kwargs)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        per = per_time(self.time_unit)
        for pair, panel, lags in _panels(self, ax, f"\N{SQUARE ROOT}product density ({per})"):
            band = self.lower[pair], self.upper[pair]
            self.lines_[pair] = self._draw_curve(
                panel, lags, self.values[pair], band, line_kwargs, **_INDEPENDENCE_BAND
            )
            if self.log and self.values[pair].any():
                panel.set_yscale("log")
        self.axes_[0, -1].legend(fontsize="small")
        return self


def _panels(display: Any, ax: Any, ylabel: str) -> Iterator[tuple[tuple, Any, np.ndarray]]:
    """Label each panel, and yield its (target, source), its Axes and the lags in its unit."""
    d, names = len(display.streams), [label_of(stream) for stream in display.streams]
    display.axes_ = axes = display._use_panels(ax, d, d)
    display.lines_ = np.empty((d, d), object)
    for (target, source), panel in np.ndenumerate(axes):
        # A logarithmic axis is read at its middle, not at its end.
        typical = np.sqrt(display.lags[0] * display.lags[-1]) if display.log else display.lags[-1]
        unit, size = lag_unit(panel, typical, display.time_unit == "s")
        lags = display.lags / size
        if not panel.lines:
            panel.set(xscale="log" if display.log else "linear", xlim=(lags[0], lags[-1]))
        panel.set_title(f"{names[source]} \N{RIGHTWARDS ARROW} {names[target]}", fontsize="medium")
        panel.set_xlabel(f"Lag ({unit})" if target == d - 1 else "")
        panel.set_ylabel(ylabel if source == 0 else "")
        yield (target, source), panel, lags


def _chosen(model: Any, streams: Any) -> tuple[tuple, tuple]:
    codes, names = chosen_streams(model.streams_, streams, _MAX_KERNEL_STREAMS)
    return np.ix_(codes, codes), names


def _step_vertices(
    edges: np.ndarray, log: bool, reach: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Vertices of a step plot and the bin of each. On a log axis, bin 0 starts at its middle."""
    edges = edges.copy()
    if reach is not None and reach < edges[-1]:
        edges = np.append(edges[edges < reach], reach)
    edges[0] = edges[1] / 2 if log else 0.0
    return np.repeat(edges, 2)[1:-1], np.repeat(np.arange(edges.size - 1), 2)


def _log_factors(lags: np.ndarray) -> np.ndarray:
    """Factors that preserve area on a log axis: the lags, or one per bin for a step plot."""
    if lags.size % 2 or not np.array_equal(lags[1:-1:2], lags[2::2]):
        return lags
    starts, ends = lags[::2], lags[1::2]
    return np.repeat((ends - np.append(0, starts[1:])) / np.log(ends / starts), 2)


def _time_scales(model: ParametricHawkes | ETAS) -> tuple[float, float]:
    """The range of lags to draw, from the kernels above 3 standard errors (all, if none is)."""
    process = model._process()
    masses = np.abs(tail_sums(process.weights)).max(axis=3)
    is_significant = masses.sum(axis=2) > 3 * model.branching_matrix_se_
    masses = masses * is_significant[:, :, None] if is_significant.any() else masses
    if isinstance(model, ETAS):  # whose slowest terms lie far beyond the data
        c = model.params_["c"]
        return c / 10, float(np.diff(model.windows_).max(initial=1000 * c))
    decays = process.decays[masses >= 0.01 * masses.max()]
    return 0.1 / decays.max(), (3 + 2 * process.weights.shape[3]) / decays.min()


@dataclass(eq=False, repr=False)
class BaselineDisplay(CurveDisplay):
    """Each stream's baseline, with a pointwise 95% band. Make one with `from_estimator`.

    Parameters
    ----------
    times : ndarray of shape (n_times,)
        NaN breaks the lines.
    values, std_errors : ndarray of shape (n_times, d)
    streams : tuple of labels
    time_unit : "s" or None
        With ``"s"``, the axis is drawn in the unit that reads best.
    label : str, default="Time"
        Of that axis.

    Attributes
    ----------
    lines_ : list of Line2D
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
        Set by `plot`.

    Examples
    --------
    >>> import numpy as np
    >>> from skpointproc import ParametricHawkes, simulate
    >>> from skpointproc.plotting import BaselineDisplay
    >>> events = simulate.hawkes(lambda t: 2 + np.cos(t / 10), 0.3, 2, 3000, random_state=0)
    >>> model = ParametricHawkes(baseline="periodic", period=20 * np.pi).fit(events)
    >>> display = BaselineDisplay.from_estimator(model)
    >>> round(display.values.min()), round(display.values.max())
    (1, 3)
    """

    times: np.ndarray
    values: np.ndarray
    std_errors: np.ndarray
    _: KW_ONLY
    streams: tuple[Hashable, ...]
    time_unit: str | None = None
    label: str = "Time"

    @classmethod
    def from_estimator(
        cls, estimator: Any, ax: Any = None, *, streams: Any = None, **line_kwargs: Any
    ) -> Self:
        """Plot the baselines over the time of the fit, or over one period.

        Parameters
        ----------
        estimator : CumulantHawkes, ParametricHawkes or ETAS
            Also a search or pipeline that ends in one.
        ax : matplotlib Axes, optional
        streams : list of labels, optional
            The streams to show, at most 10. By default all.
        **line_kwargs
            Passed to ``ax.plot``.

        Returns
        -------
        BaselineDisplay
        """
        model = final_estimator(estimator, (CumulantHawkes, ParametricHawkes, ETAS))
        codes, names = chosen_streams(model.streams_, streams, _MAX_BASELINES)
        basis, ends = model._fitted_basis(), model.windows_ if len(model.windows_) else [0, 1]
        times = np.array([np.min(ends), np.max(ends)], float)
        values, errors = (np.tile(row, (2, 1)) for row in (model.baseline_, model.baseline_se_))
        if basis.varies:
            times, index = basis.form.outline()
            values, errors = model._levels[index], model._level_errors[index]
        label = "Time in the period" if basis.form.has_period else "Time"
        options = {"streams": names, "time_unit": model.time_unit_, "label": label}
        return cls(times, values[:, codes], errors[:, codes], **options).plot(ax, **line_kwargs)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        ax = self._use_axes(ax)
        self.lines_ = []
        extent = np.nanmax(self.times) - np.nanmin(self.times)
        unit, size = lag_unit(ax, extent, self.time_unit == "s")
        times = self.times / size
        for name, values, errors in zip(
            self.streams, self.values.T, self.std_errors.T, strict=True
        ):
            label = f"{line_kwargs.get('label', '')} {label_of(name)}".strip()
            band = values - Z_95 * errors, values + Z_95 * errors
            style = line_kwargs | {"label": label}
            self.lines_.append(self._draw_curve(ax, times, values, band, style))
        per = per_time(self.time_unit)
        ax.set(xlabel=f"{self.label} ({unit})", ylabel=f"Baseline ({per})")
        ax.autoscale(axis="y")
        ax.set_ylim(bottom=min(0, np.nanmin(self.values)))
        ax.legend(handles=ax.lines, fontsize="small")
        return self
