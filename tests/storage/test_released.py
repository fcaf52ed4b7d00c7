"""What a release stored still opens whole and gives its results. ``release.py`` wrote the fixtures.

Stored values must be equal, and so must, to rounding, what follows from them by a formula, such as
``predict`` and ``score``. What today's methods infer from an old fit, or add to it, may move within
the bounds that `assert_results` states.
"""

import inspect
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from scipy.stats import norm
from sklearn.base import BaseEstimator, clone

from skpointproc import CumulantHawkes, LeadLagNetwork

from . import release
from .release import RESUMED
from .stored import (
    FORMAT_2,
    LATER_FORMATS,
    RAW_FORMAT_1,
    Raw,
    format_1,
    opened,
    public_objects,
    raw_loads,
)

# The samples are small; their warnings have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# Hawkes fits of format 1 hold no rule for ties, and the rule that served them looked ahead. Their
# results are exact on the data "without ties".
WITHOUT_A_TIE_RULE = (
    "cumulant",
    "exponential",
    "sum",
    "laguerre",
    "power law",
    "pipeline",
    "partial hawkes",
)


def assert_holds(item, raw, path="item"):
    """Each parameter and public attribute that was written is there, unchanged, at any depth."""
    if isinstance(raw, Raw):
        for name, value in (raw.state or {}).items():
            if not name.startswith("_"):
                assert_holds(getattr(item, name), value, f"{path}.{name}")
    elif isinstance(raw, dict):
        assert item.keys() == raw.keys(), path
        for key, value in raw.items():
            assert_holds(item[key], value, f"{path}[{key!r}]")
    elif isinstance(raw, list | tuple):
        for index, (part, value) in enumerate(zip(item, raw, strict=True)):
            assert_holds(part, value, f"{path}[{index}]")
    elif isinstance(raw, pd.DataFrame | pd.Series):
        assert item.equals(raw), path
    elif callable(raw):
        assert callable(item), path
    else:
        assert_array_equal(item, raw, err_msg=path)


def assert_same(found, expected, key):
    if key == "time" and all(text.replace(".", "", 1).isdigit() for text in expected):
        found, expected = np.array([found, expected], float)  # floats, recorded as text
    if np.asarray(expected).dtype.kind == "f":
        assert_allclose(found, expected, rtol=1e-6, atol=1e-12, err_msg=key)
    else:
        assert_array_equal(found, expected, err_msg=key)


def assert_near(found, expected, share, key):
    """The mean absolute difference is at most that share of the mean size."""
    assert_array_equal(np.isnan(found), np.isnan(expected), err_msg=key)
    assert np.nanmean(np.abs(found - expected)) <= share * np.nanmean(np.abs(expected)), key


def assert_same_evidence(found, expected, key):
    """As normal quantiles, the p-values are within 1. All below 1e-6 count as one."""
    found, expected = (norm.isf(np.clip(pvalues, 1e-6, 0.5)) for pvalues in (found, expected))
    assert_allclose(found, expected, atol=1, err_msg=key)


def assert_same_summary(found, expected, is_resumed, key):
    """Errors are within a third, and the ends of an interval move by under half its width.

    The maximiser of a lead-lag estimator has no error any more.
    """
    estimate, error, lower, upper = expected.T
    if len(found) == 1 and np.isnan(found[0, 1]):
        found = np.array([[found[0, 0], error[0], *found[0, 2:]]])
    if is_resumed:
        assert (np.abs(found[:, 0] - estimate) <= np.nan_to_num(error) / 2 + 1e-9).all(), key
    else:
        assert_same(found[:, 0], estimate, key)
    assert_allclose(found[:, 1], error, rtol=1 / 3, atol=1e-12, err_msg=key)
    assert_array_equal(np.isfinite(found), np.isfinite(expected), err_msg=key)
    is_finite = np.isfinite(upper - lower)
    moves = np.abs(found[is_finite, 2:] - expected[is_finite, 2:]).max(axis=1)
    assert_array_less(moves, (upper - lower)[is_finite] / 2 + 1e-9, err_msg=key)


