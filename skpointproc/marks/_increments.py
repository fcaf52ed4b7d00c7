"""Whether the extremes of several columns come together.

Each column is ranked to a unit Frechet margin. A max-stable law is then fitted by the censored
pairwise likelihood of one column given that another is extreme, with errors from a block
jackknife. Malinowski (2012), "Financial Models of Interaction Based on Marked Point Processes and
Gaussian Fields", chapter 7, has the limiting form of that likelihood.
"""

from collections.abc import Hashable
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.special import stdtrit
from scipy.stats import rankdata
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._base import atomic, refuse_sample_weight
from .._checks import check_choice, is_number, listing, warn
from .._stats.errors import jacobian
from .._stats.results import summary_frame
from .._stats.scan import critical_z
from .._storage import Versioned
from ..events import Events
from ..events._columns import is_frame
from ..exceptions import ClockWarning
from ..models._max_stable import MAX_COLUMNS, MAX_STABLE, MaxStableModel
from ._risk import find_atom

N_BLOCKS = 20
MIN_EXCEEDANCES = 10
MIN_COEFFICIENT = 1.002
# Derivatives in an extremal coefficient are taken over this step, and two of them away from 2.
_STEP = 5e-4

# Pairs of a reference column and another.
ColumnPairs = list[tuple[int, int]]


