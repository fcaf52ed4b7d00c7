"""A method that fits and raises, however late, leaves every estimator and transformer as it was."""

import inspect
import pickle
import sys
import warnings
from functools import cache

import numpy as np
import pytest
from sklearn.base import clone

from skpointproc import KernelLeadLag

from .storage import release
from .storage.stored import public_objects

# The samples are small; their warnings have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

KINDS = {kind for kind in public_objects() if inspect.isclass(kind) and hasattr(kind, "fit")}
CASES = release.estimators()
# The first case of each class.
NAMES = {type(model): name for name, (model, _) in reversed(CASES.items())}
CALLS = [
    pytest.param(kind, method, id=f"{kind.__name__}.{method}")
    for kind in sorted(KINDS, key=lambda kind: kind.__name__)
    for method in ("fit", "fit_transform")
    if hasattr(kind, method)
]
data_sets = cache(release.data_sets)


class Interrupt(KeyboardInterrupt):
    """Ctrl-C that does not stop pytest."""


def interrupt_at_the_end(model, method, X):
    """Press Ctrl-C as the method is about to return, when it has done all its work."""
    code = inspect.unwrap(getattr(type(model), method)).__code__

    def profile(frame, event, result):
        is_end = event == "return" and frame.f_code is code and result is not None
        if is_end and frame.f_locals["self"] is model:
            raise Interrupt

    previous = sys.getprofile()
    sys.setprofile(profile)
    try:
        getattr(model, method)(X)
    finally:
        sys.setprofile(previous)


def assert_left_as_it_was(model, error, call, *arguments):
    """The attributes are the same objects, and their pickle shows no change within them."""
    attributes, stored = dict(vars(model)), pickle.dumps(model)
    with pytest.raises(error):
        call(*arguments)
    assert vars(model).keys() == attributes.keys()
    assert [name for name, value in attributes.items() if vars(model)[name] is not value] == []
    assert pickle.dumps(model) == stored


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "method"), CALLS)
def test_a_failed_fit_changes_nothing(kind, method):
    model, name = CASES[NAMES[kind]]
    model, X = clone(model), data_sets()[name]
    assert_left_as_it_was(model, Interrupt, interrupt_at_the_end, model, method, X)
    # Events in trials cannot be cut by row.
    model.fit(X if name == "locked" else X[: 3 * len(X) // 4])
    assert_left_as_it_was(model, Interrupt, interrupt_at_the_end, model, method, X)
    assert_left_as_it_was(model, (TypeError, ValueError), getattr(model, method), 1j)


@pytest.mark.parametrize("name", release.incremental_estimators())
def test_a_failed_partial_fit_changes_nothing(name):
    model, source, n = release.incremental_estimators()[name]
    X = data_sets()[source]
    for batch in (X[:n], X[n:]):
        assert_left_as_it_was(model, Interrupt, interrupt_at_the_end, model, "partial_fit", batch)
        model.partial_fit(batch)


def test_a_warning_that_is_an_error_leaves_the_earlier_fit():
    rng = np.random.default_rng(0)
    first = np.sort(rng.uniform(0, 1e4, 3000))
    model = KernelLeadLag(max_lag=2).fit([first, first + rng.normal(0.5, 0.05, 3000)])
    beyond_max_lag = [first, first + rng.normal(0.25, 0.05, 3000)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_left_as_it_was(model.set_params(max_lag=0.2), Warning, model.fit, beyond_max_lag)
    assert model.lag_ == pytest.approx(0.5, abs=0.03)
