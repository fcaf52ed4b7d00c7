"""What every estimator promises. A new public estimator fails here until it has a case."""

import inspect
import pickle
import re
import sys
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    RandomizedSearchCV,
    TimeSeriesSplit,
    cross_val_predict,
    cross_val_score,
    cross_validate,
    validation_curve,
)
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted

import skpointproc
from skpointproc import (
    ACD,
    ETAS,
    UHFGARCH,
    Connectivity,
    CumulantHawkes,
    DSEstimator,
    Events,
    ExtremalIncrements,
    KernelLeadLag,
    LeadLagNetwork,
    LepskiCV,
    MarkMoments,
    MarkTailIndex,
    NBNSPGammaQMLE,
    PalmLikelihood,
    ParametricHawkes,
    PriceLeadLag,
    simulate,
)
from skpointproc.preprocessing import SplitWindows

from .samples import delayed, is_plain


class Case(NamedTuple):
    estimator: BaseEstimator
    X: Events | np.ndarray
    grid: dict  # its first value is a bad one
    is_right: object
    cv: object = 5


def by_stream(events):
    return {name: events.select(name).times for name in events.stream_names}


def finds_the_lag(model):
    return abs(model.lag_ - 0.0537) < 1e-3


def finds_the_branching(model):
    return np.abs(model.branching_matrix_ - BRANCHING).max() < 0.1


def finds_the_shapes(model):
    return np.abs(model.shapes_ - 0.4).max() < 0.07


def finds_the_scale(model):
    return abs(model.params_["scale"] / CLUSTERS["scale"] - 1) < 0.1


