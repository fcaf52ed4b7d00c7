"""Looking into pipelines and searches, and fitting one sample among many."""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd
from sklearn.base import clone

from ._checks import listing, noted_warnings, warn

Extra = Callable[[Any], Mapping[str, Any]] | None


def chain_of(estimator: Any, searches: list | None = None) -> list[Any]:
    """The fitted steps that data pass through, inside any pipelines and ``searches``."""
    # By its attribute, since importing Pipeline would slow the import of this package.
    if hasattr(type(estimator), "named_steps"):
        steps = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return [inner for step in steps for inner in chain_of(step, searches)]
    if hasattr(estimator, "cv_results_") and searches is not None:
        searches.append(estimator)
    best = getattr(estimator, "best_estimator_", None)
    return [estimator] if best is None else chain_of(best, searches)


def as_seen_by_last(estimator: Any, X: Any) -> tuple[Any, Any]:
    """The last fitted step, and X after the others."""
    *steps, last = chain_of(estimator)
    for step in steps:
        X = step.transform(X)
    return last, X


def is_files(item: Any) -> bool:
    """Whether it is a path, or a list or mapping of them."""
    paths = [*item.values()] if isinstance(item, Mapping) else item
    paths = paths if isinstance(paths, list | tuple) else [item]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def anchored(item: Any) -> Any:
    """With absolute paths for local files, since a worker may have another working folder."""
    if not is_files(item):
        return item
    if isinstance(item, Mapping):
        return {label: anchored(path) for label, path in item.items()}
    if isinstance(item, list | tuple):
        return [anchored(path) for path in item]
    if not os.path.exists(item):
        return item
    return os.path.abspath(item) if isinstance(item, str) else type(item)(os.path.abspath(item))


class Outcome(NamedTuple):
    """The estimates of one fit, or why there are none.

    ``chosen`` are a search's parameters, and ``pair`` the streams that give a lag its sign.
    """

    values: dict[str, Any]
    chosen: dict[str, Any]
    time_unit: str | None
    pair: tuple | None
    error: str
    notes: list[str]

    @classmethod
    def failed(cls, error: Exception, notes: list[str]) -> "Outcome":
        return cls(
            {}, {}, None, None, f"{type(error).__name__}: {' '.join(str(error).split())}", notes
        )


class Job(NamedTuple):
    """What a worker does with each sample."""

    estimator: Any
    reader: Callable
    intervals: bool
    extra: Extra

    def checked(self) -> "Job":
        if not hasattr(self.estimator, "fit") or isinstance(self.estimator, type):
            raise TypeError(
                "estimator must be an estimator, a pipeline or a search, such as KernelLeadLag(); "
                f"got {self.estimator!r}."
            )
        if not callable(self.reader):
            raise TypeError(
                "reader must turn a path into Events, like functools.partial(read_events, "
                f"unit='ms'); got {self.reader!r}."
            )
        if not (self.extra is None or callable(self.extra)):
            raise TypeError(
                "extra must turn a fitted estimator into named values, like lambda model: "
                f"{{'bandwidth': model.bandwidth_}}; got {self.extra!r}."
            )
        return self._replace(estimator=clone(self.estimator))

    def read(self, item: Any) -> Any:
        return self.reader(item) if is_files(item) else item

    def run(self, item: Any) -> Outcome:
        with noted_warnings() as notes:
            try:
                searches: list[Any] = []
                model = chain_of(clone(self.estimator).fit(self.read(item)), searches)[-1]
                values = self._values(model)
            except Exception as error:
                return Outcome.failed(error, notes)
        chosen = {f"param_{k}": v for s in searches for k, v in s.best_params_.items()}
        pair = getattr(model, "streams_", None) if hasattr(model, "lag_") else None
        return Outcome(values, chosen, getattr(model, "time_unit_", None), pair, "", notes)

    def _values(self, model: Any) -> dict[str, Any]:
        values = {}
        if hasattr(model, "_estimates") and not self.intervals:
            values = model._estimates()
        elif hasattr(model, "summary"):
            for name, row in model.summary().iterrows():
                values[name] = row["estimate"]
                if self.intervals:
                    values |= {f"{name}_{key}": row[key] for key in ("std_error", "lower", "upper")}
        elif self.extra is None:
            raise TypeError(
                f"{type(model).__name__} has no summary() to take estimates from. End in an "
                "estimator that has (and refit a search), or pass extra=."
            )
        more = {} if self.extra is None else self.extra(model)
        if not isinstance(more, Mapping | pd.Series):
            raise TypeError(f"extra must return a dict of named values; got {more!r}.")
        return values | dict(more)


def meanings(outcomes: list[Outcome]) -> list[tuple]:
    """The distinct units and pairs of streams in which the estimates are given."""
    return [*{(o.time_unit, o.pair): 0 for o in outcomes if not o.error}]


def warn_if_mixed(found: list[tuple]) -> None:
    units, pairs = ([*dict.fromkeys(meaning[k] for meaning in found)] for k in (0, 1))
    if units[1:]:
        warn("Some estimates are in seconds and some in the unit of plain stamps. State all units.")
    if pairs[1:]:
        warn(
            f"The lags are between different streams, or in different orders: {listing(pairs, 4)}. "
            "Set streams= on the estimator, so that their signs agree."
        )


def trouble_in(outcomes: list[Outcome], noun: str) -> str:
    """One message for the errors and the warnings of all, or nothing."""
    errors = [outcome.error for outcome in outcomes if outcome.error]
    notes = [outcome.notes[0] for outcome in outcomes if outcome.notes]
    kinds = ((errors, "failed"), (notes, "gave warnings"))
    return " ".join(
        f"{len(texts)} of {len(outcomes)} {noun} {verb}, the first with: {texts[0]}"
        for texts, verb in kinds
        if texts
    )
