"""Plot of an estimate across windows, days or spans of time."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import listing
from ..events._subwindows import EPOCH
from ._base import (
    CurveDisplay,
    lag_unit,
    literal,
    unit_for,
)

_IS_A_TIME = re.compile(r"(mean_lag|lag|shift|bandwidth|bin_width)\b")
_MAX_LABELLED = 12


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

    Attributes
    ----------
    line_, interval_, failed_, ax_, figure_ : matplotlib objects
        Set by `plot`; ``interval_`` and ``failed_`` may be None.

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

    @classmethod
    def from_table(
        cls, table: pd.DataFrame, parameter: str | None = None, ax: Any = None, **line_kwargs: Any
    ) -> Self:
        """Plot a column of a table from `fit_by`.

        Windows and spans on one clock are drawn at their middles, and other rows by their labels.

        Parameters
        ----------
        table : DataFrame
            For one line per symbol, pass ``table.loc[symbol]`` for each, with the same ``ax`` and a
            ``label``.
        parameter : str, optional
            By default ``"lag"`` if there is one, else the first estimate.
        ax : matplotlib Axes, optional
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
        x, xlabel = pd.Index(self.times, tupleize_cols=False), literal(self.xlabel)
        if x.dtype.kind == "m":
            unit, length = unit_for(x.max().total_seconds())
            x, xlabel = x / pd.Timedelta(length, "s"), f"{xlabel} ({unit})"
        is_labelled = x.dtype.kind not in "iufM"
        x = x.map(literal) if is_labelled else x
        style = {"marker": "o", "markersize": 4} | line_kwargs
        (self.line_,) = ax.plot(x, self.estimates / size, **style)
        color, missing = self.line_.get_color(), np.isnan(self.estimates)
        self.interval_ = self.failed_ = None
        if self.lower is not None and self.upper is not None:
            ends = self.lower / size, self.upper / size
            self.interval_ = ax.vlines(x, *ends, color=color, alpha=0.4, linewidth=2.5)
            ylabel += ", with 95% interval"
        if missing.any():
            on_axis = {"transform": ax.get_xaxis_transform(), "clip_on": False, "color": color}
            (self.failed_,) = ax.plot(x[missing], np.zeros(missing.sum()), "x", **on_axis)
        if is_labelled and len(ticks := ax.get_xticks()) > _MAX_LABELLED:
            ax.set_xticks(ticks[:: -(-len(ticks) // _MAX_LABELLED)])
        if is_labelled or x.dtype.kind == "M":
            for label in ax.get_xticklabels():
                label.set(rotation=30, ha="right", rotation_mode="anchor")
        if "label" in line_kwargs:
            ax.legend()
        ax.set(xlabel=xlabel, ylabel=ylabel)
        return self


def _x_axis(table: pd.DataFrame) -> tuple[list, str]:
    index = table.index
    if index.names[-1] in ("window", "time") and "start" in table and table["start"].notna().all():
        middles = table["start"] + (table["end"] - table["start"]) / 2
        if index.nlevels == 1 or index.droplevel(-1).nunique() == 1:
            return _as_times(middles, table.attrs.get("stamp_unit"))
    xlabel = ", ".join(str(name) for name in index.names if name is not None).capitalize()
    if index.nlevels > 1:
        return [", ".join(map(str, label)) for label in index], xlabel
    if index.name in ("path", "realization") and all(isinstance(label, str) for label in index):
        names = [re.split(r"[/\\]", label)[-1] for label in index]
        return names if len(set(names)) == len(names) else index.tolist(), xlabel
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