CLUSTERS = {"parent_intensity": 100, "mean_offspring": 10, "scale": 0.02}
CLUSTERED = simulate.point_pattern("thomas", [(0, 3), (0, 2)], **CLUSTERS, random_state=0)
BRANCHING = [[0.3, 0.1], [0.5, 0.2]]
EXCITED = simulate.hawkes([0.2, 0.1], BRANCHING, 5, 8000, random_state=0)
LAGGED = simulate.scenario("hawkes_gamma_asym", 8000, shift=0.0537, random_state=0)
TRIGGERED = simulate.neyman_scott(0.1, (2, 4), 4, 8000, shapes=0.4, shift=0.0537, random_state=0)
VOLATILE = simulate.shot_noise(
    20_000, mean=0, response=lambda t: np.exp(-t), support=20, random_state=0
)
# Pareto marks, heavier just after another event.
CLOSE = np.diff(VOLATILE.times, prepend=-1) < 0.5
HEAVY = Events(
    VOLATILE.times,
    marks=np.exp(np.random.default_rng(0).exponential(np.where(CLOSE, 0.6, 0.3))),
    window=(0, 20_000),
)
GAPS = simulate.acd(0.1, 0.2, 0.7, 8000, shape=0.7, random_state=0)
RETURNS = simulate.uhf_garch(
    GAPS, 0.1, 0.2, 0.6, 0.1, variance_exponent=0.5, return_exponent=0.3, ar=0.4, random_state=1
)
QUAKES = simulate.etas(0.3, 0.025, 0.01, 1.4, 1.2, 8000, max_magnitude=3.5, random_state=0)
RNG = np.random.default_rng(0)
ECHOED = delayed(RNG, lambda n: RNG.normal(0.0537, 0.005, n), n=6000, length=8000)
NEAR = np.arange(-4.75, 5, 0.5)
CASES = {
    MarkTailIndex: Case(
        MarkTailIndex(lags=NEAR, threshold=1),
        HEAVY,
        {"bandwidth": [0.01, 0.25]},
        lambda model: abs(model.curve_[9] - 0.6) < 0.05,
    ),
    MarkMoments: Case(
        MarkMoments(lags=NEAR),
        VOLATILE,
        {"bandwidth": [0.01, 0.25]},
        lambda model: abs(model.variance_[9] - model.variance_[10] - np.exp(-0.25)) < 0.15,
    ),
    ACD: Case(
        ACD(),
        GAPS,
        {"distribution": ["exponential", "weibull"]},
        lambda model: abs(model.params_["beta"] - 0.7) < 0.06,
    ),
    UHFGARCH: Case(
        UHFGARCH(variance_exponent=0.5),
        RETURNS,
        {"return_exponent": [0.0, None]},
        lambda model: abs(model.params_["return_exponent"] - 0.3) < 0.05,
    ),
    PalmLikelihood: Case(
        PalmLikelihood(radius=0.1),
        CLUSTERED,
        {"model": ["cauchy", "thomas"]},
        finds_the_scale,
        KFold(5, shuffle=True, random_state=0),
    ),
    ExtremalIncrements: Case(
        ExtremalIncrements(),
        simulate.max_stable("logistic", 20_000, q=2, random_state=0),
        {"model": ["brown_resnick", "logistic"]},
        lambda model: abs(model.extremal_coefficients_[0, 1] - 2**0.5) < 0.05,
    ),
    NBNSPGammaQMLE: Case(
        NBNSPGammaQMLE(max_lag=1, shift=0.0537),
        TRIGGERED,
        {"shapes": [(1, 1), None]},
        finds_the_shapes,
    ),
    CumulantHawkes: Case(
        CumulantHawkes(support=1.5), EXCITED, {"n_bins": [1, 12]}, finds_the_branching
    ),
    ParametricHawkes: Case(
        ParametricHawkes(decay="shared"), EXCITED, {"decay": [500, 5]}, finds_the_branching
    ),
    ETAS: Case(
        ETAS(),
        QUAKES,
        {"threshold": [1, 0]},
        lambda model: abs(model.params_["alpha"] - 1.4) < 0.15,
    ),
    Connectivity: Case(
        Connectivity(lags=(0.03, 0.1)),
        ECHOED,
        {"lags": [(0.2, 0.4), (0.03, 0.1)]},
        lambda model: abs(model.strength_[1, 0] - 0.3) < 0.05 and not model.significant_[0, 1],
    ),
    DSEstimator: Case(
        DSEstimator(max_lag=1), LAGGED, {"bin_width": [0.1, 1e-2, 1e-3]}, finds_the_lag
    ),
    KernelLeadLag: Case(
        KernelLeadLag(max_lag=1), LAGGED, {"bandwidth": [1.0, 1e-9, 1e-3, 0.1]}, finds_the_lag
    ),
    LeadLagNetwork: Case(
        LeadLagNetwork(KernelLeadLag(max_lag=1, bandwidth=1e-3)),
        LAGGED,
        {"estimator__bandwidth": [1.0, 1e-3]},
        lambda model: abs(model.lags_[0, 1] - 0.0537) < 1e-3,
    ),
    PriceLeadLag: Case(
        PriceLeadLag(),
        simulate.prices(1, 8000, lag=0.8, correlation=0.8, random_state=0),
        {"max_lag": [0.1, 5]},
        lambda model: abs(model.lag_ - 0.8) < 0.1,
    ),
    LepskiCV: Case(
        LepskiCV(max_lag=1), LAGGED, {"bandwidths": [[1.0], [1e-3, 1e-2]]}, finds_the_lag
    ),
}
ESTIMATORS = [
    item
    for item in map(vars(skpointproc).get, skpointproc.__all__)
    if inspect.isclass(item) and issubclass(item, BaseEstimator) and hasattr(item, "predict")
]
# An array cannot hold its places, so tests/hawkes/test_space_time.py has its share of these tests.
ESTIMATORS.remove(skpointproc.SpaceTimeETAS)
ROW_FORMS = {
    "Events": lambda events: events,
    "pandas": lambda events: events.to_frame().rename(columns=str.title),
    "polars": lambda events: pl.DataFrame(
        np.asarray(events), ["time", "stream", "mark"][: events.shape[1]], orient="row"
    ),
    "array": np.asarray,
}
STREAM_FORMS = {"dict": by_stream, "tuple": lambda events: tuple(by_stream(events).values())}
POINT_FORMS = {
    "pandas": lambda points: pd.DataFrame(points, columns=["x", "y"]),
    "polars": lambda points: pl.DataFrame(points, schema=["x", "y"], orient="row"),
    "array": np.asfortranarray,
}
# Their rows are no events.
SPATIAL = [PalmLikelihood, ExtremalIncrements]
# One array per stream holds no marks; tests/marks passes them as y.
MARKED = [MarkTailIndex, MarkMoments, UHFGARCH, ETAS, PriceLeadLag]
TEMPORAL = [estimator for estimator in ESTIMATORS if estimator not in SPATIAL]
temporal = pytest.mark.parametrize("case", TEMPORAL, indirect=True)


