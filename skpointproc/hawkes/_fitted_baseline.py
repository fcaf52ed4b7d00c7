"""The baseline of a fit: its basis on the clock of any data, and the test that it suffices.

Under the model, each stream's counts less its intensity are white noise. `find_drift` computes the
periodogram of these innovations from that of the binned counts, filtered by the kernels (Bartlett
1963, "The spectral analysis of point processes"). A drift raises the lowest ordinates, whose sum
has a gamma law. A rhythm raises one, which Fisher's test finds.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.special import gammaincc

from .._checks import check_choice, check_count, listing
from .._core.walk import ranks
from .._stats.periodogram import fundamental, line_pvalue, noise_level, refine_cycles
from .._stats.scan import LEVEL
from .._storage import as_plain
from ..events._clock import parse_duration
from ..events._columns import plain
from ..events._stamps import parse_stamps
from ..events._subwindows import EPOCH
from ..events._timeline import Instants, Timeline
from ..events._views import SortedEvents
from ..models.hawkes._baselines import (
    BASELINES,
    Baseline,
    BaselinePath,
    BaselinePieces,
    BasisValues,
    Calendar,
    Constant,
    KnotSample,
    Places,
)
from ..models.hawkes._process import Process

# Knots are quantiles of this many even times, and of as many events.
SAMPLE_SIZE = 8192
DEFAULT_KNOT_RANGE, MAX_KNOTS = (4, 48), 2000
GOLDEN_RATIO = (5**0.5 - 1) / 2
MIN_FREQUENCIES, MAX_FREQUENCIES = 128, 4096
# The limit on frequencies times pairs of streams, and the events that are worth each frequency.
MAX_SPECTRUM_ENTRIES, EVENTS_PER_FREQUENCY = 2**19, 2
# The shortest period spans this many bins, so that binning hardly aliases.
BINS_PER_PERIOD = 8
# A drift is sought in the lowest 1, 2, 4, ... ordinates, and must raise them by this factor.
BANDS, MIN_DRIFT_FACTOR = 2 ** np.arange(6), 2
# The ordinates from which the noise level is estimated, and the cycles that make a rhythm.
N_NEIGHBOURS, MIN_CYCLES = 64, 4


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
        notation = events.clock.notation
        basis = cls(
            name,
            origin=_origin_of(events),
            notation=notation.describe(),
            realizations=events.realization_names or (None,),
            window_owners=events.stored_windows.realizations,
        )
        period = _checked_period(period, events) if kind.has_period else np.inf
        if n_knots is None or not kind.has_knots:
            per_stream = timeline.scored_counts.sum() / timeline.n_streams
            n_knots = int(np.clip(round(per_stream ** (1 / 3)), *DEFAULT_KNOT_RANGE))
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
        whole, part, first = self.form.joined(both.sample(events, timeline))
        return replace(both, form=whole, window_owners=owners), replace(both, form=part), first

    def windows_of(self, events: SortedEvents) -> tuple[np.ndarray, np.ndarray]:
        """Each window's start, and the number of its realization; -1 for one that is new."""
        starts = np.array(events.windows[:, 0], float)
        origin = _origin_of(events)
        # Small numbers, such as those of a sample, count from the fit's origin like its times.
        if origin or starts.min() > EPOCH:
            starts += origin - self.origin
        numbers = {name: k for k, name in enumerate(self.realizations)}
        owners = np.array([numbers.get(name, -1) for name in events.realization_names or (None,)])
        return starts, owners[events.stored_windows.realizations]

    def sample(self, events: SortedEvents, timeline: Timeline) -> KnotSample:
        """The scored windows, and times of which half are even and half are events."""
        origins, owners = self.windows_of(events)
        from_steps = timeline.from_steps
        firsts = origins + from_steps(timeline.scored_starts.steps)
        bounds = np.column_stack((firsts, origins + from_steps(timeline.lengths)))
        lengths = np.diff(bounds)[:, 0]
        before = np.cumsum(lengths) - lengths
        # Multiples of the golden ratio are even on any period.
        shares = np.arange(SAMPLE_SIZE) * GOLDEN_RATIO % 1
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
        values = stamps.values
        notation = stamps.notation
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
        halves = np.diff(ends, prepend=0) / 2
        same = np.ones(ends.size, np.intp)
        middles = Places(begin + ends - halves, window_start * same, owner * same)
        basis, growth = self.form.basis(middles)
        shares = (np.clip(basis.share + sign * growth * halves, 0, 1) for sign in (-1, 1))
        rates = (np.ascontiguousarray(basis._replace(share=at).of(levels)) for at in shares)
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


class Drift(NamedTuple):
    """The stream that shows it best, or None for all together; and the period of a rhythm."""

    stream: int | None
    period: float | None


