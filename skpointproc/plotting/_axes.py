"""What all Displays share: matplotlib, which is optional, units, labels and finding the model."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._checks import listing
from .._compose import fitted_steps
from ..events._clock import readable_unit
from ..events._columns import as_labels

# Beyond these numbers of streams, labels in the usual font, and then in any, do not fit.
_MAX_LARGE, _MAX_LABELLED = 14, 40
_LONG_UNITS = [("days", 86_400.0), ("h", 3600.0), ("min", 60.0)]


def get_axes(ax: Any) -> Any:
    if ax is None:
        return _pyplot().subplots(layout="constrained")[1]
    if not hasattr(ax, "axvline"):
        raise TypeError(
            f"ax must be matplotlib Axes; got {type(ax).__name__}. A Display needs no data "
            "beyond the fitted estimator."
        )
    return ax


def get_grid(ax: Any, n_rows: int, n_columns: int) -> np.ndarray:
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


def chosen_streams(known: tuple, streams: Any, most: float = np.inf) -> tuple[list[int], tuple]:
    """The positions and labels of the streams to draw."""
    names = known if streams is None else as_labels(streams)
    if len(names) > most:
        raise ValueError(f"This display has room for {most} streams. Set streams= to pick some.")
    if not names or not set(names) <= set(known):
        raise ValueError(f"streams must name some of {listing(known)}; got {streams!r}.")
    return [known.index(name) for name in names], names


def literal(label: Any) -> str:
    """Text that matplotlib draws as it is: between two dollar signs it would set a formula."""
    return str(label).replace("$", r"\$")


def label_of(stream: Hashable) -> str:
    return literal(stream) if isinstance(stream, str) else f"stream {literal(stream)}"


def label_streams(ax: Any, streams: Sequence[Hashable]) -> None:
    """On both axes of a matrix; of many streams only some."""
    places = range(0, len(streams), -(-len(streams) // _MAX_LABELLED))
    labels = [literal(streams[k]) for k in places]
    font = {"fontsize": "small" if len(labels) > _MAX_LARGE else None}
    is_crowded = len(labels) * (max(map(len, labels)) + 1) > 50
    ax.set_xticks(places, labels, rotation=90 * is_crowded, **font)
    ax.set_yticks(places, labels, **font)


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