def in_forms(of_events):
    """Each estimator with each form of its kind of data."""
    rows = [
        pytest.param(estimator, form, id=f"{estimator.__name__}-{name}")
        for estimator in ESTIMATORS
        for name, form in (POINT_FORMS if estimator in SPATIAL else of_events).items()
        if not (estimator in MARKED and name in STREAM_FORMS)
    ]
    return pytest.mark.parametrize(("case", "form"), rows, indirect=["case"])


@pytest.fixture(params=ESTIMATORS, ids=lambda estimator: estimator.__name__)
def case(request):
    case = CASES[request.param]
    return case._replace(estimator=clone(case.estimator))


@cache
def stored_fit(kind):
    return pickle.dumps(clone(CASES[kind].estimator).fit(CASES[kind].X))


@pytest.fixture
def fitted(case):
    """A copy of the one fit that the tests share."""
    return pickle.loads(stored_fit(type(case.estimator)))


def first_step(estimator):
    """A step that changes nothing."""
    if type(estimator) in SPATIAL:
        return FunctionTransformer().set_output(transform="default")
    return SplitWindows(silence=8000)


def documented(kind, section):
    """The names that head the entries of one section of a numpydoc docstring."""
    body = re.search(
        rf"^{section}\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", inspect.getdoc(kind), re.M | re.S
    )
    heads = re.findall(r"^(\w+(?:, \w+)*)(?: :|$)", body[1], re.M)
    return sorted(name for head in heads for name in head.split(", "))


def test_parameters_are_keyword_only_and_documented(case):
    kind = type(case.estimator)
    parameters = inspect.signature(kind).parameters
    assert all(p.kind is p.KEYWORD_ONLY or p.name == "estimator" for p in parameters.values())
    assert documented(kind, "Parameters") == sorted(parameters)


def test_fitted_attributes_are_documented(fitted):
    names = documented(type(fitted), "Attributes")
    assert {name for name in vars(fitted) if name.endswith("_")} <= set(names)
    assert all(hasattr(fitted, name) for name in names)


def test_unfitted(case):
    for method in ("predict", "score"):
        with pytest.raises(NotFittedError):
            getattr(case.estimator, method)(case.X)
    with pytest.raises(NotFittedError):
        case.estimator.summary()


def test_empty_data_are_refused(case):
    with pytest.raises(ValueError, match="empty"):
        case.estimator.fit(np.empty((0, 2)))
    with pytest.raises(NotFittedError):
        case.estimator.predict(case.X)


def test_fit_adds_only_plain_fitted_state(case):
    before = dict(vars(case.estimator))
    assert case.estimator.fit(case.X) is case.estimator
    for name, value in vars(case.estimator).items():
        if name in before:
            assert value is before[name]
        else:
            assert name.endswith("_") or name.startswith("_")
            assert is_plain(value), name


@temporal
def test_the_windows_are_reported(case, fitted):
    np.testing.assert_array_equal(fitted.windows_, case.X.windows)


@pytest.mark.slow
def test_refit_clone_and_pickle_agree(case, fitted):
    model = case.estimator.fit(case.X[:2000]).fit(case.X)
    for other in (fitted, pickle.loads(pickle.dumps(model))):
        assert repr(other) == repr(model)
        np.testing.assert_equal(*(vars(each) | {"estimator": None} for each in (other, model)))
        assert other.score(case.X) == model.score(case.X)


@pytest.mark.slow
@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_the_global_transform_output_changes_no_result(case, fitted, output):
    with sklearn.config_context(transform_output=output):
        model = case.estimator.fit(case.X)
        predicted, score, table = model.predict(case.X), model.score(case.X), model.summary()
    assert type(predicted) is np.ndarray
    np.testing.assert_array_equal(predicted, fitted.predict(case.X))
    assert score == fitted.score(case.X)
    pd.testing.assert_frame_equal(table, fitted.summary())


@pytest.mark.slow
@in_forms(ROW_FORMS | STREAM_FORMS)
def test_every_form_of_x(case, form):
    X = form(case.X)
    model = case.estimator.fit(X)
    assert case.is_right(model)
    predicted = model.predict(X)
    assert (predicted.shape, predicted.dtype) == ((len(case.X),), float)
    assert np.isfinite(model.score(X))


