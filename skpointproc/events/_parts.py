"""TRANSITIONAL: call `SortedEvents.parts` and `SortedEvents.row_parts`."""

from types import SimpleNamespace
from typing import Any

from ._views import SortedEvents

PartTable = SimpleNamespace


def Parts(events: Any) -> SimpleNamespace:
    view = SortedEvents(events)

    def table(by: Any) -> SimpleNamespace:
        parts = view.parts(by)
        return SimpleNamespace(
            **parts._asdict(), labels=parts.labels, of_rows=view.row_parts(parts)
        )

    return SimpleNamespace(table=table, kind=lambda by: view.parts(by).kind)
