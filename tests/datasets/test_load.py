import numpy as np
import pytest

from skpointproc.datasets import load_grasshopper, load_ridgecrest


@pytest.mark.parametrize(("recording", "counts"), [(1, [524, 929]), (2, [2102, 868])])
def test_grasshopper(recording, counts):
    events = load_grasshopper(recording)
    assert [len(events.select(name)) for name in ("sound", "spikes")] == counts
    assert (events.windows.tolist(), events.resolution) == ([[0, 10]], 50e-6)
    assert (np.diff(events.times) >= 0).all()


def test_there_are_two_recordings():
    with pytest.raises(ValueError, match="1 or 2"):
        load_grasshopper(3)


def test_ridgecrest():
    events, frame = load_ridgecrest(), load_ridgecrest(as_frame=True)
    assert (len(events), len(events.windows), str(events.origin.date())) == (829, 1, "2019-07-06")
    np.testing.assert_array_equal(events.marks, frame["magnitude"])
    np.testing.assert_allclose(frame[["longitude", "latitude"]].median(), [-117.6, 35.8], atol=0.2)
