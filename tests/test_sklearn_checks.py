"""Each of scikit-learn's checks runs, has a version on event data, or is listed with its reason."""

import re

import pytest
from sklearn.utils.estimator_checks import estimator_checks_generator

from skpointproc import KernelLeadLag, ParametricHawkes, SpaceTimeETAS, preprocessing

from . import test_contract
from .test_manual import ROOT

PAGE = (ROOT / "doc" / "scikit-learn.md").read_text("utf-8")
ROWS = re.findall(r"^\| (`check_.*?) \| (.+) \|$", PAGE, re.MULTILINE)
REASONS = {name: reason for names, reason in ROWS for name in re.findall(r"check_\w+", names)}
NEEDED = {
    "BarReturns": [1],
    "EventFeatures": [KernelLeadLag()],
    "IntensityFeatures": [ParametricHawkes()],
    "SplitWindows": [1],
}
EVERYTHING = [
    SpaceTimeETAS(),
    *(estimator() for estimator in test_contract.ESTIMATORS),
    *(getattr(preprocessing, name)(*NEEDED.get(name, [])) for name in preprocessing.__all__),
]


@pytest.mark.parametrize("estimator", EVERYTHING, ids=lambda estimator: type(estimator).__name__)
def test_every_check_that_is_not_listed_passes(estimator):
    checks = [c for c in estimator_checks_generator(estimator) if c[1].func.__name__ not in REASONS]
    assert len(checks) >= 10
    for instance, check in checks:
        check(instance)


def test_the_versions_on_event_data_exist():
    named = re.findall(r"`(test_\w+)`", " ".join(REASONS.values()))
    assert named
    assert [name for name in named if not hasattr(test_contract, name)] == []
