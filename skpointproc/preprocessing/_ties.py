"""One event for each run of tied stamps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, check_flag, listing
from ..events import Events
from ..events._views import SortedEvents
from ..events._windows import tied_with_next, time_order
from ._base import StatelessTransformer

RULES = ("sum", "first", "last", "count")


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

    def _transform(self, events: Events, rules: dict[str, str]) -> Events:
        if unknown := [
            k for k, rule in rules.items() if rule != "count" and k not in events.fields
        ]:
            raise ValueError(
                f"X has no field {listing(unknown)} to merge. Pass fields= when making the events."
            )
        if self.by_mark and events.marks is None:
            raise ValueError("X has no marks to merge by. Give it some, or set by_mark=False.")
        view = SortedEvents(events)
        groups = view.row_windows.astype(np.int64) * len(events.stream_names) + view.row_codes
        if self.by_mark:
            groups = pd.factorize(groups)[0] * (len(events) + 1) + pd.factorize(events.marks)[0]
        order = time_order(view.row_ticks, groups)
        is_first = np.append(True, ~tied_with_next(order, view.row_ticks, groups))[: len(events)]
        starts = np.flatnonzero(is_first)
        places, counts = np.argsort(order[starts]), np.diff(starts, append=len(events))

        def merged(values: np.ndarray, rule: str, name: str) -> np.ndarray:
            return (counts if rule == "count" else _merge(values[order], starts, rule, name))[
                places
            ]

        kept = order[starts + (counts - 1) * (self.marks == "last")][places]
        fields = {name: values[kept] for name, values in events.fields.items()}
        fields |= {k: merged(events.fields.get(k, order), rule, k) for k, rule in rules.items()}
        rule = "first" if self.by_mark and self.marks != "count" else self.marks
        has_marks = events.marks is not None or rule == "count"
        marks = merged(np.asarray(events.marks), rule, "marks") if has_marks else None
        first_rows = events[np.bincount(order[starts], minlength=len(events)) > 0]
        return first_rows.assign(marks, **fields)

    def _checked(self) -> dict[str, str]:
        check_choice(self.marks, "marks", RULES)
        check_flag(self.by_mark, "by_mark")
        given: Any = {} if self.fields is None else self.fields
        if not isinstance(given, Mapping):
            raise ValueError(
                f"fields must map names to rules, as in {{'size': 'sum'}}; got {given!r}."
            )
        return {
            name: check_choice(rule, f"fields[{name!r}]", RULES) for name, rule in given.items()
        }


def _merge(values: np.ndarray, starts: np.ndarray, rule: str, name: str) -> np.ndarray:
    known, positions = ~pd.isna(values), np.arange(values.size)
    if not values.size:
        return values
    if rule != "sum":
        # A group without any value keeps its first row's.
        reduce, other = (np.minimum, values.size) if rule == "first" else (np.maximum, -1)
        rows = reduce.reduceat(np.where(known, positions, other), starts)
        return values[np.where(rows == other, starts, rows)]
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name!r} holds no numbers to sum. Use 'first' or 'last'.")
    sums = np.add.reduceat(np.where(known, values, 0), starts)
    return sums if known.all() else np.where(np.logical_or.reduceat(known, starts), sums, np.nan)
