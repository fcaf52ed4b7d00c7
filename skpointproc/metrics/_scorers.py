"""Scorers that hold different estimators to one standard on the same held-out data."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._checks import check_choice, check_positive
from .._compose import through_steps
from .._correlogram.table import search_edge
from ..events._clock import Duration
from ..events._views import SortedEvents, StreamPair, as_sorted, choose_pair, overlap
from ..leadlag._base import held_out_score, squared_loss

EVEN_CELLS = 2**12
# Towards a peak, each cell is this much narrower than the last.
GROWTH = 1.02
# A kernel estimate is 0 where it saw no pair, and one held-out pair must not outweigh all others.
FLOOR = 1e-3


def pair_likelihood_scorer(max_lag: Duration) -> Any:
    r"""A scorer of any estimator with a ``pair_correlation``, for ``scoring=``; higher is better.

    With :math:`n` held-out pairs at lags :math:`|u| \le r`, and :math:`m(u)` the pairs per unit of
    lag that independent streams of the held-out rates and windows would give, the score is

    .. math:: \frac{1}{n} \Big( \sum_u \log g(u) - \int_{-r}^r m(u) \, (g(u) - 1) \, du \Big).

    It is the gain of a Poisson likelihood of the pairs over independence, which scores 0. It
    compares `KernelLeadLag`, `LepskiCV`, `NBNSPGammaQMLE` and Hawkes fits of two streams with each
    other, and all their parameters but ``streams``. The curve is taken as constant on fine cells,
    as at least 0.001, and as 1 beyond the range of a kernel estimate. For `PalmLikelihood` the lags
    are distances, and it compares every parameter, also ``radius`` and ``edge_correction``.

    Parameters
    ----------
    max_lag : duration
        :math:`r`, the same for all estimators, and in their unit.

    Returns
    -------
    callable
        ``scorer(estimator, X)``, where the estimator may be a pipeline or a search.

    References
    ----------
    Shiotani and Yoshida (2024), "Statistical inference for highly correlated stationary point
    processes and noisy bivariate Neyman-Scott processes", fit by such a likelihood in section 6.

    Examples
    --------
    >>> from skpointproc import KernelLeadLag, NBNSPGammaQMLE, simulate
    >>> from skpointproc.metrics import pair_likelihood_scorer
    >>> events = simulate.scenario("ns_gamma_1", 8000, random_state=0)
    >>> train, test = events[:4000], events[4000:]
    >>> scorer = pair_likelihood_scorer(max_lag=1)
    >>> models = NBNSPGammaQMLE(max_lag=1), KernelLeadLag(bandwidth=0.1, max_lag=1)
    >>> parametric, smoothed = (scorer(model.fit(train), test) for model in models)
    >>> parametric > smoothed > 0
    True
    """
    return _PairLikelihoodScorer(max_lag)


def lag_scorer(max_lag: Duration, loss: str = "nearest", *, trim: float = 0.025) -> Any:
    """A scorer of any estimator with a lag, for ``scoring=``: minus a loss on held-out lags.

    It compares `DSEstimator`, `KernelLeadLag`, `LepskiCV` and `NBNSPGammaQMLE` with each other,
    also across their own ``max_lag``. For `LeadLagNetwork` it is the mean over the pairs. A lag
    that is undefined or beyond ``max_lag``, or too few held-out pairs, give the worst loss.

    Parameters
    ----------
    max_lag : duration
        The held-out lags within this are used. It is the same for all estimators, and in their
        unit.
    loss : {"nearest", "mse"}, default="nearest"
        ``"nearest"`` is that of `KernelLeadLag.score`, at worst ``2 * max_lag``. ``"mse"`` is the
        mean squared distance to the maximisers, times the square of their number, and
        ``4 * max_lag**2`` for no lag. It rewards the mean of the lags rather than their peak.
    trim : float, default=0.025
        The share of the lags that ``"nearest"`` looks at.

    Returns
    -------
    callable
        ``scorer(estimator, X)``, where the estimator may be a pipeline or a search. The score is in
        the unit of the lag, squared for ``"mse"``.

    References
    ----------
    Shiotani, Hayashi and Koike (2026), "On lead-lag estimation of non-synchronously observed
    point processes", appendix C.

    Examples
    --------
    >>> from skpointproc import DSEstimator, KernelLeadLag, simulate
    >>> from skpointproc.metrics import lag_scorer
    >>> events = simulate.scenario("ns_gamma_1", 8000, shift=0.053, random_state=0)
    >>> train, test = events[:4000], events[4000:]
    >>> models = KernelLeadLag(max_lag=1), DSEstimator(bin_width=0.1, max_lag=2)
    >>> fine, coarse = (lag_scorer(max_lag=1)(model.fit(train), test) for model in models)
    >>> fine > coarse
    True
    """
    check_choice(loss, "loss", ("nearest", "mse"))
    return _LagScorer(max_lag, loss, check_positive(trim, "trim", at_most=1))


@dataclass(frozen=True, repr=False)
class _PairLikelihoodScorer:
    max_lag: Duration

    def __reduce__(self) -> tuple:
        # A stored search then names the public function, and not this class.
        return pair_likelihood_scorer, (self.max_lag,)

    def __call__(self, estimator: Any, X: Any, y: Any = None) -> float:
        model, X = _unwrapped(estimator, X, ("pair_correlation",))
        if hasattr(model, "_pair_gain"):
            return model._pair_gain(X, self.max_lag)
        events, names = _held_out(model, X)
        if len(names) != 2:
            raise ValueError(
                f"This scorer is about the lags between two streams, and the fit has {len(names)}. "
                "Set streams= to two, or leave scoring out for the estimator's own."
            )
        pair = StreamPair.of(events, names)
        return _likelihood_gain(model, pair, pair.timescale.parse(self.max_lag, "max_lag"))

    def __repr__(self) -> str:
        return f"pair_likelihood_scorer({self.max_lag!r})"


def _likelihood_gain(model: Any, pair: StreamPair, max_lag: float) -> float:
    """The score of `pair_likelihood_scorer`, with the curve constant on cells of lag.

    That likelihood is exact, so no estimator gains from a singularity or from quadrature error.
    """
    timescale = pair.timescale
    reach = int(search_edge(max_lag, timescale))
    if not (pair.n_events and pair.lengths.sum()):
        return 0.0
    peaks = [timescale.to_ticks(getattr(model, name, 0.0)) for name in ("lag_", "shift_")]
    edges = _edges(reach, np.rint([peak for peak in peaks if abs(peak) <= reach]))
    middles, counts = (edges[1:] + edges[:-1]) / 2, np.zeros(edges.size - 1)
    for table in pair.lags(reach).tables(-reach, reach):
        counts += np.diff(table.cumulative(edges, spread=False))
    expected = pair.rate_product() * overlap(pair.lengths, middles) * np.diff(edges)
    if hasattr(model, "_curve_on_cells"):
        curve = model._curve_on_cells(edges, timescale)
    else:
        curve = model.pair_correlation(timescale.from_ticks(middles))
    curve = np.maximum(np.where(np.isfinite(curve), curve, 1), FLOOR)
    return float((counts @ np.log(curve) - expected @ (curve - 1)) / max(counts.sum(), 1))


def _edges(reach: int, peaks: np.ndarray) -> np.ndarray:
    """Cell edges at half-integer lags: a uniform grid, refined to single ticks at the peaks."""
    distances = np.floor(GROWTH ** np.arange(math.log(2 * reach + 2, GROWTH) + 1)) - 0.5
    even = np.rint(np.linspace(0, reach, EVEN_CELLS // 2 + 1)) + 0.5
    around = np.add.outer(peaks, np.append(-distances, distances))
    return np.unique(np.concatenate((-even, even, around), axis=None).clip(-even[-1], even[-1]))


@dataclass(frozen=True, repr=False)
class _LagScorer:
    max_lag: Duration
    loss: str
    trim: float

    def __reduce__(self) -> tuple:
        return partial(lag_scorer, trim=self.trim), (self.max_lag, self.loss)

    def __call__(self, estimator: Any, X: Any, y: Any = None) -> float:
        model, X = _unwrapped(estimator, X, ("lag_", "qvalues_"))
        events, names = _held_out(model, X)
        if hasattr(model, "lag_"):
            peaks = [getattr(model, "maximizers_", np.full((1, 2), model.lag_))]
        else:
            peaks = [pair_fit.maximizers for pair_fit in model._tests().fits]
        pairs = (StreamPair.of(events, two) for two in combinations(names, 2))
        return float(np.mean([*map(self._score, pairs, peaks)]))

    def _score(self, pair: StreamPair, pieces: np.ndarray) -> float:
        timescale = pair.timescale
        max_lag = timescale.parse(self.max_lag, "max_lag")
        is_inside = pieces.size and (np.abs(pieces) <= max_lag).all()
        if self.loss == "nearest":
            return (
                held_out_score(pair, pieces, max_lag, self.trim, None)
                if is_inside
                else -2 * max_lag
            )
        edge = search_edge(max_lag, timescale)
        lags = pair.lags(edge)
        if not (is_inside and lags.count(-edge, edge)):
            return -4 * max_lag**2
        return -squared_loss(lags, timescale.to_ticks(pieces), edge) * float(timescale.tick) ** 2

    def __repr__(self) -> str:
        return f"lag_scorer({self.max_lag!r}, {self.loss!r}, trim={self.trim!r})"


def _unwrapped(estimator: Any, X: Any, needed: tuple[str, ...]) -> tuple[Any, Any]:
    model, X = through_steps(estimator, X)
    check_is_fitted(model)
    if not any(hasattr(type(model), name) or hasattr(model, name) for name in needed):
        raise TypeError(
            f"{type(model).__name__} has no {needed[0]}, which this scorer needs. Use another "
            "scorer, or leave scoring out for the estimator's own."
        )
    return model, X


def _held_out(model: Any, X: Any) -> tuple[SortedEvents, tuple]:
    """The events, and the streams that the model is about."""
    if hasattr(model, "_read_new"):
        names = model.streams_
        return model._read_new(X, names, any_streams=model.streams is not None), names
    events = as_sorted(X)
    return events, choose_pair(events, getattr(model, "streams_", None))
