import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from skpointproc import CumulantHawkes, Events, KernelLeadLag, datasets
from skpointproc.model_selection import fit_by
from skpointproc.plotting import EstimateDisplay

EVENTS = datasets.load_grasshopper()
LAG = KernelLeadLag(bandwidth="1ms", max_lag="20ms")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_spans_are_drawn_at_their_middles_in_a_readable_unit():
    table = fit_by(LAG, EVENTS, by="5s", step="2.5s")
    display = EstimateDisplay.from_table(table, color="red")
    np.testing.assert_allclose(display.line_.get_xdata(), [2.5, 5, 7.5])
    np.testing.assert_allclose(display.line_.get_ydata(), table["lag"] * 1e3)
    ends = np.array(display.interval_.get_segments())[:, :, 1]
    np.testing.assert_allclose(ends, table[["lag_lower", "lag_upper"]] * 1e3)
    assert display.ax_.get_xlabel() == "Time (s)"
    assert display.ax_.get_ylabel() == "lag (ms), with 95% interval"
    assert display.failed_ is None


def test_labelled_rows_a_failure_and_a_second_line():
    with pytest.warns(UserWarning, match="1 of 3 groups failed"):
        table = fit_by(LAG, {"mon": EVENTS, "tue": EVENTS.select("sound"), "wed": EVENTS})
    first = EstimateDisplay.from_table(table, label="one")
    EstimateDisplay.from_table(table.drop(columns="lag_lower"), ax=first.ax_, label="two")
    assert [label.get_text() for label in first.ax_.get_xticklabels()] == ["mon", "tue", "wed"]
    assert list(first.failed_.get_xdata()) == ["tue"]
    assert len(first.ax_.get_legend().texts) == 2


@pytest.mark.filterwarnings("ignore:.*spectral radius")
@pytest.mark.parametrize("origin", [pd.Timestamp("2024-01-02", tz="UTC"), pd.Timedelta("9h")])
def test_other_stamps_and_estimates(origin):
    events = Events(origin + pd.to_timedelta(EVENTS.times, "s"), EVENTS.streams)
    model = CumulantHawkes(support="10ms", n_bins=1)
    display = EstimateDisplay.from_estimator(model, events, "5s", "branching[spikes, sound]")
    display.figure_.canvas.draw()
    assert display.ax_.get_ylabel().startswith("branching[spikes, sound], with")
    assert (display.estimates > 0).all()


def test_an_unknown_column_is_refused():
    with pytest.raises(ValueError, match="parameter must be one of 'lag'"):
        EstimateDisplay.from_estimator(LAG, EVENTS, parameter="delay")
