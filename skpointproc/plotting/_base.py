"""The bases of all Displays, for curves and for matrices, with their units and labels."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._checks import listing
from .._compose import fitted_steps
from .._storage import Versioned
from ..events._clock import readable_unit
from ..events._columns import as_labels

# Beyond these numbers of streams, labels in the usual font, and then in any, do not fit.
_MAX_LARGE, _MAX_LABELLED = 14, 40
_LONG_UNITS = [("days", 86_400.0), ("h", 3600.0), ("min", 60.0)]
# The style of a reference line, such as that of independence.
GUIDE = {"color": "0.3", "linewidth": 0.8}


class CurveDisplay(Versioned):
    """Base of the Displays of curves, on one Axes or in panels."""

    def _use_axes(self, ax: Any) -> Any:
        """Set ``ax_`` and ``figure_``, from the given Axes or a new one."""
        self.ax_ = get_axes(ax)
        self.figure_ = self.ax_.figure
        return self.ax_

    def _use_panels(self, ax: Any, n_rows: int, n_columns: int) -> np.ndarray:
        """Set ``figure_``, and return a grid of Axes in it."""
        panels = _get_grid(ax, n_rows, n_columns)
        self.figure_ = panels[0, 0].figure
        return panels

    @staticmethod
    def _draw_curve(
        ax: Any, x: np.ndarray, y: np.ndarray, band: Any, style: dict, **band_style: Any
    ) -> Any:
        """The line, over its ``band`` of lower and upper ends in the same colour if it has one."""
        (line,) = ax.plot(x, y, **style)
        if band is not None:
            shade = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0} | band_style
            ax.fill_between(x, *band, **shade)
        return line


class MatrixDisplay(Versioned):
    """Base of the Displays of one signed value for each pair of streams."""

    streams: Sequence[Hashable]

    def _draw_matrix(self, ax: Any, values: np.ndarray, style: dict, **bar_style: Any) -> Any:
        """Set ``image_``, ``ax_`` and ``figure_``; return the colour bar. NaN is drawn grey."""
        self.ax_ = ax = get_axes(ax)
        self.figure_ = ax.figure
        self.image_ = ax.imshow(values, **{"cmap": "RdBu_r"} | style)
        ax.set_facecolor("0.75")
        # Of many streams only some are labelled.
        places = range(0, len(self.streams), -(-len(self.streams) // _MAX_LABELLED))
        labels = [literal(self.streams[k]) for k in places]
        font = {"fontsize": "small" if len(labels) > _MAX_LARGE else None}
        is_crowded = len(labels) * (max(map(len, labels)) + 1) > 50
        ax.set_xticks(places, labels, rotation=90 if is_crowded else 0, **font)
        ax.set_yticks(places, labels, **font)
        return ax.figure.colorbar(self.image_, ax=ax, **bar_style)


def get_axes(ax: Any) -> Any:
    if ax is None:
        return _pyplot().subplots(layout="constrained")[1]
    if not hasattr(ax, "axvline"):
        raise TypeError(
            f"ax must be matplotlib Axes; got {type(ax).__name__}. A Display needs no data "
            "beyond the fitted estimator."
        )
    return ax


def _get_grid(ax: Any, n_rows: int, n_columns: int) -> np.ndarray:
    """A grid of Axes: a new one, the given ones, or a subdivision of one given Axes."""
    if ax is None:
        size = (max(3.4 * n_columns**0.85 + 1, 6.4), max(2.4 * n_rows**0.85 + 1, 3.8))
        figure = _pyplot().figure(figsize=size, layout="constrained")
        return figure.subplots(n_rows, n_columns, squeeze=False)
    is_several = isinstance(ax, np.ndarray | list | tuple)
    given = [get_axes(panel) for panel in (np.ravel(ax) if is_several else [ax])]
    if len(given) == n_rows * n_columns:
        return np.array(given).reshape(n_rows, n_columns)
    if len(given) > 1 or given[0].get_subplotspec() is None or not given[0].axison:
        raise ValueError(
            f"ax must be {n_rows} x {n_columns} Axes, such as the axes_ of another display, or "
            f"one unused subplot to divide; got {len(given)}."
        )
    given[0].set_axis_off()
    return given[0].get_subplotspec().subgridspec(n_rows, n_columns).subplots(squeeze=False)


def unit_for(seconds: float) -> tuple[str, float]:
    return next((unit for unit in _LONG_UNITS if seconds >= 3 * unit[1]), readable_unit(seconds))


def lag_unit(ax: Any, longest: float, in_seconds: bool, days: bool = True) -> tuple[str, float]:
    """The name and size of a readable unit. Axes that already have a curve keep their unit."""
    if not (ax.lines and hasattr(ax, "_skpointproc_unit")):
        unit = unit_for(longest) if days else readable_unit(longest)
        ax._skpointproc_unit = unit if in_seconds else ("unit of the stamps", 1.0)
    return ax._skpointproc_unit


def per_time(time_unit: str | None) -> str:
    return "per s" if time_unit == "s" else "per unit of time"


def chosen_streams(
    known: tuple, streams: Any, max_streams: float = np.inf
) -> tuple[list[int], tuple]:
    """The positions and labels of the streams to draw."""
    names = known if streams is None else as_labels(streams)
    if len(names) > max_streams:
        raise ValueError(
            f"This display has room for {max_streams} streams. Set streams= to pick some."
        )
    if not names or not set(names) <= set(known):
        raise ValueError(f"streams must name some of {listing(known)}; got {streams!r}.")
    return [known.index(name) for name in names], names


def literal(label: Any) -> str:
    """Text that matplotlib draws as it is: between two dollar signs it would set a formula."""
    return str(label).replace("$", r"\$")


def label_of(stream: Hashable) -> str:
    return literal(stream) if isinstance(stream, str) else f"stream {literal(stream)}"


def final_estimator(estimator: Any, kinds: tuple[type, ...]) -> Any:
    model = fitted_steps(estimator)[-1]
    if not isinstance(model, kinds):
        *others, last = (kind.__name__ for kind in kinds)
        names = f"{', '.join(others)} or {last}" if others else last
        raise TypeError(
            f"estimator must be a fitted {names}, or a fitted search or pipeline that ends in "
            f"one; got {type(model).__name__}."
        )
    check_is_fitted(model)
    return model


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, the 'plot' extra of skpointproc. Install it with "
            "pip install matplotlib."
        ) from error
    return plt
