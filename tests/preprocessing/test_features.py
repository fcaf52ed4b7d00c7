import functools

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skpointproc import CumulantHawkes, EventFeatures, Events, KernelLeadLag, read_events, simulate
from skpointproc.leadlag import _inference
from skpointproc.preprocessing import MergeTies

SHIFTS = np.tile([0.05, -0.05], 4)
DAYS = [simulate.scenario("ns_gamma_1", 600, shift=s, random_state=k) for k, s in enumerate(SHIFTS)]
LAG = KernelLeadLag(bandwidth=0.01, max_lag=1)


def test_rows_are_the_estimates_of_each_sample_alone():
    estimator = CumulantHawkes(support=1, n_bins=4)
    features = EventFeatures(estimator, extra=lambda model: {"rate": model.rates_[0]})
    matrix = features.fit_transform(DAYS[:3])
    last = CumulantHawkes(support=1, n_bins=4).fit(DAYS[2])
    assert features.get_feature_names_out().tolist() == [*last.summary().index, "rate"]
    np.testing.assert_array_equal(matrix[2], [*last.summary()["estimate"], last.rates_[0]])
    np.testing.assert_array_equal(features.transform(DAYS[2:3])[0], matrix[2])
    assert not hasattr(estimator, "rates_")


@pytest.mark.slow
@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_it_precedes_a_classifier_in_a_search(output):
    steps = MergeTies(), EventFeatures(LAG), StandardScaler(), LogisticRegression()
    grid = {"eventfeatures__estimator__bandwidth": [0.01, 0.02]}
    search = GridSearchCV(make_pipeline(*steps).set_output(transform=output), grid, cv=2)
    assert search.fit(DAYS, SHIFTS > 0).best_score_ == 1
    assert search.best_estimator_[-1].feature_names_in_.tolist() == ["lag"]


@pytest.mark.slow
def test_a_column_of_paths_beside_other_features(tmp_path):
    table = pd.DataFrame({"file": [tmp_path / f"{k}.csv" for k in "ab"], "x": [1, 2]}, [7, 9])
    for path, day in zip(table["file"], DAYS, strict=False):
        day.to_frame().to_csv(path, index=False)
    features = EventFeatures(LAG, reader=functools.partial(read_events, window=(0, 600)), n_jobs=2)
    both = ColumnTransformer([("events", features, ["file"])], remainder="passthrough")
    found = both.set_output(transform="pandas").fit_transform(table)
    assert found.index.tolist() == [7, 9]
    np.testing.assert_allclose(found["events__lag"], SHIFTS[:2], atol=0.003)


def test_no_interval_is_paid_for(monkeypatch):
    monkeypatch.setattr(_inference.FittedLag, "interval", None)
    assert np.isfinite(EventFeatures(LAG).fit_transform(DAYS[:1])).all()


def test_a_failed_sample_keeps_its_row():
    with pytest.warns(UserWarning, match=r"1 of 2 samples failed.*only the stream"):
        matrix = EventFeatures(LAG).fit_transform([DAYS[0].select(0), DAYS[1]])
    assert np.isnan(matrix[:, 0]).tolist() == [True, False]


def test_features_that_differ_between_samples():
    features = EventFeatures(CumulantHawkes(support=1, n_bins=2))
    assert np.isnan(features.fit_transform([DAYS[0], DAYS[1].select(0)])).sum(axis=1)[1] == 4
    with pytest.raises(ValueError, match="which fit did not see"):
        features.fit([DAYS[1].select(0)]).transform(DAYS[:1])


@pytest.mark.parametrize(
    ("features", "X", "message"),
    [
        (EventFeatures(LAG, by="window"), DAYS, "Leave by out"),
        (EventFeatures(LAG), [], "an empty list"),
        (EventFeatures(LAG), np.ones((5, 2)), "for each sample"),
        (EventFeatures(KernelLeadLag(kernel="x")), DAYS[:1], "No sample.*kernel must be"),
        (EventFeatures(LAG, extra=lambda m: {"who": "Q"}), DAYS[:1], "single numbers"),
        (EventFeatures(KernelLeadLag), DAYS[:1], "must be an estimator"),
    ],
)
def test_refusals(features, X, message):
    with pytest.raises((ValueError, TypeError), match=message):
        features.fit(X)


def test_lags_keep_the_order_of_streams_and_warn_of_another_unit():
    pipeline = make_pipeline(MergeTies(), EventFeatures(LAG)).fit(DAYS[:1])
    assert pipeline.get_feature_names_out().tolist() == ["lag"]
    swapped = pipeline.transform([DAYS[0].select([1, 0])])
    np.testing.assert_array_equal(swapped, pipeline.transform(DAYS[:1]))
    with pytest.warns(UserWarning, match="State all units"):
        pipeline.transform([Events(DAYS[0].times, DAYS[0].streams, unit="s")])


def test_unfitted():
    with pytest.raises(NotFittedError):
        EventFeatures(LAG).transform(DAYS)
