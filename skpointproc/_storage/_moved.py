"""The import paths by which pickles name classes and functions.

A pickle names each by its ``__module__``. `publish` sets that to the public module, as NumPy and
pandas do, so that moving the code changes no pickle. Formats 1 and 2 named private modules, and
`publish` restores those paths too. Unpickling imports the package before it looks any name up.
"""

import sys
from importlib import import_module
from inspect import ismodule
from types import ModuleType, SimpleNamespace
from typing import Any, Self

# Where formats 1 and 2 look for each public name.
_FORMER_MODULES = {
    "_base": ["LeadLagTestResult"],
    "_stats.results": ["LeadLagTestResult"],
    "cluster._nbnsp": ["NBNSPGammaQMLE"],
    "cluster._palm": ["PalmLikelihood"],
    "connectivity._connectivity": ["Connectivity"],
    "datasets._load": ["load_grasshopper", "load_ridgecrest"],
    "events._events": ["Events"],
    "events._read": ["read_events"],
    "hawkes._cumulant": ["CumulantHawkes"],
    "hawkes._etas": ["ETAS"],
    "hawkes._parametric": ["ParametricHawkes"],
    "io._read_events": ["read_events"],
    "leadlag._ds": ["DSEstimator"],
    "leadlag._kernel": ["KernelLeadLag"],
    "leadlag._lepski": ["LepskiCV"],
    "leadlag._network": ["LeadLagNetwork"],
    "marks._acd": ["ACD"],
    "marks._garch": ["UHFGARCH"],
    "marks._increments": ["ExtremalIncrements"],
    "marks._moments": ["MarkMoments"],
    "marks._tail": ["MarkTailIndex"],
    "metrics._compare_lags": ["LagComparison", "compare_lags"],
    "metrics._correlogram": ["correlograms", "cross_correlogram", "cross_k_function"],
    "metrics._distances": ["k_function", "mark_function", "pair_correlation"],
    "metrics._scorers": ["lag_scorer", "pair_likelihood_scorer"],
    "model_selection._fit_by": ["fit_by"],
    "model_selection._split": ["EventSplit"],
    "plotting._baseline": ["BaselineDisplay"],
    "plotting._connectivity": ["ConnectivityDisplay", "CorrelogramDisplay"],
    "plotting._estimates": ["EstimateDisplay"],
    "plotting._hawkes": ["KernelMatrixDisplay", "ProductDensityDisplay"],
    "plotting._leadlag": ["LeadLagDisplay"],
    "plotting._marks": ["HillDisplay", "MarkCurveDisplay"],
    "plotting._network": ["LeadLagNetworkDisplay"],
    "plotting._neyman_scott": ["NeymanScottDisplay"],
    "plotting._pair_correlation": ["PairCorrelationDisplay"],
    "plotting._palm": ["PalmDisplay"],
    "plotting._residuals": ["ResidualDisplay", "TransformedTimeDisplay"],
    "preprocessing._counts": ["EventCounts"],
    "preprocessing._diurnal": ["DiurnalAdjuster"],
    "preprocessing._features": ["EventFeatures"],
    "preprocessing._history": ["HistoryFeatures"],
    "preprocessing._hours": ["TimeOfDay"],
    "preprocessing._intensity": ["IntensityFeatures"],
    "preprocessing._jitter": ["Jitter"],
    "preprocessing._marks": ["MarkChanges", "MarkFilter"],
    "preprocessing._returns": ["LogReturns"],
    "preprocessing._streams": ["SelectStreams"],
    "preprocessing._ties": ["MergeTies"],
    "preprocessing._windows": ["SplitWindows"],
    "simulate._durations": ["acd", "uhf_garch"],
    "simulate._etas": ["etas"],
    "simulate._hawkes": ["hawkes", "hawkes_power_law"],
    "simulate._marked_cox": ["frechet_cox", "shot_noise"],
    "simulate._max_stable": ["max_stable"],
    "simulate._neyman_scott": ["neyman_scott"],
    "simulate._patterns": ["point_pattern"],
    "simulate._poisson": ["poisson"],
    "simulate._scenarios": ["scenario"],
    "simulate._signed": ["hawkes_laguerre", "hawkes_tabulated"],
}


class _Fields(tuple):
    """Unpickles any named tuple as a plain one."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls, fields)


# The private classes in an `Events` of format 1. The migration only reads their values.
_STAND_INS: dict[str, dict[str, type]] = {
    "events._clock": {"Clock": SimpleNamespace, "Ruler": SimpleNamespace},
    "events._columns": {"Labels": _Fields},
    "events._stamps": {"Notation": SimpleNamespace},
    "events._windows": {"Windows": _Fields},
}


def publish(module_name: str) -> None:
    """Name the objects of a public module's ``__all__`` by that module, then its submodules'."""
    namespace = vars(sys.modules[module_name])
    items = {name: namespace[name] for name in namespace["__all__"] if name in namespace}
    for name, item in items.items():
        if callable(item) and "._" in item.__module__:
            # doctest takes from a module only what bears its name, and what __test__ lists.
            vars(sys.modules[item.__module__]).setdefault("__test__", {})[name] = item
            item.__module__ = module_name
    for former, names in _FORMER_MODULES.items():
        for name in filter(lambda name: callable(items.get(name)), names):
            _restore(former, name, items[name])
    for submodule in filter(ismodule, items.values()):
        publish(submodule.__name__)


def restore_private_classes() -> None:
    """Put a stand-in wherever format 1 names a private class that is gone."""
    for former, stand_ins in _STAND_INS.items():
        for name, stand_in in stand_ins.items():
            _restore(former, name, stand_in)


def _restore(former: str, name: str, item: Any) -> None:
    path = f"skpointproc.{former}"
    try:
        module = import_module(path)
    except ModuleNotFoundError:
        module = sys.modules[path] = ModuleType(path)
    vars(module).setdefault(name, item)
