import importlib
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from skpointproc._core import lags, runtime

matplotlib.use("Agg")
# Test workers fill the cores, and idle BLAS threads spin.
threadpool_limits(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"shared_data", "cluster"} & set(getattr(item, "fixturenames", ())):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared_data():
    folder = os.environ.get("SKPOINTPROC_TEST_DATA")
    if not folder:
        pytest.skip("SKPOINTPROC_TEST_DATA is unset: this test needs data that cannot be bundled")
    return Path(folder) / "data"


@pytest.fixture
def small_budget(monkeypatch):
    """Hold no more lags than there are events, which forces the search to go range by range."""
    monkeypatch.setattr(lags, "TABLE_BUDGET", 8)


@pytest.fixture
def eager_threads(monkeypatch):
    monkeypatch.setattr(runtime, "MIN_WORK_PER_THREAD", 1)


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(n_workers=2, **options) as local,
        distributed.Client(local) as client,
    ):
        yield client


@pytest.fixture
def study(monkeypatch):
    """Imports a script of examples/papers, for its simulators."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples" / "papers")
    return importlib.import_module
