"""Fits of clusters in space and of common triggers, beside the curves that the data show."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from .._checks import MAX_REPLICATES, check_count
from .._core.spatial import ball_volume
from .._stats.envelopes import Envelope
from ..cluster import NBNSPGammaQMLE, PalmLikelihood
from ..cluster._nbnsp_likelihood import mean_between
from ..cluster._palm_envelope import MIN_SIMULATIONS, binned_curves
from ..events._coordinates import as_coordinates
from ..events._regions import Region
from ._base import (
    GUIDE,
    CurveDisplay,
    final_estimator,
    label_of,
    lag_unit,
)

_PIXELS = 200
# The innermost bins are joined until they hold this many pairs, or 4% of all.
_MIN_PAIRS = 20

Histogram = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(eq=False, repr=False)
class PalmDisplay(CurveDisplay):
    """The empirical and fitted pair correlation and L(r) - r, with a global envelope.

    L is the radius of a ball whose volume is Ripley's K, so that a Poisson pattern has L(r) = r.
    The envelope is that of `PalmLikelihood.goodness_of_fit`: the data leave it, anywhere in either
    panel, only if the p-value is at most 0.05. Make one with `from_estimator`.

    Parameters
    ----------
    bin_edges : ndarray of shape (n_bins + 1,)
    empirical : ndarray of shape (2, n_bins)
        The pair correlation in each bin, and L(r) - r at its outer edge.
    distances : ndarray of shape (n,)
    fitted : ndarray of shape (2, n)
        Both curves at ``distances``.
    envelope : ndarray of shape (2, 2, n_bins), optional
        The lower and the upper limit of ``empirical``.
    time_unit : "s" or None
        With ``"s"``, the axes are drawn in the unit that reads best, from ns to days.
    intensity_map : (values, x, y), optional
        The fitted intensity as a raster, for a map beside the curves.
    points : ndarray of shape (n, 2), optional
        Drawn on that map.
    pvalue : float, optional
        Of the envelope test.

    Attributes
    ----------
    lines_, axes_ : ndarray of shape (2,)
    map_ax_ : matplotlib Axes or None
    figure_ : matplotlib Figure
        Set by `plot`.

    Examples
    --------
    >>> from skpointproc import PalmLikelihood, simulate
    >>> from skpointproc.plotting import PalmDisplay
    >>> truth = {"parent_intensity": 100, "mean_offspring": 10, "scale": 0.02}
    >>> points = simulate.point_pattern("thomas", [(0, 1), (0, 1)], **truth, random_state=0)
    >>> display = PalmDisplay.from_estimator(PalmLikelihood().fit(points), random_state=0)
    >>> cauchy = PalmLikelihood(model="cauchy").fit(points)
    >>> PalmDisplay.from_estimator(cauchy, display.axes_, n_simulations=0).lines_[0].get_label()
    'cauchy'
    """

    bin_edges: np.ndarray
    empirical: np.ndarray
    distances: np.ndarray
    fitted: np.ndarray
    _: KW_ONLY
    envelope: np.ndarray | None = None
    time_unit: str | None = None
    intensity_map: tuple | None = None
    points: np.ndarray | None = None
    pvalue: float | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        ax: Any = None,
        *,
        n_simulations: int = 199,
        random_state: Any = None,
        X: Any = None,
        **line_kwargs: Any,
    ) -> Self:
        """Plot a fitted `PalmLikelihood` with the data of its fit, corrected for the edge.

        Parameters
        ----------
        estimator : PalmLikelihood
            Also a search or pipeline that ends in one. Anisotropic curves are means over all
            directions.
        ax : matplotlib Axes, or two or three of them, optional
            One Axes is divided. The third is for the map. Pass the ``axes_`` of another display to
            add only the model.
        n_simulations : int, default=199
            For the envelope: at least 19, or 0 for none. A
            model given as a function cannot be simulated, and has none.
        random_state : int, Generator or RandomState, optional
        X : array, DataFrame or GeoDataFrame of shape (n, 2), optional
            Points for the map. A fit in the plane has one if it has a trend, or if X is given.
        **line_kwargs
            Passed to ``ax.plot``.

        Returns
        -------
        PalmDisplay
        """
        model = final_estimator(estimator, (PalmLikelihood,))
        if 0 < check_count(n_simulations, "n_simulations", 0, MAX_REPLICATES) < MIN_SIMULATIONS:
            raise ValueError(
                f"A 95% envelope needs n_simulations of at least {MIN_SIMULATIONS}; got "
                f"{n_simulations}. Set 0 to draw none."
            )
        edges = model._histogram["edges"]
        name, d = model._choice["model"], model.n_features_in_
        distances = np.linspace(0, edges[-1], 201)[1:]
        family, params = model._process()
        curves = (
            np.exp(family.log_pair_correlation(params, distances)),
            family.k_function(params, distances),
        )
        points = None if X is None else as_coordinates(X, "X")
        if points is not None and not d == points.shape[1] == 2:
            raise ValueError("A map needs a fit and points in the plane. Leave X out.")
        if X is not None:
            model._check_columns(d, X, "X")
        has_map = d == 2 and (points is not None or len(model.trend_) > 1)
        pvalue = envelope = None
        if n_simulations and not callable(name):
            pvalue, envelope = _envelope(model, n_simulations, random_state)
        display = cls(
            edges,
            binned_curves(model._histogram, d),
            distances,
            np.array([curves[0], (curves[1] / ball_volume(d)) ** (1 / d) - distances]),
            envelope=envelope,
            time_unit=getattr(model, "time_unit_", None),
            intensity_map=_intensity_map(model) if has_map else None,
            points=points,
            pvalue=pvalue,
        )
        label = "no clustering" if model._is_poisson else getattr(name, "__name__", name)
        line_kwargs.setdefault("label", label if isinstance(label, str) else "model")
        return display.plot(ax, **line_kwargs)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        is_pair = isinstance(ax, np.ndarray | list | tuple) and len(ax) == 2
        panels = self._use_panels(ax, 1, 2 if self.intensity_map is None or is_pair else 3)[0]
        self.axes_ = left, right = panels[:2]
        self.map_ax_ = self._draw_map(panels[2]) if len(panels) > 2 else None
        self.lines_ = np.empty(2, object)
        unit, size = lag_unit(left, self.bin_edges[-1], self.time_unit == "s")
        unit, is_first = unit.replace("stamps", "data"), not left.lines
        places = (self.bin_edges[:-1] + self.bin_edges[1:]) / 2 / size, self.bin_edges[1:] / size
        dots = {"color": "0.25", "marker": ".", "markersize": 5, "linestyle": "", "zorder": 3}
        for k, (panel, scale) in enumerate(((left, 1), (right, size))):
            if is_first:
                panel.plot(places[k], self.empirical[k] / scale, label="data", **dots)
                panel.axhline(1 - k, linestyle=":", **GUIDE)
                panel.set_xlabel(f"Distance r ({unit})")
            (line,) = panel.plot(self.distances / size, self.fitted[k] / scale, **line_kwargs)
            if self.envelope is not None:
                shade = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
                limits = self.envelope[:, k] / scale
                test = "" if self.pvalue is None else f", p = {self.pvalue:.2g}"
                panel.fill_between(places[k], *limits, label=f"95% envelope{test}", **shade)
            self.lines_[k] = line
        if is_first:
            is_steep = self.empirical[0].max() > 20 * np.median(self.empirical[0]) > 0
            left.set(ylabel="Pair correlation", yscale="log" if is_steep else "linear")
            right.set_ylabel(f"L(r) - r ({unit})")
        left.legend(fontsize="small")
        return self

    def _draw_map(self, ax: Any) -> Any:
        values, x, y = self.intensity_map or ()
        is_steady = np.nanmin(values) == np.nanmax(values)
        colours = {"cmap": "Greens", "vmin": 0, "vmax": np.nanmax(values) * (6 if is_steady else 1)}
        mesh = ax.pcolormesh(x, y, values, rasterized=True, **colours)
        if not is_steady:
            ax.figure.colorbar(mesh, ax=ax, label="Fitted intensity", shrink=0.6)
        if self.points is not None:
            size = np.clip(2000 / max(len(self.points), 1), 0.05, 8)
            ax.scatter(*self.points.T, s=size, color="black", linewidths=0, rasterized=True)
        ax.set(aspect="equal", xlabel="x", ylabel="y")
        ax.locator_params(nbins=3)
        return ax


def _intensity_map(model: PalmLikelihood) -> tuple:
    region = Region.of(model.window_)
    middles = (np.arange(_PIXELS) + 0.5) / _PIXELS
    low, high = region.low.min(axis=0), region.high.max(axis=0)
    x, y = (low + np.outer(middles, high - low)).T
    places = np.reshape(np.meshgrid(x, y), (2, -1)).T
    inside = np.any([region.contains(places, k) for k in range(len(region.low))], axis=0)
    values = np.full(len(places), np.nan)
    values[inside] = model.intensity_at(places[inside])
    return values.reshape(_PIXELS, _PIXELS), x, y


def _envelope(model: PalmLikelihood, n_simulations: int, random_state: Any) -> Envelope:
    """The test of `PalmLikelihood.goodness_of_fit`, from what the fit stored of its data."""
    window, n_patterns = model.window_, model._n_patterns
    if len(model.trend_) > 1 and hasattr(model, "windows_"):  # the trend depends on the time
        window = model.windows_[:, None]
    if np.ndim(window) == 3:  # the window of a lone event has no length
        window = window[np.diff(window).all(axis=(1, 2))]
        n_patterns = len(window)
    empty = model._without_points(Region.of(window, n_patterns))
    try:
        options = model._trend_in(empty), n_simulations, random_state
        return model._envelope(model._histogram, empty, *options)
    except ValueError as error:
        raise ValueError(f"{error} Or set n_simulations=0, to draw no envelope.") from None


@dataclass(eq=False, repr=False)
class NeymanScottDisplay(CurveDisplay):
    """The empirical and fitted pair correlation, on linear axes and on logarithmic ones.

    Both are means over the same bins, so the fit is seen through the data's clock. The logarithmic
    panel spreads out the lags on either side of the shift. Make one with `from_estimator`.

    Parameters
    ----------
    linear, log : tuple of three ndarrays
        For each panel: the middles of the bins, and the empirical and fitted values.
    shift : float
    streams : pair of labels
    time_unit : "s" or None
        With ``"s"``, the axes are drawn in the unit that reads best, from ns to days.

    Attributes
    ----------
    lines_, axes_ : ndarray of shape (2,)
    figure_ : matplotlib Figure
        Set by `plot`.

    Examples
    --------
    >>> from skpointproc import NBNSPGammaQMLE, simulate
    >>> from skpointproc.plotting import NeymanScottDisplay
    >>> events = simulate.neyman_scott(0.1, (2, 4), 1, 5000, shapes=(0.7, 0.8), random_state=0)
    >>> gamma = NBNSPGammaQMLE(max_lag=1).fit(events)
    >>> exponential = NBNSPGammaQMLE(max_lag=1, shapes=(1, 1), shift=0).fit(events)
    >>> display = NeymanScottDisplay.from_estimator(gamma)
    >>> NeymanScottDisplay.from_estimator(exponential, display.axes_).lines_[0].get_label()
    'exponential'
    """

    linear: Histogram
    log: Histogram
    _: KW_ONLY
    shift: float = 0.0
    streams: tuple[Hashable, ...] = (0, 1)
    time_unit: str | None = None

    @classmethod
    def from_estimator(cls, estimator: Any, ax: Any = None, **line_kwargs: Any) -> Self:
        """Plot a fitted `NBNSPGammaQMLE` with the data of its fit.

        Parameters
        ----------
        estimator : NBNSPGammaQMLE
            Also a search or pipeline that ends in one.
        ax : matplotlib Axes or a pair of them, optional
            One Axes is divided in two. Pass the ``axes_`` of another display to add only the curve.
        **line_kwargs
            Passed to ``ax.plot``.

        Returns
        -------
        NeymanScottDisplay
        """
        model = final_estimator(estimator, (NBNSPGammaQMLE,))
        parameters, shift = model._in_ticks(model._tick), float(np.nan_to_num(model.shift_))
        bins = {name: (part["edges"], part["counts"]) for name, part in model._histograms.items()}
        panels = []
        for edges, counts in (bins["even"], _joined(*bins["narrowing"], shift / model._tick)):
            fitted = np.ones(counts.size) if parameters is None else mean_between(parameters, edges)
            middles = (edges[:-1] + edges[1:]) / 2 * model._tick
            panels.append((middles, counts / (model._by_chance * np.diff(edges)), fitted))
        kind = "exponential" if (model._fitted_values[1:3] == 1).all() else "gamma"
        line_kwargs.setdefault("label", kind if model.amplitude_ else "no dependence")
        display = cls(*panels, shift=shift, streams=model.streams_, time_unit=model.time_unit_)
        return display.plot(ax, **line_kwargs)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        self.axes_ = left, right = self._use_panels(ax, 1, 2)[0]
        self.lines_ = np.empty(2, object)
        unit, size = lag_unit(left, np.abs(self.linear[0]).max(), self.time_unit == "s")
        if not left.lines:
            right._skpointproc_centre = self.shift
            self._draw_data(left, right, unit, size)
        centres = (0.0, getattr(right, "_skpointproc_centre", self.shift))
        for k, (lags, _, fitted) in enumerate((self.linear, self.log)):
            distances = (lags - centres[k]) / size
            (self.lines_[k],) = self.axes_[k].plot(distances, fitted, **line_kwargs)
        left.legend(fontsize="small")
        return self

    def _draw_data(self, left: Any, right: Any, unit: str, size: float) -> None:
        distances = (self.log[0] - self.shift) / size
        dots = {"color": "0.35", "marker": ".", "markersize": 4, "linestyle": "", "label": "data"}
        left.plot(self.linear[0] / size, self.linear[1], **dots)
        right.plot(distances, np.where(self.log[1] > 0, self.log[1], np.nan), **dots)
        nearest = np.sort(np.abs(distances))[min(1, distances.size - 1)] or 1.0
        inner, outer = np.ceil(np.log10(nearest)), np.log10(max(np.abs(distances).max(), nearest))
        stride = max(np.ceil((outer - inner) / 3), 1)
        right.set_xscale("symlog", linthresh=10**inner, linscale=0.6)
        ticks = 10 ** np.arange(max(np.floor(outer), inner), inner + stride - 1.5, -stride)
        right.set_xticks(np.concatenate((-ticks, [0], ticks[::-1])))
        first, second = map(label_of, self.streams)
        left.set(xlabel=f"Lag of {second} after {first} ({unit})", ylabel="Cross-pair correlation")
        less = f" {'+-'[self.shift > 0]} {abs(self.shift) / size:.3g}" if self.shift else ""
        right.set(xlabel=f"Lag{less} ({unit})", ylabel="Cross-pair correlation", yscale="log")
        for panel in (left, right):
            panel.axhline(1, linestyle=":", **GUIDE)


def _joined(edges: np.ndarray, counts: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Without empty ranges, and with the sparse bins around the shift as one."""
    running, distances = np.append(0, np.cumsum(counts)), np.abs(edges - shift)
    from_shift = np.abs(running - np.interp(shift, edges, running))
    inner = from_shift < min(_MIN_PAIRS, running[-1] / 25) / 2
    kept = (distances >= distances[inner].max(initial=0)) & (np.diff(edges, prepend=-np.inf) > 0)
    kept[0] = kept[edges.argmax()] = True
    return edges[kept], np.diff(running[kept])