def test_rows_keep_the_callers_order_and_data_stay_untouched(case):
    X = np.asarray(case.X)
    order = np.random.default_rng(0).permutation(len(X))
    shuffled = X[order]
    shuffled.flags.writeable = False
    expected = clone(case.estimator).fit(X).predict(X)
    np.testing.assert_array_equal(case.estimator.fit(shuffled).predict(shuffled), expected[order])
    np.testing.assert_array_equal(shuffled, X[order])


def test_methods_leave_the_fit_as_it_was(case):
    model = case.estimator.fit(np.asarray(case.X).astype(object))
    check_is_fitted(model)
    assert case.is_right(model)
    before = pickle.dumps(model)
    model.predict(case.X), model.score(case.X, None), model.summary()
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("flaw", [np.nan, np.inf, 1j, "sparse"])
def test_what_is_no_time_or_place_is_refused(case, flaw):
    X = np.asarray(case.X)[:200]
    X = sparse.csr_array(X) if flaw == "sparse" else np.vstack((X[:7], X[7] + flaw, X[8:]))
    with pytest.raises(
        ValueError, match={1j: "complex|plain numbers", "sparse": "sparse|csr"}.get(flaw, "ow 7")
    ):
        case.estimator.fit(X)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("rows", [[0], [0, 0, 0, 1], range(20)], ids=["one", "tied", "twenty"])
def test_a_few_events_give_a_finite_score_or_a_remedy(case, rows):
    X = np.asarray(case.X)[list(rows)]
    try:
        assert np.isfinite(case.estimator.fit(X).score(X))
    except ValueError as error:
        assert re.search(r"[.:;] [A-Za-z].*\.\)?$", str(error))  # noqa: PT017


@temporal
def test_float32_epoch_seconds_warn(case):
    X = (np.asarray(case.X) + np.array([1.7e9, 0, 0])[: case.X.shape[1]]).astype(np.float32)
    with pytest.raises(UserWarning, match="lost their precision"):
        case.estimator.fit(X)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        (Connectivity, {}),
        (LeadLagNetwork, {}),
        (ParametricHawkes, {"decay": 5}),
        (ETAS, {}),
        (PalmLikelihood, {"variance": "simulation", "n_simulations": 10}),
        (MarkTailIndex, {"n_permutations": 19}),
        (MarkMoments, {"n_permutations": 19}),
    ],
    indirect=["case"],
)
def test_progress_bars(case, options, capsys, monkeypatch):
    X, model = case.X[: len(case.X) // 3], case.estimator.set_params(**options)
    model.fit(X)
    assert not capsys.readouterr().err
    model.set_params(verbose=True).fit(X)
    assert re.search(r"100%|[1-9]step", capsys.readouterr().err)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="'progress' extra"):
        model.fit(X)


def test_summary(case, fitted):
    table = fitted.summary()
    assert isinstance(table, pd.DataFrame)
    assert list(table.columns) == ["estimate", "std_error", "lower", "upper"]
    # A lag that only repeats the fixed shift has no error.
    table = table.drop("lag") if isinstance(case.estimator, NBNSPGammaQMLE) else table
    # Nor has a parameter that was fixed.
    table = table.drop("variance_exponent", errors="ignore")
    estimate, error, lower, upper = table.to_numpy().T
    assert np.isfinite([lower, upper]).all()
    assert ((lower < estimate) & (estimate < upper)).all()
    if hasattr(fitted, "maximizers_"):  # a maximiser is not normally distributed
        assert np.isnan(error).all()
        return
    assert (error > 0).all()
    # A 95% interval spans about four errors; on the log scale or with few blocks, somewhat more.
    is_precise = error < np.abs(estimate) / 2
    assert ((upper - lower) / error > 3.9).all()
    assert ((upper - lower) / error < 4.8)[is_precise].all()


@pytest.mark.slow
# A search tries models that do not fit.
@pytest.mark.filterwarnings("ignore:.*(The fitted curve misses|drifts more|highest at the end)")
@pytest.mark.parametrize(("n_jobs", "in_pipeline"), [(None, False), (2, True)])
def test_grid_search(case, n_jobs, in_pipeline):
    estimator, grid = case.estimator, case.grid
    if in_pipeline:
        estimator = Pipeline([("pass", first_step(estimator)), ("model", estimator)])
        grid = {f"model__{name}": values for name, values in grid.items()}
    search = GridSearchCV(estimator, grid, cv=case.cv, n_jobs=n_jobs)
    search.fit(case.X if in_pipeline else np.asarray(case.X))
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_index_ > 0
    assert case.is_right(search.best_estimator_[-1] if in_pipeline else search.best_estimator_)


