"""Fitting one batch of windows at a time, from sums that add over windows."""

from abc import ABCMeta, abstractmethod
from dataclasses import asdict
from typing import Any, Self

import numpy as np

from ._base import EventEstimator, atomic
from ._checks import listing, warn
from .events._clock import TimeScale
from .events._editing import (
    concatenate_batches,
    determines_clock,
    has_reliable_clock,
    on_clock,
    to_arrays,
)
from .events._views import NoPairsError, SortedEvents, as_sorted

Totals = dict[str, Any]


class IncrementalEstimator(EventEstimator, metaclass=ABCMeta):
    """Base of `partial_fit`: subclasses reduce batches to additive statistics and fit those."""

    streams: Any

    @abstractmethod
    def _must_be_fixed(self) -> str:
        """Text naming the unset parameters that `fit` would choose from all the data, or ""."""

    @abstractmethod
    def _batch_streams(self, events: SortedEvents) -> tuple:
        """The stream labels to fit, chosen from the first batch, where some may have no events."""

    @abstractmethod
    def _add_batch(self, totals: Totals | None, events: SortedEvents, names: tuple) -> Totals:
        """Return ``totals`` plus this batch's statistics, without modifying ``totals``."""

    @abstractmethod
    def _fit_totals(self, totals: Totals, events: SortedEvents, names: tuple) -> None:
        """Set the fitted attributes, or raise NoPairsError; ``events`` are the last batch."""

    @atomic
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add whole windows to the fit, in memory that does not grow with the events.

        After each call the estimates are those of one `fit` to all windows so far, within the
        bounds that the class states under Notes. Standard errors come from other blocks of time,
        and so differ a little. No pair of events crosses between two calls, and clocks may restart.
        While the data are too few for a fit, a warning says so and the estimator stays unfitted.

        The first 256 distinct stamps fix the clock resolution, and later ones must not be finer.
        `fit` starts afresh, and cannot be continued.

        Parameters
        ----------
        X : any form that `fit` takes
            One window or several. A stream may be silent in it.
        y : ignored

        Returns
        -------
        self
        """
        events = as_sorted(X)
        state, source = self._state_for(events), events.source
        names, has_clock = state["names"], state["timescale"] is not None
        if has_clock:
            batch = on_clock(source, TimeScale(**state["timescale"]))
        else:
            batch = (
                source
                if state["held"] is None
                else concatenate_batches(state["held"], source, names)
            )
            fixes_clock = determines_clock(batch)
            state["held"] = None if fixes_clock else to_arrays(batch, names)
            state["timescale"] = asdict(SortedEvents(batch).timescale) if fixes_clock else None
        state |= _with_windows(state, events)
        view = SortedEvents(batch, events if has_clock else None)
        try:
            state["totals"] = self._add_batch(state["totals"] if has_clock else None, view, names)
            self._fit_totals(state["totals"], view, names)
        except ValueError as error:
            # A few stamps can lie on a coarse grid by chance, making valid parameters fail.
            if not isinstance(error, NoPairsError) and (has_clock or has_reliable_clock(batch)):
                raise
            warn(f"The windows so far are kept, but are too few to fit. {error}")
        else:
            self.windows_, self.time_unit_ = state["windows"], state["time_unit"]
            self._streams_seen = state["seen"]
        self._partial = state
        return self

    def _state_for(self, events: SortedEvents) -> dict[str, Any]:
        """The initial state, or a copy of the stored one after checking the batch against it."""
        if unfixed := self._must_be_fixed():
            raise ValueError(
                f"partial_fit needs {unfixed}, since it never sees all the data at once. A fit to "
                "one batch shows what suits them."
            )
        if not events.n_windows:
            raise ValueError("X has neither events nor a window. State when it was observed.")
        settings = {k: np.asarray(v, object).tolist() for k, v in self.get_params().items()}
        settings = {name: repr(value) for name, value in settings.items() if name != "n_jobs"}
        time_unit = "s" if events.timescale.in_seconds else None
        if not hasattr(self, "_partial"):
            if hasattr(self, "windows_"):
                raise ValueError(
                    "This estimator was fitted by fit, which keeps no sums to add to. Take a "
                    "sklearn.base.clone of it, and pass every batch to partial_fit."
                )
            names = self._batch_streams(events)
            return {
                "settings": settings,
                "time_unit": time_unit,
                "names": names,
                "seen": tuple(dict.fromkeys((*events.stream_names, *names))),
                "windows": np.empty((0, 2), events.windows.dtype),
            } | dict.fromkeys(("held", "timescale", "totals", "origin"))
        state = dict(self._partial)
        if changed := [name for name in settings if settings[name] != state["settings"][name]]:
            raise ValueError(
                f"{listing(changed)} changed since the first call of partial_fit. Set it back, or "
                "start again with a sklearn.base.clone of the estimator."
            )
        if time_unit != state["time_unit"]:
            raise ValueError("Either X or the earlier batches have a unit. State it for all.")
        active = events.active_streams()
        if self.streams is None and (new := [n for n in active if n not in state["names"]]):
            raise ValueError(
                f"X has the streams {listing(new)}, but the first batch had "
                f"{listing(state['names'])}. Start again, with streams= set to those of the fit."
            )
        if active and not set(state["names"]) & set(events.stream_names):
            warn(
                f"X has none of the streams {listing(state['names'])}, so its time counts as "
                f"silence. Check its labels, {listing(active)}.",
                UserWarning,
            )
        return state


def _with_windows(state: dict[str, Any], events: SortedEvents) -> dict[str, Any]:
    """Append the batch's windows, measured from the origin of the first non-empty batch."""
    batch_origin = events.clock.origin * events.clock.notation.scale
    earlier, origin = state["windows"], state["origin"]
    if origin is None and len(events):
        origin = batch_origin
        earlier = earlier - float(origin) if origin else earlier
    shift = batch_origin - (origin or 0)
    later = events.windows + float(shift) if shift else events.windows
    return {"windows": np.concatenate((earlier, later)), "origin": origin}
