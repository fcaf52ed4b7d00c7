"""Whether the extremes of several columns come together.

Each column is ranked to a unit Frechet margin. A max-stable law is then fitted by the censored
pairwise likelihood of one column given that another is extreme
(`_joint_extremes`). Malinowski (2012), "Financial Models of Interaction Based on Marked Point
Processes and Gaussian Fields", chapter 7, has the limiting form of that likelihood.
"""

import math
from collections.abc import Hashable
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtrit
from scipy.stats import rankdata
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._base import atomic, refuse_sample_weight
from .._checks import check_choice, is_number, listing, warn
from .._stats.atoms import find_atom
from .._stats.errors import jacobian
from .._stats.results import Z_95, summary_frame
from .._storage import Versioned
from ..events import Events
from ..events._columns import is_frame
from ..exceptions import ClockWarning
from ..models._max_stable import MAX_COLUMNS, MAX_STABLE, MaxStableModel
from ._joint_extremes import (
    N_BLOCKS,
    empirical_levels,
    fading_scores,
    fit_coefficients,
    is_fading,
    log_frechet,
    pairs_differ,
)

DEFAULT_QUANTILE = 0.9
MIN_EXCEEDANCES = 10
# Derivatives in an extremal coefficient are taken over this step, and two of them away from 2.
_STEP = 5e-4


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
    model : {"auto", "logistic", "brown_resnick"}, default="auto"
        One coefficient :math:`2^{1/q}` for all pairs of columns, or one for each pair,
        :math:`2 \Phi(\sqrt{\gamma} / 2)` with the variogram :math:`\gamma`. ``"auto"`` takes the
        second if the pairs differ significantly in their counts of joint extremes.
    quantile : float, optional
        Above it, a value is extreme. By default 0.9, and **a coefficient is NaN if it does not
        hold in the limit**: if the joint extremes thin out too fast, by Ledford and Tawn's
        coefficient, or a column sits on a few ticks. A warning gives the cause. With a stated
        quantile it is that of the fit there.
    reference : column label or position, optional
        By default each column in turn; so also for a Brown-Resnick pair without this one.

    Attributes
    ----------
    params_ : dict
        ``q``, or the matrix ``variogram``, which is infinite for independent extremes.
    extremal_coefficients_, extremal_coefficients_se_ : ndarray of shape (d, d)
        The errors are by a jackknife over 20 runs of rows, so neighbouring rows may be dependent.
    selected_params_ : dict
        The ``model``.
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
        self, *, model: str = "auto", quantile: float | None = None, reference: Hashable = None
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
        model = check_choice(self.model, "model", ("auto", *MAX_STABLE))
        quantile = DEFAULT_QUANTILE if self.quantile is None else self.quantile
        if not (is_number(quantile) and 0 < quantile < 1):
            raise ValueError(f"quantile must lie between 0 and 1, such as 0.95; got {quantile!r}.")
        values, columns = _read_table(X)
        reference = self._reference_position(columns)
        codes = _rank_codes(values)
        levels = empirical_levels(codes)
        counts = _count_exceedances(levels, quantile, columns)
        if model == "auto":
            model = "brown_resnick" if pairs_differ(levels, quantile) else "logistic"
        law = MAX_STABLE[model]
        is_used = _pairs_used(law.is_exchangeable, len(columns), reference)
        thetas, errors = fit_coefficients(model, codes, float(quantile), is_used)
        self._thetas = thetas
        if self.quantile is None:
            is_void = _without_a_limit(values, levels, columns, law, thetas + Z_95 * errors < 2)
            thetas, errors = np.where(is_void, np.nan, (thetas, errors))

        self.extremal_coefficients_ = thetas
        self.extremal_coefficients_se_ = errors
        self.params_ = {
            law.parameter: law.from_coefficient(thetas[0, 1] if law.is_exchangeable else thetas)
        }
        self.selected_params_ = {"model": model}
        self.columns_ = columns
        self.n_exceedances_ = int(counts[reference or 0])
        self._model = model
        self._quantile = float(quantile)
        self._reference = reference
        self._margin = np.sort(values[:, reference or 0])
        return self

    def increments(self, X: Any) -> np.ndarray:
        """The other columns over the reference, in the rows where that is extreme.

        All are first ranked to the standard Pareto law, within X, as in section 7.4 of the thesis.
        Without a ``reference`` that is the first column. Increments near 0 are independent
        extremes.

        Parameters
        ----------
        X : as for `fit`

        Returns
        -------
        ndarray of shape (n_exceedances, d - 1)
            In the order of the rows, and of the other columns.
        """
        levels = empirical_levels(_rank_codes(self._read_later(X)))
        column = self._reference or 0
        tails = 1 - levels[levels[:, column] > self._quantile]
        return tails[:, [column]] / np.delete(tails, column, axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """For each row, the chance that another column is extreme, given the reference's value.

        It is the mean over the other columns, whose values are not used. Without a ``reference``
        that is the first column. A value is ranked among those of the fit. This and `score` use the
        fit at the quantile, even where it does not hold in the limit.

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
        log_x = log_frechet((ranks + 1) / 2 / (self._margin.size + 1))
        log_threshold = log_frechet(self._quantile)
        log_chances = [
            MAX_STABLE[self._model].log_conditional(log_x, log_threshold, True, theta)
            for theta in np.delete(self._thetas[column], column)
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
        levels = empirical_levels(_rank_codes(self._read_later(X)))
        law = MAX_STABLE[self._model]
        gains = []
        for i, j in np.argwhere(_pairs_used(True, levels.shape[1], self._reference)):
            x, y = levels[np.ix_(levels[:, i] > self._quantile, (i, j))].T
            is_censored = y <= self._quantile
            log_y = log_frechet(np.maximum(y, self._quantile))
            independent = -np.exp(-log_y) - np.where(is_censored, 0, 2 * log_y)
            fitted = law.log_conditional(log_frechet(x), log_y, is_censored, self._thetas[i, j])
            gains.append((math.fsum(fitted - independent), x.size))
        gain, count = np.sum(gains, axis=0)
        return float(gain / max(count, 1))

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


def _pairs_used(is_exchangeable: bool, d: int, reference: int | None) -> np.ndarray:
    """At [i, j], whether column j is fitted given column i."""
    is_used = ~np.eye(d, dtype=bool)
    if reference is not None:
        is_used[:, reference] = False
        is_used[np.arange(d) != reference] &= not is_exchangeable
    return is_used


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


def _without_a_limit(
    values: np.ndarray,
    levels: np.ndarray,
    columns: tuple,
    law: MaxStableModel,
    is_dependent: np.ndarray,
) -> np.ndarray:
    """The pairs whose dependence at the default quantile is no evidence of any in the limit."""
    is_dependent = is_dependent & ~np.eye(len(columns), dtype=bool)
    atoms = [_near_ties(column) for column in values.T]
    has_atom = np.array([atom is not None for atom in atoms])
    on_ticks = is_dependent & (
        has_atom | has_atom[:, None] | (law.is_exchangeable & has_atom.any())
    )
    if on_ticks.any():
        k = int(has_atom.argmax())
        warn(
            f"The extremes of column {columns[k]!r} pile up near {atoms[k]:.3g}, as returns of a "
            "few ticks do. Their ranks then follow the price, so its coefficients are NaN. Take "
            "longer spans of time, or measure the changes in whole ticks.",
            ClockWarning,
        )
    fades = is_fading(fading_scores(levels, DEFAULT_QUANTILE), law.is_exchangeable)
    if (fades := fades & is_dependent & ~on_ticks).any():
        first, second = (columns[k] for k in np.argwhere(fades)[0])
        warn(
            f"The dependence of {fades.sum() // 2} pair(s), first {first!r} and {second!r}, fades "
            "towards the extremes, as between normal columns. The rarest may be independent, so "
            "the coefficient is NaN. For that at a given level, state quantile."
        )
    return on_ticks | fades


def _near_ties(column: np.ndarray) -> float | None:
    """Exact ties share a rank. Near ones are ranked by whatever parts them, such as the price."""
    top = np.unique(column[column >= np.quantile(column, DEFAULT_QUANTILE)])
    atom = top.size >= MIN_EXCEEDANCES and top[0] > 0 and find_atom(top, top[0])
    return atom[1] if atom else None
