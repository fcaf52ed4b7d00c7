"""The test of fit of a spatial model: a parametric bootstrap with a global envelope.

Each simulation is treated as the data were: its intensity and trend are fitted anew, and its
clusters by one step of Fisher scoring (Davidson and MacKinnon 1999, "Bootstrap testing in nonlinear
models"). Without that step the envelope would mostly show how the number of clusters varies, and
would hide a wrong shape.
"""

from collections.abc import Iterable

import numpy as np

from .._stats.envelopes import Envelope, global_envelope
from .._stats.errors import jacobian
from ..events._patterns import Patterns
from ..models._spatial import Family, Params
from ._palm_pairs import Neighbours, ShellSums
from ._palm_trend import LogLinearTrend

Histogram = dict[str, np.ndarray]

MIN_SIMULATIONS = 19
_N_BINS = 25
# In standard errors of one fit: 3.5 of those of a difference.
_MAX_MOVE = 5


def histogram_of(sums: ShellSums, edges: np.ndarray | None = None) -> Histogram:
    """The observed and expected pairs up to each edge; by default these are evenly spaced."""
    edges = np.linspace(0, sums.radius, _N_BINS + 1) if edges is None else edges
    observed, expected = sums.within(edges)
    return {"edges": edges, "seen": observed, "chance": expected}


def binned_curves(histogram: Histogram, d: int) -> np.ndarray:
    """Pair correlation and L(r) - r; NaN where no pairs are expected."""
    return _with_l_function(_pair_correlation(histogram), histogram["edges"], d)


def envelope_test(
    observed: Histogram,
    simulations: Iterable[Patterns],
    trend: LogLinearTrend | None,
    family: Family,
    params: Params,
    n_jobs: int | None,
) -> Envelope:
    """The limits are indexed [side, curve, bin], and are those of `binned_curves`."""
    edges = observed["edges"]
    ratios = [_pair_correlation(observed)]
    for drawn in simulations:
        refitted = trend and trend.refitted(drawn, is_simulated=True)
        sums = Neighbours(drawn, edges[-1], n_jobs=n_jobs, trend=refitted, is_coarse=True).sums()
        ratios.append(_pair_correlation(histogram_of(sums, edges)))
    curves = _with_l_function(
        _without_refit(np.array(ratios), observed, family, params), edges, family.d
    )
    pvalue, limits = global_envelope(curves.reshape(len(curves), -1), by_rank=True)
    # The limits move with the data's own step, so that they apply to the curves as observed.
    return Envelope(
        pvalue, limits.reshape(2, 2, -1) - curves[0] + binned_curves(observed, family.d)
    )


def _without_refit(
    ratios: np.ndarray, observed: Histogram, family: Family, params: Params
) -> np.ndarray:
    """Each binned pair correlation, less the change that a refit would make to the model's."""
    names = [name for name in params if name not in family.signed]
    middles = (observed["edges"][:-1] + observed["edges"][1:]) / 2

    def curve(logs: np.ndarray) -> np.ndarray:
        moved = params | dict(zip(names, np.exp(logs), strict=True))
        return np.exp(family.log_pair_correlation(moved, middles))

    estimate = np.log([params[name] for name in names])
    slopes = jacobian(curve, estimate, 1e-5)
    fitted = curve(estimate)
    weights = np.sqrt(np.diff(observed["chance"]).clip(0) / fitted)
    residuals = np.nan_to_num(ratios - fitted) * weights
    steps = np.linalg.lstsq(slopes * weights[:, None], residuals.T, rcond=1e-6)[0].T
    steps -= steps[1:].mean(axis=0)
    # Other data than those of the fit differ from it by two errors, theirs and its own. Beyond
    # that, in a parameter or in the log of the strength of clustering, they are not refitted.
    excess = (fitted - 1) * weights
    strengths = np.log(np.maximum(1 + residuals @ excess / max(excess @ excess, 1e-300), 1e-9))
    moves = np.column_stack((steps, strengths))
    steps[0] *= (np.abs(moves[0]) <= _MAX_MOVE * moves[1:].std(axis=0) + 1e-9).all()
    return ratios - steps @ slopes.T


def _pair_correlation(histogram: Histogram) -> np.ndarray:
    expected = np.diff(histogram["chance"])
    return np.diff(histogram["seen"]) / np.where(expected > 0, expected, np.nan)


def _with_l_function(ratios: np.ndarray, edges: np.ndarray, d: int) -> np.ndarray:
    volumes = np.cumsum(ratios * np.diff(edges**d), axis=-1)
    return np.stack((ratios, np.sign(volumes) * np.abs(volumes) ** (1 / d) - edges[1:]), axis=-2)
