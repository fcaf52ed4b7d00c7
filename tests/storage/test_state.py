"""What a pickle of today names and holds, and that no default reaches into an older one."""

import copy
import dataclasses
import doctest
import importlib
import inspect
import pickle
import subprocess
import sys

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from skpointproc import Events, KernelLeadLag, PalmLikelihood
from skpointproc._storage import Versioned
from skpointproc._storage._moved import _FORMER_MODULES
from skpointproc._storage._state import FORMAT, FORMAT_KEY
from skpointproc.model_selection import EventSplit
from skpointproc.plotting import LeadLagDisplay
from skpointproc.preprocessing import EventFeatures, MergeTies

from ..samples import poisson_ticks
from . import release
from .stored import FORMAT_2, format_1, loads, opened, private_paths, public_objects

TICKS = poisson_ticks(0)
ITEMS = [
    Events([1, 2]),
    KernelLeadLag(),
    PalmLikelihood(),
    MergeTies(),
    EventFeatures(KernelLeadLag()),
    EventSplit(),
    LeadLagDisplay(np.arange(2), np.ones(2), lag=0),
]


class Subclass(KernelLeadLag):
    def __init__(self, reach=50):
        super().__init__(max_lag=reach)
        self.reach = reach


def restored(kind, state):
    item = kind.__new__(kind)
    item.__setstate__(state)
    return item


@pytest.mark.parametrize("item", ITEMS, ids=lambda item: type(item).__name__)
def test_a_later_format_is_refused(item):
    state = item.__getstate__()
    assert state[FORMAT_KEY] == FORMAT
    assert FORMAT_KEY not in vars(item).keys() | vars(restored(type(item), state)).keys()
    with pytest.raises(ValueError, match=f"format {FORMAT + 1}.*Upgrade skpointproc"):
        restored(type(item), state | {FORMAT_KEY: FORMAT + 1})


def test_copies_joblib_and_subclasses(tmp_path):
    events = Events.from_streams([TICKS, TICKS + 3], unit="ms")
    model = Subclass(0.05).fit(events)
    joblib.dump((model, events), tmp_path / "stored")
    for other, X in (joblib.load(tmp_path / "stored"), copy.deepcopy((model, events))):
        assert other.reach == 0.05
        assert other.score(X) == model.score(events)
        assert other.confidence_interval() == model.confidence_interval()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_changing_every_default_changes_no_stored_object(monkeypatch):
    def reopened():
        cases = [*release.load(1, loads)["cases"].values(), *map(opened, FORMAT_2)]
        items = [case[0] for case in cases]
        return [item for item in items if isinstance(item, Versioned) and type(item) is not Events]

    def settings(items):
        return [{k: v for k, v in vars(item).items() if isinstance(v, str)} for item in items]

    before = reopened()
    for kind in set(map(type, before)):
        for name, changed in (
            ("__defaults__", ("changed",) * len(kind.__init__.__defaults__ or ())),
            ("__kwdefaults__", dict.fromkeys(kind.__init__.__kwdefaults__ or (), "changed")),
        ):
            monkeypatch.setattr(kind.__init__, name, changed)
    assert KernelLeadLag().intensity == "changed"
    after = reopened()
    assert settings(after) == settings(before)
    for item in after:
        assert inspect.signature(type(item)).parameters.keys() <= vars(item).keys()
    for name in ("partial kernel", "partial hawkes without ties"):
        for source in (name, f"{name}, from format 1"):
            model, X, later = opened(source)
            expected = FORMAT_2[source]["results"][f"score{release.RESUMED}"]
            assert model.partial_fit(later).score(X) == pytest.approx(expected, rel=1e-6)


def test_every_public_class_and_function_is_named_by_a_public_path():
    assert private_paths(list(public_objects())) == set()
    assert b"cskpointproc\nKernelLeadLag\n" in pickle.dumps(KernelLeadLag, protocol=2)


def class_level_defaults(item):
    """The attributes of the object that one of its classes would supply if they were missing."""
    classes = [kind for kind in type(item).__mro__ if kind.__module__.startswith("skpointproc")]
    return {
        f"{kind.__name__}.{name}"
        for kind in classes
        for name in vars(kind).keys() & getattr(item, "__dict__", {}).keys()
        # The default of a dataclass's field is one of its constructor.
        if not hasattr(vars(kind)[name], "__get__")
        and name not in getattr(kind, "__dataclass_fields__", ())
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:More than 20 figures")
def test_a_new_pickle_names_only_public_classes_and_relies_on_no_class_attribute():
    items = {name: case[0] for name, case in release.fitted_cases().items()}
    classes = {kind for kind in public_objects() if inspect.isclass(kind)}
    assert all(issubclass(kind, Warning) for kind in classes - set(map(type, items.values())))
    named = {}
    for name, item in items.items():
        named[name] = private_paths(item.plot() if hasattr(item, "plot") else item)
        plt.close("all")
    assert {name: paths for name, paths in named.items() if paths} == {}
    assert set().union(*map(class_level_defaults, items.values())) == set()


def test_an_old_pickle_is_stored_again_without_private_classes():
    cases = [format_1()["cases"].values(), map(opened, FORMAT_2)]
    assert private_paths([*map(list, cases)]) == set()


def test_an_old_display_holds_every_field():
    items = [format_1()["others"]["display"], *(opened(name)[0] for name in FORMAT_2)]
    displays = [item for item in items if dataclasses.is_dataclass(item)]
    assert len(displays) >= 15
    for display in displays:
        assert {f.name for f in dataclasses.fields(display) if f.init} <= vars(display).keys()


def test_a_private_path_is_noticed():
    assert private_paths({"deep": [(Versioned,)]}) == {"skpointproc._storage._state.Versioned"}


def test_the_paths_of_formats_1_and_2_lead_to_the_public_objects():
    importlib.import_module("skpointproc.model_selection")
    for former, names in _FORMER_MODULES.items():
        for name in names:
            item = pickle.loads(f"cskpointproc.{former}\n{name}\n.".encode())
            assert item in public_objects()
            assert item.__name__ == name


@pytest.mark.slow
def test_an_old_pickle_opens_before_anything_is_imported():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).n_splits)"
    stored = FORMAT_2["splitter"]["pickles"][0]
    assert int(subprocess.check_output([sys.executable, "-c", script], input=stored)) == 3


def test_doctest_still_finds_the_examples_of_a_public_class():
    home = sys.modules[EventSplit.split.__module__]
    found = {test.docstring for test in doctest.DocTestFinder().find(home)}
    assert {EventSplit.__doc__, EventSplit.split.__doc__} <= found