def assert_results(found, expected, lacks_tie_rule, is_network):
    for key, value in expected.items():
        kind, is_resumed = key.removesuffix(RESUMED), key.endswith(RESUMED)
        if kind == "summary" and is_network:
            # The rows were the maximisers, and are now the centres. Their intervals overlap.
            has_interval = ~np.isnan(found[key][:, 2])
            assert has_interval.any()
            lower, upper = np.stack([found[key], value])[:, has_interval, 2:].T
            assert (lower.max(axis=1) <= upper.min(axis=1)).all()
        elif kind == "summary":
            assert_same_summary(found[key], value, is_resumed, key)
        elif kind == "test":
            assert_same_evidence(found[key][1], value[1], key)
        elif kind == "pvalues":
            assert_same_evidence(found[key], value, key)
        elif kind in ("delays", "delays_se"):
            assert_near(found[key], value, 0.02 if kind == "delays" else 1 / 3, key)
        elif kind == "drawn":
            for array in value:
                same_shape = (drawn for drawn in found[key] if drawn.shape == array.shape)
                assert any(np.allclose(drawn, array, equal_nan=True) for drawn in same_shape)
        elif is_resumed and kind not in ("rows", "windows"):
            assert_near(found[key], value, 0.1, key)
        elif lacks_tie_rule and kind in ("predict", "score"):
            assert_near(found[key], value, 0.01 if kind == "score" else 0.1, key)
        else:
            assert_same(found[key], value, key)


def check(case, raw, expected, lacks_tie_rule):
    item, *data = case
    assert_holds(item, raw)
    if isinstance(item, BaseEstimator):
        assert clone(item).get_params().keys() == item.get_params().keys()
    assert_results(
        release.results(item, *data), expected, lacks_tie_rule, isinstance(item, LeadLagNetwork)
    )


@pytest.mark.parametrize("name", RAW_FORMAT_1["cases"])
def test_format_1(name):
    raw, expected = RAW_FORMAT_1["cases"][name][0], RAW_FORMAT_1["expected"][name]
    later = FORMAT_2[f"{name}, from format 1"]["results"]
    expected = expected | {key: later[key] for key in later if key.endswith("without ties")}
    check(format_1()["cases"][name], raw, expected, name in WITHOUT_A_TIE_RULE)


def test_format_1_results_and_displays():
    others = format_1()["others"]
    assert others["test"] == RAW_FORMAT_1["expected"]["kernel"]["test"]
    assert_holds(others["display"], RAW_FORMAT_1["others"]["display"])
    assert "stream 0 leads stream 1 by 0.05" in others["display"].plot().ax_.get_title()


def check_format_2(name, case):
    raw, expected = raw_loads(FORMAT_2[name]["pickles"][0]), FORMAT_2[name]["results"]
    first_name, _, origin = name.partition(", from ")
    check(case, raw, expected, bool(origin) and first_name in WITHOUT_A_TIE_RULE)


@pytest.mark.parametrize("name", FORMAT_2)
def test_format_2(name):
    check_format_2(name, opened(name))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "name"), [(n, name) for n, cases in LATER_FORMATS.items() for name in cases]
)
def test_later_formats(number, name):
    cases = LATER_FORMATS[number]
    stored = cases[name]
    check(opened(name, cases), raw_loads(stored["pickles"][0]), stored["results"], False)
    for service in stored["services"]:
        release.services(*opened(name, cases)[:2])[service]()
        plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMAT_2)
def test_an_old_fit_can_be_stored_again_and_is_served_by_all_methods_and_displays(name):
    stored_again = pickle.dumps(opened(name))
    check_format_2(name, pickle.loads(stored_again))
    case = pickle.loads(stored_again)
    for service in FORMAT_2[name]["services"]:
        release.services(*case[:2])[service]()
        plt.close("all")


@pytest.mark.parametrize("name", release.incremental_estimators())
def test_a_resumed_fit_equals_one_that_was_never_stored(name):
    model, X, later = opened(name)
    grid = {"grid": model.grid_} if isinstance(model, CumulantHawkes) else {}
    fresh = clone(model).set_params(**grid).partial_fit(X[: len(X) - len(later)])
    found, expected = (release.predictions(each.partial_fit(later), X) for each in (model, fresh))
    for key, value in expected.items():
        assert_same(found[key], value, key)


def test_every_public_class_has_a_case():
    """Of those that the last release had. A later one is listed here until the next fixture."""
    added_since = set()
    classes = {item for item in public_objects() if inspect.isclass(item)}
    expected = {kind.__name__ for kind in classes if not issubclass(kind, Warning)} - added_since
    cases = LATER_FORMATS[max(LATER_FORMATS)]
    stored = {name: type(raw_loads(case["pickles"][0])).__name__ for name, case in cases.items()}
    assert expected <= {kind.lstrip("_") for kind in stored.values()}
    incremental = {kind.__name__ for kind in classes if hasattr(kind, "partial_fit")} - added_since
    assert incremental <= {kind for name, kind in stored.items() if name.startswith("partial")}