def find_drift(process: Process, pieces: BaselinePieces) -> Drift | None:
    """Test each stream's innovations, and their sum, for a variation that the fit leaves over."""
    timeline = pieces.timeline
    d = timeline.n_streams
    duration = timeline.scored_duration
    wanted = min(MAX_SPECTRUM_ENTRIES // d**2, timeline.steps.size // EVENTS_PER_FREQUENCY)
    size = 2 ** int(math.log2(np.clip(wanted, MIN_FREQUENCIES, MAX_FREQUENCIES)))
    cycles = np.arange(1, size + 1)
    frequencies = 2 * np.pi * cycles / duration
    counts, expected = _binned(process, pieces, BINS_PER_PERIOD * size)
    totals = counts.sum(axis=0)
    # Bins take the mean of a wave, and count it at their middle.
    damping = np.sinc(cycles / len(counts))[:, None]
    turn = np.exp(-1j * np.pi * cycles / len(counts))[:, None] / damping
    observed, baseline = (fft.rfft(v, axis=0)[1 : size + 1] * turn for v in (counts, expected))
    transfer = process.transfer(frequencies)
    filters = np.eye(d) - transfer
    innovations = (filters @ observed[:, :, None])[:, :, 0] - baseline

    noise = duration * process.mark_spectrum(frequencies, totals / duration) + np.diag(totals)
    aliased = (1 / damping**2 - 1) * totals
    variances = (np.abs(filters) ** 2 @ aliased[..., None])[..., 0]
    variances += np.diagonal(noise, 0, -2, -1).real
    pooled = (np.abs(filters.sum(axis=1)) ** 2 * aliased).sum(axis=1)
    pooled += noise.sum(axis=(-2, -1)).real
    variances = np.maximum(np.column_stack((variances, pooled)), 1)

    def periodogram(values: np.ndarray) -> np.ndarray:
        powers = np.abs(np.column_stack((values, values.sum(axis=1)))) ** 2 / variances
        return powers if d > 1 else powers[:, :1]

    found = _test_whiteness(periodogram(innovations))
    if found is None:
        return None
    # Test again without the start-up transient of an empty history, which is no drift.
    transient = (process.branching() - transfer) @ totals / (1j * frequencies[:, None] * duration)
    transient *= _window_starts_transform(timeline, len(counts), size)
    if _test_whiteness(periodogram(innovations + transient)) is None:
        return None
    column, n_cycles = found
    period = None
    if n_cycles >= MIN_CYCLES and timeline.lengths.size == 1:
        series = counts.sum(axis=1) if column == d else counts[:, column]
        period = duration / refine_cycles(series, n_cycles)
    return Drift(None if column == d else column, period)


def _test_whiteness(powers: np.ndarray) -> tuple[int, int] | None:
    """The most significant column, and the cycles of its rhythm or 0; None if all are white.

    ``powers`` are unit exponential under the model, and their first row is that of one cycle.
    """
    level = LEVEL / powers.shape[1]
    # Ties and fast clusters that the kernels miss raise all ordinates alike.
    noise = np.maximum(noise_level(powers, N_NEIGHBOURS), 1)
    bands = BANDS[:, None]
    sums = np.cumsum(powers[: BANDS[-1]], axis=0)[BANDS - 1] / noise[len(noise) // 2 :].mean(axis=0)
    of_bands = np.where(sums > MIN_DRIFT_FACTOR * bands, gammaincc(bands, sums), 1).min(axis=0)
    whitened = powers / noise
    pvalues = np.minimum(BANDS.size * of_bands, line_pvalue(whitened))
    # The highest line decides between p-values that underflow.
    column = int(np.lexsort((-whitened.max(axis=0), pvalues))[0])
    if pvalues[column] >= level:
        return None
    line = fundamental(whitened[:, column], line_width=2, level=level)
    return column, 0 if line is None else line + 1


def _binned(process: Process, pieces: BaselinePieces, n_bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Counts and the baseline's integrals, [bin, stream], with the scored times end to end."""
    timeline = pieces.timeline
    d = timeline.n_streams
    starts = timeline.scored_starts
    lengths = (timeline.lengths - starts.steps).astype(float)
    before = np.cumsum(lengths) - lengths
    positions = np.linspace(0, lengths.sum(), n_bins + 1)
    windows = (before.searchsorted(positions, "right") - 1).astype(np.int32)
    edges = Instants(
        starts.steps[windows] + (positions - before[windows]).astype(np.int64), windows
    )
    cuts = ranks(timeline.as_stream(edges), timeline.merged)
    cuts[[0, -1]] = 0, timeline.steps.size
    cells = np.repeat(np.arange(n_bins) * d, np.diff(cuts))
    cells += timeline.codes
    cells = cells if timeline.starts is None else cells[timeline.is_scored]
    counts = np.bincount(cells, minlength=n_bins * d).reshape(n_bins, d).astype(float)
    if process.levels is None:
        return counts, np.zeros((n_bins, 1))
    levels = process.all_levels
    openings = starts._replace(steps=0 * starts.steps)
    left_out = pieces.integrals(levels, starts) - pieces.integrals(levels, openings)
    areas = pieces.integrals(levels, edges) - np.cumsum(left_out, axis=0)[windows]
    return counts, np.diff(areas, axis=0)


def _window_starts_transform(timeline: Timeline, n_bins: int, size: int) -> np.ndarray:
    """The Fourier transform of the windows' starts, as a column."""
    lengths = (timeline.lengths - timeline.scored_starts.steps).astype(float)
    places = np.rint((np.cumsum(lengths) - lengths) / lengths.sum() * 4 * n_bins).astype(np.intp)
    return fft.rfft(np.bincount(places, lengths > 0, 4 * n_bins + 1)[:-1])[1 : size + 1, None]
