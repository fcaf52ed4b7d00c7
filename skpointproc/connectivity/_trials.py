"""What `Connectivity` does with trials: their conditions, and the responses that it leaves out.

The shift predictor removes a response that is the same in every trial. A sharp one whose onset or
gain varies, or differs between unlabelled stimuli, leaves peaks that no test can tell from
synapses. So `sharp_responses` finds the sharp rises of the peri-stimulus time histograms, and the
events in them are left out.
"""

import numpy as np
import pandas as pd
from scipy.ndimage import binary_dilation, median_filter

from .._checks import listing
from .._core.all_pairs import MergedStreams
from .._correlogram.nulls import MIN_TRIALS, TrialAlignment
from .._stats.scan import critical_log_ratio, poisson_log_ratio
from ..events._views import SortedEvents

# A sharp response is this many times the median of so many bins, and gets a margin of so many.
MIN_RISE, N_NEIGHBOURS, MARGIN = 1.5, 15, 3
# If fewer events than this share would remain, the shift predictor has to do.
MIN_KEPT = 0.1
MAX_CELLS = 2**20


def conditions_of(events: SortedEvents, name: str | None) -> np.ndarray:
    """A number for the condition of each window; -1 if it has no event to tell."""
    if name is None:
        return np.zeros(events.n_windows, int)
    fields = events.source.fields
    if name not in fields:
        raise ValueError(
            f"condition={name!r} is no field of X, which has {listing(list(fields)) or 'none'}. "
            f"Give each event its trial's stimulus, with Events(..., fields={{{name!r}: ...}})."
        )
    codes, labels = pd.factorize(np.asarray(fields[name]), use_na_sentinel=False)
    conditions = np.full(events.n_windows, -1)
    conditions[events.row_windows] = codes
    if (conditions[events.row_windows] != codes).any() or events.n_windows < MIN_TRIALS:
        raise ValueError(
            f"condition needs {MIN_TRIALS} trials or more, in each of which {name!r} is constant. "
            "Label the trials with Events(..., realizations=...), or state one window for each."
        )
    if (lone := np.bincount(conditions[conditions >= 0]) < 2).any():
        raise ValueError(
            f"The conditions {listing(labels[lone].tolist())} have one trial each, and trials are "
            "compared within a condition. Merge or drop them."
        )
    return conditions


def sharp_responses(
    merged: MergedStreams, trials: TrialAlignment, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which events lie in one, and the (start, end) of each in ticks from the trials' origins.

    Bins are ``width`` ticks wide. Guessed origins are late by about the mean gap between events, so
    bins are then at least that wide, and the margin is doubled.
    """
    ticks, _ = trials.align(merged.events)
    if trials.is_guessed:
        width = max(width, float((trials.ends - trials.begins).sum()) / ticks.size)
    first = ticks.min()
    d = merged.n_streams
    n_bins = min(int((ticks.max() - first) / width) + 1, MAX_CELLS // d)
    bins = np.minimum((ticks - first) / width, n_bins).astype(np.intp)
    counts = np.bincount(bins * d + merged.codes, minlength=(n_bins + 1) * d).reshape(-1, d)[:-1]
    counts = np.column_stack((counts, counts.sum(axis=1)))
    # The median of sparse counts is too low.
    levels = median_filter(counts, (N_NEIGHBOURS, 1)) + 1
    ratios = poisson_log_ratio(counts, levels)
    rises = ((counts > MIN_RISE * levels) & (ratios > critical_log_ratio(counts.size))).any(axis=1)
    is_response = np.append(
        binary_dilation(rises, iterations=MARGIN * (1 + trials.is_guessed)), False
    )
    if is_response[bins].mean() > 1 - MIN_KEPT:
        is_response[:] = False
    ends = np.flatnonzero(np.diff(is_response, prepend=False)).reshape(-1, 2)
    return is_response[bins], first + width * ends
