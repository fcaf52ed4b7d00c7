"""Whether tied stamps come from rounding, and warnings where they seem to be copies."""

import numpy as np

from .._checks import warn
from .._stats.scan import poisson_log_ratio
from ..events._tie_breaking import CloseEvents
from ..events._timeline import Timeline
from ..exceptions import ClockWarning

# A delay that rounding turns into a tie crosses into the next tick now and then. With this many
# ties for each gap of one tick, the delays are too short for spreading to resolve.
TIES_PER_NEXT_TICK = 50
# Two streams share events if their pairs at lags near 0 are this many times as dense as beyond,
# with this log-likelihood ratio.
COPIES_FACTOR, CLEAR_COPIES = 10, 20
FEWEST_TIES = 8


def has_rounded_ties(timeline: Timeline) -> bool:
    """Whether there are ties that rounding explains. Warns of many that it does not."""
    if timeline.tie_groups is None or not timeline.timescale.rounded:
        return False
    gaps = np.diff(timeline.steps)[np.diff(timeline.points.windows) == 0]
    n_ties, n_next = np.count_nonzero(gaps == 0), np.count_nonzero(gaps == timeline.resolution)
    by_chance = timeline.steps.size**2 * timeline.resolution / max(timeline.exposure, 1)
    if n_ties <= TIES_PER_NEXT_TICK * max(int(n_next), by_chance):
        return True
    if n_ties >= FEWEST_TIES:
        warn(
            f"{n_ties:,} events lie within one tick of the one before, and only {n_next:,} in the "
            "next tick. Such ties are one message recorded several times, not rounding, so they "
            "are not spread and do not excite each other. Set ties='simultaneous' to accept that, "
            "or put preprocessing.MergeTies first to count each once in its stream.",
            ClockWarning,
        )
    return False


def warn_of_copies(timeline: Timeline, names: tuple, is_spread: bool) -> None:
    """Warn if two streams seem to record the same events, in a way that would become a kernel."""
    if timeline.tie_groups is None or not timeline.timescale.rounded or timeline.n_streams < 2:
        return
    close = CloseEvents(timeline, timeline.resolution)
    tied, next_tick, beyond = close.pairs()
    # Copies stamped a tick apart fall on both sides; an effect that takes one tick, on one.
    for near, far, applies, text in (
        (
            tied,
            np.maximum(next_tick, next_tick.T),
            is_spread,
            "have the same stamp, far more than are a tick apart. If they are copies of one event, "
            "spreading them makes a false kernel within one tick: set ties='simultaneous'",
        ),
        (
            np.minimum(next_tick, next_tick.T),
            np.maximum(beyond, beyond.T),
            True,
            "are one tick apart in each direction, far more than two ticks. If they are copies of "
            "one event, they make a false kernel: drop them from one of the streams",
        ),
    ):
        level = np.maximum(far, close.by_chance) + 1
        evidence = np.triu(poisson_log_ratio(near, level) * (near > COPIES_FACTOR * level), 1)
        if applies and (count := np.count_nonzero(evidence > CLEAR_COPIES)):
            i, j = np.unravel_index(evidence.argmax(), evidence.shape)
            others = f" This applies to {count} pairs of streams." if count > 1 else ""
            warn(
                f"{near[i, j]:,.0f} pairs of events of {names[i]!r} and {names[j]!r} {text}."
                f"{others}",
                ClockWarning,
            )