def search_settings():
    """Each estimator meets every frame, routing and output, and two meet all their combinations.

    The settings meet only in the pipeline and in reading X, which all of one kind of data share.
    """
    every = list(product(["pandas", "polars"], [False, True], ["default", "pandas", "polars"]))
    some = [("pandas", False, "default"), ("pandas", True, "polars"), ("polars", True, "pandas")]
    return [
        (kind, *settings)
        for kind in ESTIMATORS
        for settings in (every if kind in (KernelLeadLag, ExtremalIncrements) else some)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "frame", "routing", "output"), search_settings(), indirect=["case"]
)
def test_every_search_tool_gives_the_scores_of_a_plain_loop(case, frame, routing, output):
    form = (POINT_FORMS if type(case.estimator) in SPATIAL else ROW_FORMS)[frame]
    X, ((name, values),) = form(case.X[: len(case.X) // 2]), case.grid.items()
    cv = KFold(2, shuffle=True, random_state=0) if type(case.estimator) in SPATIAL else KFold(2)
    best = case.estimator.set_params(**{name: values[-1]})
    expected = [clone(best).fit(rows(X, a)).score(rows(X, b)) for a, b in cv.split(X)]
    pipeline, name = Pipeline([("pass", first_step(best)), ("model", best)]), f"model__{name}"
    shared, grid = {"cv": cv, "error_score": "raise"}, {name: values[-1:]}
    with sklearn.config_context(enable_metadata_routing=routing, transform_output=output):
        searches = [
            GridSearchCV(pipeline, grid, refit=False, **shared),
            RandomizedSearchCV(pipeline, grid, n_iter=1, refit=False, **shared),
        ]
        found = [
            [search.cv_results_[f"split{k}_test_score"][0] for k in (0, 1)]
            for search in (search.fit(X) for search in searches)
        ]
        # scikit-learn 1.6 needs params, even empty, once routing is on.
        found.append(cross_validate(pipeline, X, params={}, **shared)["test_score"])
        curve = {"param_name": name, "param_range": values[-1:], "params": {}}
        found.append(validation_curve(pipeline, X, None, **curve, **shared)[1][0])
    assert np.isfinite(expected).all()
    np.testing.assert_array_equal(found, [expected] * 4)


@pytest.mark.slow
@in_forms(ROW_FORMS)
def test_cross_val_predict(case, form):
    X = form(case.X)
    predicted = cross_val_predict(case.estimator, X, cv=3)
    train, test = next(KFold(3).split(X))
    assert predicted.shape == (len(case.X),)
    np.testing.assert_array_equal(
        predicted[test], case.estimator.fit(rows(X, train)).predict(rows(X, test))
    )


def rows(X, index):
    return X.iloc[index] if isinstance(X, pd.DataFrame) else X[index]


@pytest.mark.slow
@temporal
def test_other_splitters(case):
    groups = case.X.times // 1000
    for cv, options in ((TimeSeriesSplit(3), {}), (GroupKFold(4), {"groups": groups})):
        scores = cross_val_score(case.estimator, case.X, cv=cv, error_score="raise", **options)
        assert np.isfinite(scores).all()
    with pytest.raises(ValueError, match="not contiguous in time"):
        cross_val_score(case.estimator, case.X, cv=KFold(shuffle=True, random_state=0))


@pytest.mark.parametrize(
    "case", [e for e in ESTIMATORS if e not in (MarkMoments, MarkTailIndex)], indirect=True
)
def test_sample_weight_is_refused(case, fitted):
    with pytest.raises(ValueError, match="sample_weight"):
        fitted.score(case.X, sample_weight=np.ones(len(case.X)))


@pytest.mark.parametrize(
    "case", [e for e in TEMPORAL if len(CASES[e].X.stream_names) > 1], indirect=True
)
def test_later_data_must_have_the_same_streams(case, fitted):
    streams = list(by_stream(case.X).values())
    with pytest.raises(ValueError, match=r"Events\.from_streams"):
        fitted.score(streams[:1])
    with pytest.raises(ValueError, match="but fit saw"):
        fitted.predict({f"s{k}": times for k, times in enumerate(streams)})
