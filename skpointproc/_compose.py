"""Looking inside pipelines and searches, and fitting one estimator to each of many samples.

`fit_by` and `EventFeatures` share the second part: a `Job` reads one sample, fits a clone and
returns an `Outcome`, which holds its errors and warnings instead of raising them.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import pandas as pd
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from ._checks import check_n_jobs, listing, noted_warnings, warn
from .exceptions import ClockWarning

T = TypeVar("T")
R = TypeVar("R")
# The estimates that change their sign with the order of two streams.
_SIGNED = {"lag", "mean_lag", "shift"}
Extra = Callable[[Any], Mapping[str, Any]] | None


def fitted_steps(estimator: Any, searches: list | None = None) -> list[Any]:
    """Flatten pipelines and searches into fitted steps; append each search to ``searches``."""
    # Duck-typed, since importing Pipeline would slow the import of this package.
    if type(estimator).__name__ == "FrozenEstimator":
        return fitted_steps(estimator.estimator, searches)
    if hasattr(type(estimator), "named_steps"):
        steps = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return [inner for step in steps for inner in fitted_steps(step, searches)]
    if hasattr(estimator, "cv_results_") and searches is not None:
        searches.append(estimator)
    best = getattr(estimator, "best_estimator_", None)
    return [estimator] if best is None else fitted_steps(best, searches)


def through_steps(estimator: Any, X: Any) -> tuple[Any, Any]:
    """The last fitted step, and X transformed by the steps before it."""
    *steps, last = fitted_steps(estimator)
    for step in steps:
        X = step.transform(X)
    return last, X


# One fit for each sample


class Outcome(NamedTuple):
    """The estimates of one fit, or its error message, and the warnings (``notes``) that it gave.

    ``chosen`` are a search's best parameters, and ``pair`` the streams that give a lag its sign.
    ``verdict`` is the p-value and the leader of a lag. ``parts`` are the pairs of a network.
    """

    values: dict[str, Any]
    chosen: dict[str, Any]
    time_unit: str | None
    pair: tuple | None
    error: str
    notes: list[Warning]
    verdict: dict[str, Any]
    parts: tuple = ()

    @classmethod
    def failed(cls, error: Exception, notes: list[Warning]) -> "Outcome":
        message = " ".join(str(error).split())
        return cls({}, {}, None, None, f"{type(error).__name__}: {message}", notes, {})

    def in_order(self, pair: tuple | None) -> "Outcome":
        """With the signs of these two streams, if it has them the other way round."""
        if pair is None or self.pair != pair[::-1]:
            return self
        values = dict(self.values)
        for name in _SIGNED & values.keys():
            for new, old in (("", ""), ("_lower", "_upper"), ("_upper", "_lower")):
                if name + old in values:
                    values[name + new] = 0.0 - self.values[name + old]
        return self._replace(values=values, pair=pair)


class Job(NamedTuple):
    """The task that a worker runs per sample: read it, fit a clone, extract the estimates."""

    estimator: Any
    reader: Callable
    intervals: bool
    extra: Extra
    by_pair: bool = False

    def checked(self) -> "Job":
        """Refuse bad arguments before any work starts, and clone the estimator."""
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
        """Fit a clone to one sample, which is data or paths."""
        with noted_warnings() as notes:
            try:
                searches: list[Any] = []
                model = fitted_steps(clone(self.estimator).fit(self.read(item), None), searches)[-1]
                pairs = model._by_pair() if self.by_pair and hasattr(model, "_by_pair") else {}
                values = self._extras(model) if pairs else self._values(model)
            except Exception as error:
                return Outcome.failed(error, notes)
        chosen = {f"param_{k}": v for s in searches for k, v in s.best_params_.items()}
        pair = getattr(model, "streams_", None) if hasattr(model, "lag_") else None
        verdict = {}
        if hasattr(model, "leader_"):
            verdict = {"pvalue": model.pvalue_, "leader": model.leader_}
        whole = Outcome(
            values, chosen, getattr(model, "time_unit_", None), pair, "", notes, verdict
        )
        parts = (
            whole._replace(
                values=(lag if self.intervals else {"lag": lag["lag"]}) | values,
                pair=names,
                verdict=verdict,
            )
            for names, (lag, verdict) in pairs.items()
        )
        return whole._replace(parts=tuple(parts))

    def _values(self, model: Any) -> dict[str, Any]:
        """The estimates of a fitted model by name, and those of ``extra``."""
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
        return values | self._extras(model)

    def _extras(self, model: Any) -> dict[str, Any]:
        more = {} if self.extra is None else self.extra(model)
        if not isinstance(more, Mapping | pd.Series):
            raise TypeError(f"extra must return a dict of named values; got {more!r}.")
        return dict(more)


def in_workers(
    task: Callable[[T], R],
    items: Iterable[T],
    n_jobs: Any,
) -> list[R]:
    """Apply ``task`` to each item with joblib, under scikit-learn's configuration."""
    return Parallel(n_jobs=check_n_jobs(n_jobs))(delayed(task)(item) for item in items)


def is_files(item: Any) -> bool:
    """Whether it is a path, or a list or mapping of them."""
    paths = [*item.values()] if isinstance(item, Mapping) else item
    paths = paths if isinstance(paths, list | tuple) else [item]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def with_absolute_paths(item: Any) -> Any:
    """Make local paths absolute, since a worker may have another working directory."""
    if not is_files(item):
        return item
    if isinstance(item, Mapping):
        return {label: with_absolute_paths(path) for label, path in item.items()}
    if isinstance(item, list | tuple):
        return [with_absolute_paths(path) for path in item]
    if not os.path.exists(item):
        return item
    return os.path.abspath(item) if isinstance(item, str) else type(item)(os.path.abspath(item))


def conventions(outcomes: list[Outcome]) -> list[dict[str, Any]]:
    """The unit of each fit's estimates, and the streams that give its lag a sign."""
    return [{"time_unit": o.time_unit, "pair": o.pair} for o in outcomes if not o.error]


def warn_if_mixed(found: list[dict[str, Any]]) -> None:
    """Warn if the `conventions` of some fits differ, so that their estimates do not compare."""
    units, pairs = (
        [*dict.fromkeys(convention[key] for convention in found)] for key in ("time_unit", "pair")
    )
    if units[1:]:
        warn(
            "Some estimates are in seconds and some in the unit of plain stamps. State all units.",
            ClockWarning,
        )
    if pairs[1:]:
        warn(
            f"The lags are between different streams: {listing(pairs, 4)}. Set streams= on the "
            "estimator, so that they compare.",
            UserWarning,
        )


def warn_of_failures(outcomes: list[Outcome], noun: str, hint: str) -> None:
    """Summarise all errors and warnings in one, of their class if all are warnings of one class."""
    errors = [outcome.error for outcome in outcomes if outcome.error]
    notes = [outcome.notes[0] for outcome in outcomes if outcome.notes]
    total = f"{len(outcomes)} {noun}"
    sentences = []
    if errors:
        sentences.append(f"{len(errors)} of {total} failed, the first with: {errors[0]}")
    if notes:
        sentences.append(f"{len(notes)} of {total} gave warnings, the first with: {notes[0]}")
    if sentences:
        classes = {type(note) for outcome in outcomes for note in outcome.notes}
        category = classes.pop() if len(classes) == 1 and not errors else UserWarning
        warn(f"{' '.join(sentences)} ({hint})", category)