class ExtremalIncrements(Versioned, BaseEstimator):
    r"""Do the extremes of several columns come together? A max-stable model of their increments.

    X has a column for each stream and a row for each span of time, such as the largest mark of each
    minute. Only ranks within columns count. In a row whose reference column is extreme, the others
    divided by it are the increments. Their law gives the extremal coefficient :math:`\theta`,

    .. math:: P(\text{both below } u) = P(\text{one below } u)^\theta \quad \text{for high } u,

    which is **2 for independent extremes, and 1 if they always come together**. Of the extremes of
    one column, the share :math:`2 - \theta` comes with an extreme of the other.

    That law holds only in the limit. So the likelihood here is that of each other column given the
    reference's value, under the max-stable law, and values below the quantile are censored.

    Parameters
    ----------
    model : {"logistic", "brown_resnick"}, default="logistic"
        One coefficient :math:`2^{1/q}` for all pairs of columns, or one for each pair,
        :math:`2 \Phi(\sqrt{\gamma} / 2)` with the variogram :math:`\gamma`.
    quantile : float, default=0.9
        Above it, a value is extreme.
    reference : column label or position, optional
        By default each column in turn; so also for a Brown-Resnick pair without this one.

    Attributes
    ----------
    params_ : dict
        ``q``, or the matrix ``variogram``, which is infinite for independent extremes.
    extremal_coefficients_, extremal_coefficients_se_ : ndarray of shape (d, d)
        The errors are by a jackknife over 20 runs of rows, so neighbouring rows may be dependent.
    columns_ : tuple
    n_exceedances_ : int
        Of the reference, or of the first column.

    See Also
    --------
    MarkMoments : The extremal coefficient of two single events, by their lag.

    References
    ----------
    Malinowski (2012), "Financial Models of Interaction Based on Marked Point Processes and Gaussian
    Fields", chapter 7.

    Examples
    --------
    >>> from skpointproc import ExtremalIncrements, simulate
    >>> rows = simulate.max_stable("logistic", 20_000, q=2, random_state=0)
    >>> ExtremalIncrements().fit(rows).extremal_coefficients_.round(1)
    array([[1. , 1.4],
           [1.4, 1. ]])
    """

    def __init__(
        self, *, model: str = "logistic", quantile: float = 0.9, reference: Hashable = None
    ) -> None:
        self.model = model
        self.quantile = quantile
        self.reference = reference

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Maximise the censored likelihood of pairs of columns.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n, d), with at least two columns
        y : ignored
        """
        law = MAX_STABLE[check_choice(self.model, "model", MAX_STABLE)]
        quantile = self.quantile
        if not (is_number(quantile) and 0 < quantile < 1):
            raise ValueError(f"quantile must lie between 0 and 1, such as 0.95; got {quantile!r}.")
        values, columns = _read_table(X)
        reference = self._reference_position(columns)
        codes = _rank_codes(values)
        levels = _empirical_levels(codes)
        counts = _count_exceedances(levels, quantile, columns)
        groups = _pairs_by_coefficient(law.is_exchangeable, len(columns), reference)
        samples = [Exceedances.of(levels, pairs, quantile) for pairs in groups]
        thetas = np.array([sample.maximise(law) for sample in samples])
        errors = _jackknife(law, codes, groups, quantile, samples, thetas)

        self.extremal_coefficients_ = _pair_matrix(thetas, len(columns), diagonal=1)
        self.extremal_coefficients_se_ = _pair_matrix(errors, len(columns), diagonal=0)
        coefficients = thetas[0] if law.is_exchangeable else self.extremal_coefficients_
        self.params_ = {law.parameter: law.from_coefficient(coefficients)}
        self.columns_ = columns
        self.n_exceedances_ = int(counts[reference or 0])
        self._model = self.model
        self._quantile = float(quantile)
        self._reference = reference
        self._margin = np.sort(values[:, reference or 0])

        _warn_of_instability(law, levels, groups, quantile, thetas, errors)
        _warn_of_atoms(values, quantile, columns)
        if law.is_exchangeable:
            _warn_of_unequal_pairs(levels > quantile, columns)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """For each row, the chance that another column is extreme, given the reference's value.

        It is the mean over the other columns, whose values are not used. Without a ``reference``
        that is the first column. A value is ranked among those of the fit.

        Parameters
        ----------
        X : as for `fit`

        Returns
        -------
        ndarray of shape (n,)
        """
        table = self._read_later(X)
        column = self._reference or 0
        values = table[:, column]
        ranks = self._margin.searchsorted(values) + self._margin.searchsorted(values, "right")
        log_x = _log_frechet((ranks + 1) / 2 / (self._margin.size + 1))
        log_threshold = _log_frechet(self._quantile)
        log_chances = [
            MAX_STABLE[self._model].log_conditional(log_x, log_threshold, True, theta)
            for theta in np.delete(self.extremal_coefficients_[column], column)
        ]
        return -np.expm1(log_chances).mean(axis=0)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The gain in censored log-likelihood over independence, per exceedance and other column.

        Higher is better. It compares ``model``, but not ``quantile``. X is ranked by itself.

        Parameters
        ----------
        X : as for `fit`
        y : ignored
        sample_weight : None
            Any other value is refused.
        """
        refuse_sample_weight(sample_weight)
        levels = _empirical_levels(_rank_codes(self._read_later(X)))
        (pairs,) = _pairs_by_coefficient(True, levels.shape[1], self._reference)
        gain = 0.0
        count = 0
        for pair in pairs:
            sample = Exceedances.of(levels, [pair], self._quantile)
            gain += sample.gain(MAX_STABLE[self._model], self.extremal_coefficients_[pair])
            count += sample.log_x.size
        return gain / max(count, 1)

    def summary(self) -> pd.DataFrame:
        """The parameters and the extremal coefficients, with standard errors and 95% intervals."""
        check_is_fitted(self)
        law = MAX_STABLE[self._model]
        labels = [f"[{first}, {second}]" for first, second in combinations(self.columns_, 2)]
        labels = [""] if law.is_exchangeable else labels
        pairs = np.triu_indices(len(self.columns_), 1)
        thetas = self.extremal_coefficients_[pairs][: len(labels)]
        errors = self.extremal_coefficients_se_[pairs][: len(labels)]

        # The delta method. Each parameter depends on one coefficient, so all move at once.
        parameters = law.from_coefficient(thetas)
        inner = np.minimum(thetas, 2 - 2 * _STEP)
        slopes = jacobian(lambda move: law.from_coefficient(inner + move), [0], _STEP)[:, 0]
        parameter_errors = np.where(np.isfinite(parameters), np.abs(slopes) * errors, np.nan)

        positive = [law.parameter + label for label in labels]
        rows = positive + ["extremal_coefficient" + label for label in labels]
        estimates = dict(zip(rows, np.append(parameters, thetas), strict=True))
        errors = np.append(parameter_errors, errors)
        return summary_frame(estimates, errors, positive, stdtrit(N_BLOCKS - 1, 0.975))

    def _reference_position(self, columns: tuple) -> int | None:
        if self.reference is None:
            return None
        for known in (columns, tuple(range(len(columns)))):
            if self.reference in known:
                return known.index(self.reference)
        raise ValueError(f"reference must be one of {listing(columns)}; got {self.reference!r}.")

    def _read_later(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        values, columns = _read_table(X)
        is_named = is_frame(X) and self.columns_ != tuple(range(len(self.columns_)))
        if len(columns) != len(self.columns_) or (is_named and columns != self.columns_):
            raise ValueError(
                f"X has the columns {listing(columns)}, but fit saw {listing(self.columns_)}. Pass "
                "the same, in that order."
            )
        return values


class Exceedances(NamedTuple):
    """Extreme values x of a reference column, and the values y beside them, as Frechet logs."""

    log_x: np.ndarray
    log_y: np.ndarray
    is_censored: np.ndarray

    @classmethod
    def of(cls, levels: np.ndarray, pairs: ColumnPairs, quantile: float) -> "Exceedances":
        x, y = np.hstack([levels[levels[:, i] > quantile][:, [i, j]].T for i, j in pairs])
        # Sorted, so that sums do not depend on the order of the rows.
        order = np.lexsort((y, x))
        y = y[order]
        return cls(_log_frechet(x[order]), _log_frechet(np.maximum(y, quantile)), y <= quantile)

    def gain(self, law: MaxStableModel, theta: Any) -> float:
        """The log-likelihood of y given x at an extremal coefficient, less that of independence."""
        independent = -np.exp(-self.log_y) - np.where(self.is_censored, 0, 2 * self.log_y)
        return float((law.log_conditional(*self, theta) - independent).sum())

    def score(self, law: MaxStableModel, theta: np.ndarray, step: float = _STEP) -> float:
        """The derivative of `gain`, at a coefficient of shape (1,)."""
        return jacobian(lambda at: self.gain(law, at[0]), theta, step)[0]

    def maximise(self, law: MaxStableModel) -> float:
        """The estimate of the coefficient; 2 if none is more likely than independence."""
        found = minimize_scalar(
            lambda t: -self.gain(law, t), bounds=(MIN_COEFFICIENT, 2), options={"xatol": 1e-7}
        )
        return float(found.x) if found.fun < -1e-9 else 2.0


def _jackknife(
    law: MaxStableModel,
    codes: np.ndarray,
    groups: list[ColumnPairs],
    quantile: float,
    samples: list[Exceedances],
    thetas: np.ndarray,
) -> np.ndarray:
    """Standard errors by the one-step block jackknife.

    Each run of rows is left out and the others are ranked anew. The estimate then moves by one
    Newton step: the score over the curvature of the log-likelihood.
    """
    points = np.minimum(thetas, 2 - 2 * _STEP)[:, None]
    blocks = np.arange(len(codes)) * N_BLOCKS // len(codes)
    scores = np.empty((N_BLOCKS, len(groups)))
    for block in range(N_BLOCKS):
        levels = _empirical_levels(codes.compress(blocks != block, axis=0))
        for k, pairs in enumerate(groups):
            scores[block, k] = Exceedances.of(levels, pairs, quantile).score(law, points[k])
    hessians = [
        jacobian(partial(sample.score, law, step=_STEP / 2), point, _STEP / 2)[0]
        for sample, point in zip(samples, points, strict=True)
    ]
    steps = scores / (np.abs(hessians) * (1 - 1 / N_BLOCKS))
    return np.sqrt((N_BLOCKS - 1) * steps.var(axis=0))


def _pairs_by_coefficient(
    is_exchangeable: bool, d: int, reference: int | None
) -> list[ColumnPairs]:
    """The pairs of columns that inform each coefficient, in the order of `combinations`."""
    both_ways = [[pair, pair[::-1]] for pair in combinations(range(d), 2)]
    chosen = [[pair for pair in pairs if reference in (None, pair[0])] for pairs in both_ways]
    if is_exchangeable:
        return [[pair for pairs in chosen for pair in pairs]]
    return [pairs or both for pairs, both in zip(chosen, both_ways, strict=True)]


def _pair_matrix(values: np.ndarray, d: int, diagonal: float) -> np.ndarray:
    """A symmetric matrix, from a value for each pair of columns or one for all."""
    matrix = np.full((d, d), float(diagonal))
    pairs = np.triu_indices(d, 1)
    matrix[pairs] = matrix.T[pairs] = values
    return matrix


# Margins


def _read_table(X: Any) -> tuple[np.ndarray, tuple]:
    remedy = "Give a column for each stream, with its largest mark in each span of time."
    if isinstance(X, Events) or sparse.issparse(X):
        raise ValueError(
            f"X is {'sparse' if sparse.issparse(X) else 'Events'}, and a table is needed. {remedy}"
        )
    values = np.asarray(X)
    try:
        values = values.astype(float, casting="unsafe" if values.dtype == object else "same_kind")
    except (TypeError, ValueError):
        raise ValueError(f"X must hold plain numbers; got {values.dtype}. {remedy}") from None
    if values.ndim != 2 or not (2 <= values.shape[1] <= MAX_COLUMNS and len(values)):
        raise ValueError(
            f"X must have 2 to {MAX_COLUMNS} columns, and not be empty; got the shape "
            f"{values.shape}. {remedy}"
        )
    if not (is_finite := np.isfinite(values).all(axis=1)).all():
        raise ValueError(
            f"Row {is_finite.argmin()} of X holds NaN or inf. If it stands for a span without "
            "events, fill in a finite value below all others."
        )
    return values, tuple(X.columns if is_frame(X) else range(values.shape[1]))


def _rank_codes(values: np.ndarray) -> np.ndarray:
    """Each value's place among the distinct ones of its column, so that subsets need no sort."""
    return rankdata(values, "dense", axis=0).astype(np.intp)


def _empirical_levels(codes: np.ndarray) -> np.ndarray:
    """The mid-rank within each column, over n + 1."""
    levels = np.empty(codes.shape)
    for k, column in enumerate(codes.T):
        counts = np.bincount(column)
        levels[:, k] = (np.cumsum(counts) - (counts - 1) / 2)[column]
    return levels / (len(codes) + 1)


def _log_frechet(levels: Any) -> Any:
    """The log of the unit Frechet quantile."""
    return -np.log(-np.log(levels))


# Checks


def _count_exceedances(levels: np.ndarray, quantile: float, columns: tuple) -> np.ndarray:
    counts = (levels > quantile).sum(axis=0)
    if counts.min() < MIN_EXCEEDANCES:
        raise ValueError(
            f"Column {columns[counts.argmin()]!r} has {counts.min()} values above the quantile, "
            f"and {MIN_EXCEEDANCES} are needed. Pass more rows, or lower quantile."
        )
    expected = (1 - quantile) * len(levels)
    if (is_tied := np.abs(counts - expected) > 0.2 * expected + 2).any():
        warn(
            f"In column {columns[is_tied.argmax()]!r} the quantile falls among many equal values, "
            "so its ranks there mean little. Raise quantile, or take longer spans of time.",
            ClockWarning,
        )
    return counts


def _warn_of_instability(
    law: MaxStableModel,
    levels: np.ndarray,
    groups: list[ColumnPairs],
    quantile: float,
    thetas: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Test threshold stability: a max-stable law has the same coefficient at a higher quantile.

    A fifth of the exceedances gives five times the variance, so the difference has four times it
    (Hausman 1978). A change of under 0.05 is not reported.
    """
    higher = 1 - (1 - quantile) / 5
    if len(levels) * (1 - higher) < 5 * MIN_EXCEEDANCES:
        return
    refitted = np.array([Exceedances.of(levels, pairs, higher).maximise(law) for pairs in groups])
    margins = np.maximum(critical_z(2 * len(groups)) * 2 * errors, 0.05)
    excess = np.abs(refitted - thetas) - margins
    if excess.max() > 0:
        k = excess.argmax()
        warn(
            f"An extremal coefficient moves from {thetas[k]:.2f} to {refitted[k]:.2f} at the "
            f"quantile {higher:.4g}, so these rows are not yet in the limit. Raise quantile. If it "
            "keeps rising, the rarest extremes are independent."
        )


def _warn_of_atoms(values: np.ndarray, quantile: float, columns: tuple) -> None:
    """Exact ties share a rank. Near ones are ranked by whatever parts them, such as the price."""
    for name, column in zip(columns, values.T, strict=True):
        top = np.unique(column[column >= np.quantile(column, quantile)])
        if top.size >= MIN_EXCEEDANCES and top[0] > 0 and (atom := find_atom(top, top[0])):
            warn(
                f"The extremes of column {name!r} pile up near {atom[1]:.3g}, as returns of a few "
                "ticks do. Their ranks then follow the price, and any two drifting columns look "
                "dependent. Take longer spans of time, or measure the changes in whole ticks.",
                ClockWarning,
            )
            return


def _warn_of_unequal_pairs(is_extreme: np.ndarray, columns: tuple) -> None:
    """Compare the highest and lowest count of joint extremes, as two Poisson counts.

    A difference of under a tenth of a column's extremes is not reported.
    """
    pairs = np.triu_indices(len(columns), 1)
    joint = (is_extreme.T @ is_extreme.astype(float))[pairs]
    high = joint.max()
    low = joint.min()
    per_column = is_extreme.sum(axis=0).mean()
    margin = critical_z(joint.size * (joint.size - 1)) * np.sqrt(high + low)
    if high - low > max(margin, per_column / 10):
        first, second = (columns[positions[joint.argmax()]] for positions in pairs)
        warn(
            f"The columns {first!r} and {second!r} share {high / per_column:.0%} of their "
            f"extremes, and another pair only {low / per_column:.0%}, but this model has one "
            "coefficient for all. Use model='brown_resnick', which has one for each pair."
        )
