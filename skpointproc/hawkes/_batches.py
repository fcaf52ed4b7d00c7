"""The sums that `CumulantHawkes.partial_fit` keeps, and the choices that it makes from them.

What only all batches can decide is summed both ways. The moments are kept under ``"as_stamped"``
and ``"spread"``: raw, unless a baseline that varies is stated. For an automatic baseline they are
also kept under ``"local_"`` and those keys, with each batch centred on the baseline that suits it.
"""

from typing import Any, NamedTuple

import numpy as np

from .._incremental import Totals
from .._stats.scan import critical_z
from .._storage._state import as_plain
from ..events._tie_breaking import are_repeats, close_pairs, has_rounded_ties, settle_ties
from ..events._timeline import Timeline
from ..events._views import NoPairsError, SortedEvents
from ._base import TOO_FEW
from ._baseline_choice import choose_baseline
from ._drift import MIN_EVENTS
from ._fitted_baseline import FittedBasis
from ._local_rates import MAX_ABSORBED_SHARE, BasisSums, centred_locally
from ._moments import CentredMoments, RawMoments, knots_of, raw_moments
from ._wiener_hopf import solve

# A change of the branching by less than this share of its error is no reason for local rates.
MIN_CHANGE = 0.5


class BatchSettings(NamedTuple):
    baseline: str
    period: Any
    n_knots: int | None
    ties: str
    n_jobs: int | None


def empty_totals(timeline: Timeline, edges: np.ndarray, grid: str, ties: str) -> Totals:
    totals: Totals = {"edges": edges, "grid": grid, "splits": timeline.splits}
    totals |= {"longest": 0.0, "n_batches": 0, "as_stamped": None}
    if ties != "simultaneous" and timeline.timescale.rounded:
        totals["spread"] = None
    return totals


def add_batch(
    totals: Totals, events: SortedEvents, timeline: Timeline, settings: BatchSettings
) -> Totals:
    """New totals, which count in the steps of the first batch."""
    totals = dict(totals)
    versions = _tie_versions(totals, timeline, settings.ties)
    basis = _add_to_baseline(totals, events, timeline, settings)
    halvings = totals["splits"] - timeline.splits
    edges = totals["edges"] >> halvings if halvings > 0 else totals["edges"] << -halvings
    for key, version in versions.items():
        raw = raw_moments(version, edges, settings.n_jobs)
        parts: dict[str, Any] = {key: raw}
        if basis is not None:
            # Adding batches that have their own levels adds one level more than each has alone.
            pieces = basis.pieces(events, version)
            is_further = totals["n_batches"] > 0 and version.exposure > 0
            local = centred_locally(raw, knots_of(edges), pieces, is_further)
            parts["local_" * (settings.baseline == "auto") + key] = local
        for name, part in parts.items():
            moments = part.finer(halvings)
            if totals.get(name):
                moments = moments.after(type(moments)(**totals[name]), knots_of(totals["edges"]))
            totals[name] = as_plain(moments)
    totals["longest"] = max(totals["longest"], float(timeline.lengths.max()) * 2.0**halvings)
    totals["n_batches"] += 1
    return totals


def _tie_versions(totals: Totals, timeline: Timeline, ties: str) -> dict[str, Timeline]:
    """The batch as stamped and with its ties spread, as far as ``totals`` still keeps each.

    The rule for ties in ``totals`` becomes that of the largest batch.
    """
    totals["is_tied"] = totals.get("is_tied", False) or timeline.tie_groups is not None
    if "spread" not in totals:
        return {"as_stamped": timeline}
    if has_rounded_ties(timeline):
        totals["has_rounded_ties"] = True
        if ties == "spread":
            totals.pop("as_stamped", None)
    versions = {key: timeline for key in totals if key in ("as_stamped", "spread")}
    if timeline.steps.size:
        versions["spread"], rule = settle_ties(timeline, totals["n_batches"])
        if timeline.steps.size > totals.get("largest", 0):
            totals.update(tie_rule=as_plain(rule), largest=timeline.steps.size)
        if ties == "auto":
            totals["close_pairs"] = totals.get("close_pairs", 0) + close_pairs(timeline)
    return versions


def _add_to_baseline(
    totals: Totals, events: SortedEvents, timeline: Timeline, settings: BatchSettings
) -> FittedBasis | None:
    """Update the basis and its sums in ``totals``; return that on which the batch is centred.

    The batches' automatic baselines are on record as a course for each window.
    """
    name, period, n_knots = settings[:3]
    if name == "constant":
        return None
    own = None
    if name == "auto":
        name, own = "window", FittedBasis()
        if timeline.steps.size >= MIN_EVENTS and timeline.exposure:
            support = float(totals["edges"][-1] * timeline.timescale.tick / 2 ** totals["splits"])
            own, params, _ = choose_baseline(events, timeline, "auto", None, n_knots, support)
            n_knots = params["n_knots"] if own.name == "window" else None
            if own.name == "trend" and own.form.size >= 2 * timeline.lengths.size:
                n_knots = own.form.size // timeline.lengths.size
    if "basis" not in totals:
        basis = part = FittedBasis.of(events, timeline, name, period, n_knots)
        sums = BasisSums.of(part.pieces(events, timeline))
    else:
        basis, part, first = FittedBasis.load(totals["basis"]).joined(events, timeline, n_knots)
        sums = BasisSums.of(part.pieces(events, timeline))
        sums = sums.after(BasisSums(**totals["basis_sums"]), first)
    totals.update(basis=basis.state(), basis_sums=as_plain(sums))
    totals["n_levels"] = totals.get("n_levels", 0) + (own or part).form.size
    return own or part


def pooled(
    totals: Totals, settings: BatchSettings
) -> tuple[CentredMoments, FittedBasis, BasisSums | None, dict[str, Any] | None]:
    """The moments to solve, their baseline with its sums, and the rule that spread their ties."""
    spreads = "as_stamped" not in totals or (
        "has_rounded_ties" in totals and not are_repeats(totals["close_pairs"])
    )
    key = "spread" if spreads else "as_stamped"
    rule = totals.get("tie_rule") if spreads else None
    if totals[key]["counts"].sum() < 2:
        raise NoPairsError(TOO_FEW)
    if settings.baseline in ("constant", "auto"):
        steady = RawMoments(**totals[key]).centred(knots_of(totals["edges"]))
        key = "local_" + key
        if key not in totals or not _differ(steady, CentredMoments(**totals[key]), totals):
            return steady, FittedBasis(), None, rule
    basis = FittedBasis.load(totals["basis"])
    return CentredMoments(**totals[key]), basis, BasisSums(**totals["basis_sums"]), rule


def _differ(steady: CentredMoments, local: CentredMoments, totals: Totals) -> bool:
    """Hausman's test of constant rates: whether local ones change the branching.

    Their levels raise its variance by the share of the covariance that they absorb.
    """
    edges = totals["edges"]
    absorbed = 2 * edges[-1] * (totals["n_levels"] - 1) / steady.exposures.sum()
    if not 0 < absorbed <= MAX_ABSORBED_SHARE:
        return False
    first, second = solve(steady, edges, 0.0), solve(local, edges, 0.0)
    changes = np.abs((first.masses - second.masses).sum(axis=2)) / second.branching_errors
    return bool(changes.max() > max(critical_z(changes.size) * np.sqrt(absorbed), MIN_CHANGE))
