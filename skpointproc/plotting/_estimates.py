"""Plot of an estimate across windows, days or spans of time."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import check_choice, listing
from ..events._subwindows import EPOCH
from ..metrics._pool_lags import PAIR_LEVELS
from ._base import (
    CurveDisplay,
    lag_unit,
    literal,
    unit_for,
)

_IS_A_TIME = re.compile(r"(mean_lag|lag|shift|bandwidth|bin_width)\b")
_MAX_LABELLED = 12
# The points between the lines of two groups.
_DODGE = 4


@dataclass(eq=False, repr=False)
class EstimateDisplay(CurveDisplay):
    """An estimate over time, with its 95% interval. A cross on the axis marks a failed fit.

    Make one with `from_table` or `from_estimator`.

    Parameters
    ----------
    times : sequence of length n
        Numbers, datetimes, timedeltas or labels.
    estimates : ndarray of shape (n,)
    lower, upper : ndarray of shape (n,), optional
    name, xlabel : str
    time_unit : "s" or None
        With ``"s"``, the estimates are times, and are shown in the unit that reads best.
    groups : sequence of n labels, optional
        Each gets a line, or a violin, of its own.
    kind : {"line", "violin"}, default="line"

    Attributes
    ----------
    line_, interval_, failed_, ax_, figure_ : matplotlib objects
        Set by `plot`, for the last group; ``interval_`` and ``failed_`` may be None.

    Examples
    --------
    >>> from skpointproc import KernelLeadLag, datasets
    >>> from skpointproc.plotting import EstimateDisplay
    >>> events = datasets.load_grasshopper()
    >>> EstimateDisplay.from_estimator(KernelLeadLag(), events, by="5s").estimates.round(3)
    array([0.006, 0.006])
    """

    times: Sequence[Hashable]
    estimates: np.ndarray
    _: KW_ONLY
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    name: str = "Estimate"
    xlabel: str = "Time"
    time_unit: str | None = None
    groups: Sequence[str] | None = None
    kind: str = "line"

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        parameter: str | None = None,
        ax: Any = None,
        *,
        kind: str = "line",
        **line_kwargs: Any,
    ) -> Self:
        """Plot a column of a table from `fit_by`.

        Windows and spans on one clock are drawn at their middles, and other rows by their labels.

        Parameters
        ----------
        table : DataFrame
            Its last level runs along the axis. Each label of the others, such as a symbol, and each
            pair of a network gets its own line.
        parameter : str, optional
            By default ``"lag"`` if there is one, else the first estimate.
        ax : matplotlib Axes, optional
        kind : {"line", "violin"}, default="line"
            A violin shows the distribution of each line's estimates instead, with their median.
        **line_kwargs
            Passed to ``ax.plot``.

        Returns
        -------
        EstimateDisplay
        """
        names = [n for n in table.select_dtypes("number") if n not in ("start", "end", "n_events")]
        if parameter is None and names:
            parameter = "lag" if "lag" in names else names[0]
        if parameter not in names:
            raise ValueError(
                f"parameter must be one of {listing(names)}; got {parameter!r}."
                if names
                else "The table has no estimates. Look at its column 'error'."
            )
        check_choice(kind, "kind", ("line", "violin"))
        table, groups = _split_levels(table)
        estimates, lower, upper = (
            table[name].to_numpy(float, na_value=np.nan) if name in table else None
            for name in (parameter, f"{parameter}_lower", f"{parameter}_upper")
        )
        is_time = _IS_A_TIME.match(str(parameter))
        times, xlabel = _x_axis(table)
        display = cls(
            times,
            np.asarray(estimates),
            lower=lower,
            upper=upper,
            name=str(parameter),
            xlabel=xlabel,
            time_unit=table.attrs.get("time_unit") if is_time else None,
            groups=groups,
            kind=kind,
        )
        return display.plot(ax, **line_kwargs)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        by: Any = None,
        parameter: str | None = None,
        ax: Any = None,
        *,
        label: str | None = None,
        **options: Any,
    ) -> Self:
        """Plot ``fit_by(estimator, X, by, **options)``, as `from_table` does."""
        from ..model_selection import fit_by  # slow to import

        line = {} if label is None else {"label": label}
        return cls.from_table(fit_by(estimator, X, by, **options), parameter, ax, **line)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``line_kwargs`` go to ``ax.plot``."""
        ax = self._use_axes(ax)
        ylabel, size = literal(self.name), 1.0
        if self.time_unit == "s":
            largest = np.nanmax(np.abs(self.estimates), initial=0)
            unit, size = lag_unit(ax, largest, in_seconds=True)
            ylabel += f" ({unit})"
        groups = pd.Series(self.groups or [""] * len(self.estimates))
        by_group = groups.groupby(groups, sort=False).indices
        self.interval_ = self.failed_ = None
        if self.kind == "violin":
            self._draw_violins(by_group, self.estimates / size, line_kwargs)
            ax.set(ylabel=ylabel)
        else:
            self._draw_lines(by_group, size, line_kwargs)
            ax.set(ylabel=ylabel + ("" if self.interval_ is None else ", with 95% interval"))
        return self

    def _draw_lines(self, by_group: dict, size: float, line_kwargs: dict) -> None:
        from matplotlib.transforms import offset_copy  # an optional dependency

        ax = self.ax_
        x, xlabel = pd.Index(self.times, tupleize_cols=False), literal(self.xlabel)
        if x.dtype.kind == "m":
            unit, length = unit_for(x.max().total_seconds())
            x, xlabel = x / pd.Timedelta(length, "s"), f"{xlabel} ({unit})"
        is_labelled = x.dtype.kind not in "iufM"
        x = x.map(literal) if is_labelled else x
        for k, (name, rows) in enumerate(by_group.items()):
            # Side by side, so that equal estimates do not hide each other.
            shift = _DODGE * (k - (len(by_group) - 1) / 2) / max(len(by_group) / 6, 1)
            place = {"transform": offset_copy(ax.transData, ax.figure, shift, units="points")}
            label = {"label": literal(name)} if name else {}
            style = {"marker": "o", "markersize": 4} | label | line_kwargs
            (self.line_,) = ax.plot(x[rows], self.estimates[rows] / size, **style)
            color, missing = self.line_.get_color(), rows[np.isnan(self.estimates[rows])]
            self.line_.set(**place)
            if self.lower is not None and self.upper is not None:
                ends = self.lower[rows] / size, self.upper[rows] / size
                self.interval_ = ax.vlines(x[rows], *ends, color=color, alpha=0.4, linewidth=2.5)
                self.interval_.set(**place)
            if missing.size:
                on_axis = {"transform": ax.get_xaxis_transform(), "clip_on": False, "color": color}
                (self.failed_,) = ax.plot(x[missing], np.zeros(missing.size), "x", **on_axis)
        if is_labelled and len(ticks := ax.get_xticks()) > _MAX_LABELLED:
            ax.set_xticks(ticks[:: -(-len(ticks) // _MAX_LABELLED)])
        if is_labelled or x.dtype.kind == "M":
            _slant_labels(ax)
        if "label" in line_kwargs or 1 < len(by_group) <= _MAX_LABELLED:
            beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small"}
            ax.legend(**beside if len(by_group) > 3 else {})
        ax.set(xlabel=xlabel)

    def _draw_violins(self, by_group: dict, values: np.ndarray, line_kwargs: dict) -> None:
        ax = self.ax_
        style = {"marker": ".", "linestyle": "", "color": "0.2", "alpha": 0.5} | line_kwargs
        for k, rows in enumerate(by_group.values()):
            known = values[rows][np.isfinite(values[rows])]
            if known.size:
                parts = ax.violinplot(known, [k], showmedians=True, showextrema=False)
                parts["bodies"][0].set_facecolor("C0")
                parts["cmedians"].set_color("C0")
            (self.line_,) = ax.plot(np.full(known.size, k), known, **style)
        ax.set_xticks(range(len(by_group)), list(map(literal, by_group)))
        if len(by_group) > 3:
            _slant_labels(ax)


def _slant_labels(ax: Any) -> None:
    for label in ax.get_xticklabels():
        label.set(rotation=30, ha="right", rotation_mode="anchor")


def _split_levels(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str] | None]:
    """The table by the level that runs along the axis, and the other levels' label of each row."""
    index = table.index
    if index.nlevels == 1:
        return table, None
    has_pairs = tuple(index.names[-2:]) == PAIR_LEVELS
    labels = index.to_frame(index=False).astype(object).map(str).to_numpy().tolist()
    if has_pairs:
        labels = [[*row[:-2], "\N{EN DASH}".join(row[-2:])] for row in labels]
    along = max(len(labels[0]) - 1 - has_pairs, 0)
    axis = pd.Index([row.pop(along) for row in labels], name="pair")
    if not has_pairs or index.nlevels > 2:
        axis = index.get_level_values(along)
    return table.set_axis(axis), [", ".join(row) for row in labels]


def _x_axis(table: pd.DataFrame) -> tuple[list, str]:
    index = table.index
    if index.name in ("window", "time") and "start" in table and table["start"].notna().all():
        middles = table["start"] + (table["end"] - table["start"]) / 2
        return _as_times(middles, table.attrs.get("stamp_unit"))
    xlabel = "" if index.name is None else str(index.name).capitalize()
    if index.name in ("path", "realization") and all(isinstance(label, str) for label in index):
        names = [re.split(r"[/\\]", label)[-1] for label in index]
        return names if len(set(names)) == index.nunique() else index.tolist(), xlabel
    return index.tolist(), xlabel


def _as_times(stamps: pd.Series, unit: str | None) -> tuple[list, str]:
    if stamps.dtype.kind in "mM":
        return stamps.tolist(), "Time"
    if unit is None:
        return stamps.tolist(), "Time (unit of the stamps)"
    elapsed = pd.to_timedelta(stamps.astype(float), unit)
    if elapsed.max().total_seconds() > EPOCH:
        return (pd.Timestamp(0) + elapsed).tolist(), "Time (UTC)"
    return elapsed.tolist(), "Time"
