"""Steps that drop or merge rows, or change their streams or marks. Stamps and windows stay."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, check_flag, check_number, is_number, listing, warn
from ..events import Events
from ..events._columns import as_labels, plain
from ..events._editing import replace_marks
from ..events._events import relabel_streams
from ..events._marked import refuse_ties
from ..events._views import SortedEvents
from ..events._windows import tied_with_next, time_order
from ._base import StatelessTransformer

MERGE_RULES = ("sum", "first", "last", "count")


class SelectStreams(StatelessTransformer):
    """Keep some streams, in the order given, and all windows.

    ``fit`` refuses a label that the data do not have, unless it is pooled with one that they have.
    ``transform`` warns, and takes that stream as silent.

    Parameters
    ----------
    streams : label, list of labels, or mapping from a new label to either
        A mapping renames streams, and pools those that it lists together. By default all are kept.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import SelectStreams
    >>> messages = Events([1, 2, 3, 4], [1, 4, 3, 5])
    >>> step = SelectStreams({"executions": [4, 5], "orders": 1})
    >>> step.fit_transform(messages).streams.tolist()
    ['orders', 'executions', 'executions']
    """

    def __init__(self, streams: Any = None) -> None:
        self.streams = streams

    def _checked(self) -> dict[Any, Any]:
        """A mapping from old labels to new ones; empty to keep all streams."""
        given = self.streams
        if given is None:
            return {}
        if isinstance(given, Mapping):
            pairs = [(old, plain(new)) for new, group in given.items() for old in as_labels(group)]
        else:
            pairs = [(name, name) for name in as_labels(given)]
        if isinstance(given, set) or not 0 < len(dict(pairs)) == len(pairs):
            raise ValueError(f"streams must list distinct labels, in order; got {given!r}.")
        return dict(pairs)

    def _check_training(self, events: Events) -> None:
        renamed = self._checked()
        present = {new for old, new in renamed.items() if old in events.stream_names}
        needed = [
            old for old, new in renamed.items() if new not in present or old in events.stream_names
        ]
        SortedEvents(events).require_streams(tuple(needed) or events.stream_names)

    def _transform(self, events: Events, renamed: dict[Any, Any]) -> Events:
        if not renamed:
            return events
        if absent := [name for name in renamed if name not in events.stream_names]:
            warn(
                f"X has no stream {listing(absent)}, so it is taken as silent. Check the labels.",
                UserWarning,
            )
        return relabel_streams(events, renamed)


class MarkFilter(StatelessTransformer):
    """Keep the events whose mark lies between two bounds, ends included, and all windows.

    Parameters
    ----------
    low, high : float, optional
        In the unit of the marks. By default there is no bound on that side.
    absolute : bool, default=False
        Compare the size of the marks, as for returns.
    missing : {"warn", "keep", "drop"}, default="warn"
        What becomes of events without a mark. ``"warn"`` keeps them and says how many they are.

    Examples
    --------
    >>> from skpointproc import datasets
    >>> from skpointproc.preprocessing import MarkFilter
    >>> len(MarkFilter(low=4.5).fit_transform(datasets.load_ridgecrest()))
    22
    """

    def __init__(
        self,
        low: float | None = None,
        high: float | None = None,
        *,
        absolute: bool = False,
        missing: str = "warn",
    ) -> None:
        self.low = low
        self.high = high
        self.absolute = absolute
        self.missing = missing

    def _checked(self) -> tuple[float, float]:
        check_choice(self.missing, "missing", ("warn", "keep", "drop"))
        check_flag(self.absolute, "absolute")
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        if not (is_number(low) and is_number(high) and low <= high):
            raise ValueError(
                f"low and high must be numbers or None, in that order; got {self.low!r} and "
                f"{self.high!r}."
            )
        return low, high

    def _check_training(self, events: Events) -> None:
        if len(events) and not self._kept(events, *self._checked()).any():
            raise ValueError(
                f"No mark lies between low={self.low!r} and high={self.high!r}. Widen them; they "
                "are in the unit of the marks."
            )

    def _transform(self, events: Events, bounds: tuple[float, float]) -> Events:
        kept = events[self._kept(events, *bounds)]
        if self.missing == "warn" and (count := np.isnan(np.asarray(kept.marks)).sum()):
            warn(
                f"{count:,} events have no mark, and are kept. Set missing='keep' or 'drop'.",
                UserWarning,
            )
        return kept

    def _kept(self, events: Events, low: float, high: float) -> np.ndarray:
        if events.marks is None:
            raise ValueError(
                "X has no marks to filter by. Pass Events(times, marks=...), or mark= to "
                "read_events."
            )
        marks = np.abs(events.marks) if self.absolute else events.marks
        return np.where(np.isnan(marks), self.missing != "drop", (marks >= low) & (marks <= high))


class MarkChanges(StatelessTransformer):
    """Keep the events at which a stream's mark changes, such as moves of a mid-price.

    Each mark is compared with the last one of its stream and window, and tied stamps are taken in
    the order of their rows. The first mark of a window is no change, and a missing mark is passed
    over. All windows are kept.

    Parameters
    ----------
    marks : {"level", "change"}, default="level"
        What the events that remain carry: the new mark, or its difference from the last.
    tolerance : float, default=1e-14
        A difference of at most this share of the marks' size is float noise, as between the mids
        (0.1 + 0.5) / 2 and (0.2 + 0.4) / 2, and no change.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import MarkChanges
    >>> moves = MarkChanges(marks="change").fit_transform(Events([1, 2, 3, 4], marks=[5, 5, 7, 6]))
    >>> moves.times, moves.marks
    (array([3, 4]), array([ 2., -1.]))
    """

    def __init__(self, *, marks: str = "level", tolerance: float = 1e-14) -> None:
        self.marks = marks
        self.tolerance = tolerance

    def _checked(self) -> float:
        check_choice(self.marks, "marks", ("level", "change"))
        return check_number(self.tolerance, "tolerance", "non-negative")

    def _transform(self, events: Events, tolerance: float) -> Events:
        marks = events.marks
        if marks is None:
            raise ValueError(
                "X has no marks that could change. Pass mark= to read_events, or make them of "
                "fields with X.assign(mark=...)."
            )
        earlier, later = _successive_marks(SortedEvents(events), marks)
        steps = marks[later] - marks[earlier]
        changes = np.zeros(len(events))
        changes[later] = np.where(np.abs(steps) > tolerance * np.abs(marks[later]), steps, 0)
        return (events.assign(mark=changes) if self.marks == "change" else events)[changes != 0]


class LogReturns(StatelessTransformer):
    r"""Replace positive prices by their log returns, within each stream and window.

    .. math:: r_i = \log(p_i / p_{i-1}) / (t_i - t_{i-1})^\mathrm{power}

    Every row stays. The first price of a window gives a missing mark. So does a missing price, and
    the next return then spans it. Tied stamps are taken in the order of their rows.

    Parameters
    ----------
    power : float, default=0
        0.5 gives the returns per unit of time of Engle (2000), "The econometrics of
        ultra-high-frequency data". Durations are in the unit of ``Events.times``, and with any
        power but 0 they must be positive.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import LogReturns
    >>> LogReturns().fit_transform(Events([0, 1, 5], marks=[100, 101, 100])).marks.round(4)
    array([    nan,  0.01, -0.01])
    """

    def __init__(self, *, power: float = 0.0) -> None:
        self.power = power

    def _checked(self) -> float:
        return check_number(self.power, "power")

    def _transform(self, events: Events, power: float) -> Events:
        prices = checked_prices(events)
        view = SortedEvents(events)
        earlier, later = _successive_marks(view, prices)
        returns = np.full(len(events), np.nan)
        returns[later] = np.log1p((prices[later] - prices[earlier]) / prices[earlier])
        if power:
            durations = view.timescale.from_ticks(view.row_ticks[later] - view.row_ticks[earlier])
            returns[later] /= refuse_ties(durations) ** power
        return replace_marks(events, returns)


class MergeTies(StatelessTransformer):
    """Merge the events that share a stamp, a stream and a window, such as the fills of one order.

    The first row of each group stays in its place, and the windows are kept.

    Parameters
    ----------
    marks : {"sum", "first", "last", "count"}, default="sum"
        The merged mark: ``"sum"`` suits sizes and log returns, and ``"last"`` prices. Order is that
        of the rows. Missing marks are passed over, unless the whole group has none. ``"count"`` is
        the number of events that were merged, and needs no marks.
    by_mark : bool, default=False
        Merge only events that also share their mark, such as the fills at one price. They keep that
        mark, unless ``marks="count"``.
    fields : mapping from names to those four rules, optional
        How each field is merged; ``"count"`` can make a new one. The others take the value of the
        last row if ``marks="last"``, and else of the first.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import MergeTies
    >>> MergeTies().fit_transform(Events([1, 1, 2], marks=[100, 200, 50])).marks
    array([300.,  50.])
    >>> fills = Events([1, 1, 1], marks=[9.5, 9.5, 9.6], fields={"size": [10, 20, 5]})
    >>> MergeTies(by_mark=True, fields={"size": "sum"}).fit_transform(fills).fields["size"]
    array([30,  5])
    """

    def __init__(
        self, *, marks: str = "sum", by_mark: bool = False, fields: Mapping[str, str] | None = None
    ) -> None:
        self.marks = marks
        self.by_mark = by_mark
        self.fields = fields

    def _checked(self) -> dict[str, str]:
        check_choice(self.marks, "marks", MERGE_RULES)
        check_flag(self.by_mark, "by_mark")
        given: Any = {} if self.fields is None else self.fields
        if not isinstance(given, Mapping):
            raise ValueError(
                f"fields must map names to rules, as in {{'size': 'sum'}}; got {given!r}."
            )
        return {
            name: check_choice(rule, f"fields[{name!r}]", MERGE_RULES)
            for name, rule in given.items()
        }

    def _transform(self, events: Events, rules: dict[str, str]) -> Events:
        needed = [name for name, rule in rules.items() if rule != "count"]
        if unknown := [name for name in needed if name not in events.fields]:
            raise ValueError(
                f"X has no field {listing(unknown)} to merge. Pass fields= when making the events."
            )
        if self.by_mark and events.marks is None:
            raise ValueError("X has no marks to merge by. Give it some, or set by_mark=False.")
        view = SortedEvents(events)
        groups = _stream_and_window(view)
        if self.by_mark:
            groups = pd.factorize(groups)[0] * (len(events) + 1) + pd.factorize(events.marks)[0]
        order = time_order(view.row_ticks, groups)
        is_first = np.append(True, ~tied_with_next(order, view.row_ticks, groups))[: len(events)]
        starts = np.flatnonzero(is_first)
        counts = np.diff(starts, append=len(events))
        by_first_row = np.argsort(order[starts])

        def merged(values: Any, rule: str, name: str) -> np.ndarray:
            result = counts if rule == "count" else _merge(values[order], starts, rule, name)
            return result[by_first_row]

        kept = order[starts + counts - 1 if self.marks == "last" else starts][by_first_row]
        fields = {name: values[kept] for name, values in events.fields.items()}
        fields |= {
            name: merged(events.fields.get(name), rule, name) for name, rule in rules.items()
        }
        rule = "first" if self.by_mark and self.marks != "count" else self.marks
        has_marks = events.marks is not None or rule == "count"
        marks = merged(events.marks, rule, "marks") if has_marks else None
        first_rows = events[np.bincount(order[starts], minlength=len(events)) > 0]
        return first_rows.assign(marks, **fields)


def _merge(values: np.ndarray, starts: np.ndarray, rule: str, name: str) -> np.ndarray:
    """The sum, first or last of the known values in each run that begins at ``starts``."""
    if not values.size:
        return values
    known = ~pd.isna(values)
    if rule != "sum":
        # A run without any value keeps its first row's.
        reduce, none = (np.minimum, values.size) if rule == "first" else (np.maximum, -1)
        rows = reduce.reduceat(np.where(known, np.arange(values.size), none), starts)
        return values[np.where(rows == none, starts, rows)]
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name!r} holds no numbers to sum. Use 'first' or 'last'.")
    sums = np.add.reduceat(np.where(known, values, 0), starts)
    return sums if known.all() else np.where(np.logical_or.reduceat(known, starts), sums, np.nan)


def _stream_and_window(events: SortedEvents) -> np.ndarray:
    """For each row, one code for both."""
    return events.row_windows.astype(np.int64) * len(events.stream_names) + events.row_codes


def checked_prices(events: Events) -> np.ndarray:
    prices = events.marks
    if prices is None:
        raise ValueError(
            "X has no marks to take as prices, and a transformer cannot change y. Pass "
            "Events(times, marks=prices), or a frame with a column 'mark'."
        )
    if (prices <= 0).any():
        row = (prices <= 0).argmax()
        raise ValueError(
            f"Row {row} has the price {prices[row]:g}, which has no logarithm. Use NaN for a "
            "missing price; if the marks are returns already, leave this step out."
        )
    return prices


def _successive_marks(events: SortedEvents, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each two known marks that follow each other in a stream and window."""
    groups = _stream_and_window(events)
    rows = time_order(events.row_ticks, groups)
    rows = rows[~np.isnan(marks[rows])]
    is_pair = np.diff(groups[rows]) == 0
    return rows[:-1][is_pair], rows[1:][is_pair]
