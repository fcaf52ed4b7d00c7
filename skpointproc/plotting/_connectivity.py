"""The edges of a `Connectivity` fit, as a matrix and in their correlograms."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from .._checks import brief, listing
from ..connectivity import Connectivity
from ..events._columns import as_labels
from ._base import (
    CurveDisplay,
    MatrixDisplay,
    chosen_streams,
    final_estimator,
    lag_unit,
    literal,
)

_SHOWN, _MAX_SHOWN, _COLUMNS = 12, 100, 4


@dataclass(eq=False, repr=False)
class ConnectivityDisplay(MatrixDisplay):
    """The signed matrix of edges: red where the column excites the row, blue where it inhibits.

    Other pairs are white, or grey if they have too few events. Make one with `from_estimator`.

    Parameters
    ----------
    strength : ndarray of shape (d, d)
        Indexed [target, source]; 0 where there is no edge, and NaN where that is unknown.
    streams : sequence of labels

    Attributes
    ----------
    image_, ax_, figure_ : matplotlib objects
        Set by `plot`.

    Examples
    --------
    >>> from skpointproc import Connectivity, datasets
    >>> from skpointproc.plotting import ConnectivityDisplay
    >>> network = Connectivity(lags=("4ms", "9ms")).fit(datasets.load_grasshopper())
    >>> ConnectivityDisplay.from_estimator(network).streams
    ('sound', 'spikes')
    """

    strength: np.ndarray
    _: KW_ONLY
    streams: Sequence[Hashable]

    @classmethod
    def from_estimator(
        cls, estimator: Any, ax: Any = None, *, streams: Any = None, **image_kwargs: Any
    ) -> Self:
        """Plot the significant strengths of a fit.

        Parameters
        ----------
        estimator : Connectivity
            Also a search or pipeline that ends in one.
        ax : matplotlib Axes, optional
        streams : list of labels, optional
            Those to show, in their order.
        **image_kwargs
            Passed to ``ax.imshow``.

        Returns
        -------
        ConnectivityDisplay
        """
        model = final_estimator(estimator, (Connectivity,))
        codes, names = chosen_streams(model.streams_, streams)
        shown = np.where(np.isnan(model.pvalues_), np.nan, model.significant_ * model.strength_)
        return cls(shown[np.ix_(codes, codes)], streams=names).plot(ax, **image_kwargs)

    def plot(self, ax: Any = None, **image_kwargs: Any) -> Self:
        """Draw the matrix on ``ax``, or on a new figure; ``image_kwargs`` go to ``ax.imshow``."""
        sizes = np.abs(self.strength[np.nan_to_num(self.strength) != 0])
        if "norm" not in image_kwargs:
            from matplotlib.colors import AsinhNorm

            # Inhibition is bounded by the target's rate, and would fade beside strong excitation.
            typical, top = np.quantile(sizes, [0.1, 1]) if sizes.size else (1, 1)
            limits = image_kwargs.pop("vmin", -top), image_kwargs.pop("vmax", top)
            image_kwargs["norm"] = AsinhNorm(typical / 2, *limits)
        label = "Extra target events per source event"
        bar = self._draw_matrix(ax, self.strength, image_kwargs, label=label)
        # Evenly along the bar, whatever its scale: the default ticks crowd around 0.
        ticks = [float(f"{self.image_.norm.inverse(at):.1g}") for at in (0.1, 0.3, 0.5, 0.7, 0.9)]
        ticks = [tick * (abs(tick) > 1e-9 * np.abs(ticks).max()) + 0.0 for tick in ticks]
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
        bar.minorticks_off()
        self.ax_.set(title="Significant edges. Grey: not tested", xlabel="Source", ylabel="Target")
        return self


@dataclass(eq=False, repr=False)
class CorrelogramDisplay(CurveDisplay):
    """A grid of correlograms, each with its fitted baseline and its significant effects.

    The lag is the target's time less the source's. The baseline includes what other edges, bursts
    and a stimulus explain. Make one with `from_estimator`.

    Parameters
    ----------
    lags : ndarray of shape (n_bins,)
    counts, baselines, effects : ndarray of shape (n_pairs, n_bins)
    pairs : sequence of (source, target)
    window : (float, float)
        The lags in which an effect counts. They are shaded.
    time_unit : "s" or None

    Attributes
    ----------
    axes_, figure_ : matplotlib objects
        Set by `plot`.

    Examples
    --------
    >>> from skpointproc import Connectivity, datasets
    >>> from skpointproc.plotting import CorrelogramDisplay
    >>> network = Connectivity(lags=("4ms", "9ms")).fit(datasets.load_grasshopper())
    >>> CorrelogramDisplay.from_estimator(network).pairs
    [('sound', 'spikes')]
    """

    lags: np.ndarray
    counts: np.ndarray
    baselines: np.ndarray
    effects: np.ndarray
    _: KW_ONLY
    pairs: Sequence[tuple]
    window: tuple[float, float]
    time_unit: str | None = None

    @classmethod
    def from_estimator(cls, estimator: Any, ax: Any = None, *, pairs: Any = None) -> Self:
        """Plot some pairs of a fit.

        Parameters
        ----------
        estimator : Connectivity
            Also a search or pipeline that ends in one.
        ax : matplotlib Axes, or at least one for each pair, optional
        pairs : list of (source, target), optional
            By default the twelve most significant edges, or the best pair if there is none. One
            stream twice gives its autocorrelogram.

        Returns
        -------
        CorrelogramDisplay
        """
        model = final_estimator(estimator, (Connectivity,))
        if pairs is None:
            edges = model.to_frame().head(np.clip(model.significant_.sum(), 1, _SHOWN))
            pairs = zip(edges["source"], edges["target"], strict=True)
        pairs, known = [as_labels(pair) for pair in pairs], model.streams_
        if not (
            0 < len(pairs) <= _MAX_SHOWN
            and all(len(p) == 2 and set(p) <= set(known) for p in pairs)
        ):
            raise ValueError(
                f"pairs must list up to {_MAX_SHOWN} pairs of streams among {listing(known)}; got "
                f"{brief(pairs)}."
            )
        curves = np.array([model._curves_of(*map(known.index, pair)) for pair in pairs])
        options = {"pairs": pairs, "window": model.lags_, "time_unit": model.time_unit_}
        return cls(curves[0, 0], curves[:, 1], curves[:, 2], curves[:, 3], **options).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a grid of Axes, within one Axes, or on a new figure."""
        n_columns = min(len(self.pairs), _COLUMNS)
        shape = math.ceil(len(self.pairs) / n_columns), n_columns
        if ax is not None and np.size(ax) >= len(self.pairs):
            shape = np.atleast_2d(ax).shape
        self.axes_ = self._use_panels(ax, *shape)
        n_columns = shape[1]
        panels, reach = self.axes_.ravel(), min(self.lags[-1], 4 * self.window[1])
        unit, size = lag_unit(panels[0], reach, self.time_unit == "s")
        lags = self.lags / size
        for k, (source, target) in enumerate(self.pairs):
            panel, baseline, effect = panels[k], self.baselines[k], self.effects[k]
            panel.axvspan(*np.divide(self.window, size), color="gold", alpha=0.2, lw=0)
            panel.fill_between(lags, self.counts[k], step="mid", color="0.7", lw=0, label="pairs")
            panel.plot(lags, baseline, "k", lw=1, label="baseline")
            is_drawn = np.convolve(effect != 0, np.ones(3), "same") > 0
            fitted = np.where(is_drawn, baseline + effect, np.nan)
            panel.plot(lags, fitted, "C3", lw=1.5, label="with the effect")
            panel.set(xlim=(-reach / size, reach / size), ylim=(0, None))
            panel.set_title(
                f"{literal(source)} \N{RIGHTWARDS ARROW} {literal(target)}", fontsize="medium"
            )
        for panel in panels[len(self.pairs) :]:
            panel.set_axis_off()
        for panel in panels[: len(self.pairs)][-n_columns:]:
            panel.set_xlabel(f"Target's lag ({unit})")
        for panel in self.axes_[:, 0]:
            panel.set_ylabel("Pairs of events")
        panels[0].legend(fontsize="x-small", loc="upper left")
        return self
