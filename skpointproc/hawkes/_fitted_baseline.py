"""The baseline of a fit, and where other data lie on its clock."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from .._checks import check_choice, check_count, listing
from .._storage._state import as_plain
from ..events._clock import parse_duration
from ..events._columns import plain
from ..events._stamps import parse_stamps
from ..events._subwindows import EPOCH
from ..events._timeline import Instants, Timeline
from ..events._views import SortedEvents
from ..models.hawkes._baseline_pieces import BaselinePath, BaselinePieces, BasisValues
from ..models.hawkes._baselines import BASELINES, Baseline, Calendar, Constant, KnotSample, Places

# Knots are quantiles of this many even times, and of as many events.
SAMPLE_SIZE = 8192
FEWEST_KNOTS, MOST_KNOTS, MAX_KNOTS = 4, 48, 2000
GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class FittedBasis:
    """Basis functions on a clock whose time 0 is ``origin``, in seconds if it is not 0.

    ``window_owners`` numbers the realization of each window of the fit, and ``shares`` has each
    function's share of the time that it observed.
    """

    name: str = "constant"
    form: Baseline = Constant()  # noqa: RUF009
    origin: float = 0.0
    notation: str = "numbers"
    realizations: tuple = (None,)
    window_owners: np.ndarray = field(default_factory=lambda: np.zeros(0, np.intp))
    shares: np.ndarray | None = None

    @classmethod
    def of(
        cls, events: SortedEvents, timeline: Timeline, name: Any, period: Any, n_knots: Any
    ) -> "FittedBasis":
        """Check the estimator's parameters, and lay out the basis for these events."""
        kind = BASELINES[check_choice(name, "baseline", BASELINES)]
        if kind is Constant:
            return cls()
        names, notation = events.realization_names or (None,), events.clock.notation
        basis = cls(
            name,
            Constant(),
            _origin_of(events),
            notation.describe(),
            names,
            events.stored_windows.realizations,
        )
        period = _checked_period(period, events) if kind.has_period else np.inf
        if n_knots is None or not kind.has_knots:
            per_stream = timeline.scored_counts.sum() / timeline.n_streams
            n_knots = int(np.clip(round(per_stream ** (1 / 3)), FEWEST_KNOTS, MOST_KNOTS))
        elif check_count(n_knots, "n_knots", 2) > MAX_KNOTS:
            raise ValueError(f"n_knots must be at most {MAX_KNOTS}; got {n_knots}.")
        calendar = Calendar(basis.origin, notation.zone)
        return replace(
            basis, form=kind.of(basis.sample(events, timeline), n_knots, period, calendar)
        )

    @classmethod
    def load(cls, state: dict[str, Any] | None) -> "FittedBasis":
        if not state:
            return cls()
        return replace(cls(**state), form=BASELINES[state["name"]](**state["form"]))

    def state(self) -> dict[str, Any] | None:
        return as_plain(self) if self.varies else None

    @property
    def varies(self) -> bool:
        return not isinstance(self.form, Constant)

    def with_shares(self, areas: np.ndarray) -> "FittedBasis":
        return replace(self, shares=areas / areas.sum())

    def joined(
        self, events: SortedEvents, timeline: Timeline
    ) -> tuple["FittedBasis", "FittedBasis", int]:
        """With a further batch: the whole basis, the batch's part of it, and its first index."""
        names = dict.fromkeys((*self.realizations, *(events.realization_names or (None,))))
        both = replace(self, realizations=tuple(names))
        owners = np.append(self.window_owners, both.windows_of(events)[1])
        whole, own, first = self.form.joined(both.sample(events, timeline))
        return replace(both, form=whole, window_owners=owners), replace(both, form=own), first

    def windows_of(self, events: SortedEvents) -> tuple[np.ndarray, np.ndarray]:
        """Each window's start, and the number of its realization; -1 for one that is new."""
        starts, origin = np.array(events.windows[:, 0], float), _origin_of(events)
        # Small numbers, such as those of a sample, count from the fit's origin like its times.
        if origin or starts.min() > EPOCH:
            starts += origin - self.origin
        numbers = {name: k for k, name in enumerate(self.realizations)}
        owners = np.array([numbers.get(name, -1) for name in events.realization_names or (None,)])
        return starts, owners[events.stored_windows.realizations]

    def sample(self, events: SortedEvents, timeline: Timeline) -> KnotSample:
        (origins, owners), from_steps = self.windows_of(events), timeline.from_steps
        firsts = origins + from_steps(timeline.scored_starts.steps)
        bounds = np.column_stack((firsts, origins + from_steps(timeline.lengths)))
        lengths = np.diff(bounds)[:, 0]
        # Multiples of the golden ratio are even on any period.
        shares, before = np.arange(SAMPLE_SIZE) * GOLDEN_RATIO % 1, np.cumsum(lengths) - lengths
        windows = before.searchsorted(shares * lengths.sum(), "right") - 1
        even = firsts[windows] + shares * lengths.sum() - before[windows]
        rows = np.flatnonzero(timeline.is_scored)
        rows = rows[(shares * rows.size).astype(np.intp)] if rows.size else rows
        steps, windows = timeline.points.take(rows)
        times = np.append(even, origins[windows] + from_steps(steps))
        kept = slice(None) if timeline.starts is None else lengths > 0
        return KnotSample(bounds[kept], owners[kept], times)

    def pieces(self, events: SortedEvents, timeline: Timeline) -> BaselinePieces:
        """Along a timeline of the events' windows, or of the first of them."""
        if not self.varies:
            return BaselinePieces.constant(timeline)
        starts, owners = (part[: timeline.lengths.size] for part in self.windows_of(events))
        return self.form.pieces(timeline, starts, owners)

    def at_points(self, events: SortedEvents, timeline: Timeline, points: Instants) -> BasisValues:
        """Also at points beyond the ends of their windows."""
        starts, owners = (part[points.windows] for part in self.windows_of(events))
        places = Places(starts + timeline.from_steps(points.steps), starts, owners)
        return self.form.basis(places)[0]

    def at_times(self, times: Any, realization: Hashable) -> BasisValues:
        stamps = parse_stamps(times if np.ndim(times) else [times], None)
        values, notation = stamps.values, stamps.notation
        if notation.kind != "number" and self.varies:
            if notation.describe() != self.notation:
                raise ValueError(
                    f"times holds {notation.describe()}, but the stamps of the fit were "
                    f"{self.notation}. Write times like them, or as numbers like X.times."
                )
            values = values - int(Fraction(self.origin) / notation.scale)
        times = values * float(notation.scale)
        owner = 0
        if self.name == "window" and (realization is not None or len(self.realizations) > 1):
            if plain(realization) not in self.realizations:
                raise ValueError(
                    f"realization must be one of the fit's, {listing(self.realizations)}; got "
                    f"{realization!r}."
                )
            owner = self.realizations.index(plain(realization))
        return self.form.basis(Places(times, times, np.full(times.size, owner)))[0]

    def path(
        self, levels: np.ndarray, window_start: float, owner: int, begin: float, duration: float
    ) -> BaselinePath:
        """The baseline of a window for ``duration`` from the time ``begin``."""
        _, cuts = self.form.cuts(np.array([[begin, begin + duration]]), np.array([owner]))
        cuts = np.unique(cuts - begin)
        ends = np.append(cuts[(cuts > 0) & (cuts < duration)], duration)
        halves, same = np.diff(ends, prepend=0) / 2, np.ones(ends.size, np.intp)
        middles = Places(begin + ends - halves, window_start * same, owner * same)
        basis, growth = self.form.basis(middles)
        shares = (np.clip(basis.share + sign * growth * halves, 0, 1) for sign in (-1, 1))
        rates = (np.ascontiguousarray(basis._replace(share=own).of(levels)) for own in shares)
        return BaselinePath(ends, *rates)


def _origin_of(events: SortedEvents) -> float:
    return float(events.clock.origin * events.clock.notation.scale)


def _checked_period(period: Any, events: SortedEvents) -> float:
    if period is not None:
        return parse_duration(period, "period", events.timescale.in_seconds)
    if not events.timescale.in_seconds:
        raise ValueError(
            "The stamps are plain numbers, so the length of a day is unknown. Give period in "
            "their unit, or state that unit, as in Events(..., unit='ms')."
        )
    return 86_400.0
