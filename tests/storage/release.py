"""Record what a release stores, for the tests that later releases must pass.

Run this file with that release importable, and name its stored format:

    PYTHONPATH=<checkout of the release> python tests/storage/release.py 2

A fixture holds, for each case, the pickles of an object and its data, the object's results, and the
names of the methods and Displays that served it. It also holds the objects of all earlier fixtures,
as that release opened and stored them again. `results` and `services` use public names only, so
that they work in any later release. Format 1 was recorded by this file as of commit e614e8a.
"""

import gzip
import pickle
import sys
import warnings
from contextlib import suppress
from functools import partial
from operator import itemgetter
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpointproc as sp
from skpointproc import metrics, plotting, preprocessing, simulate
from skpointproc.model_selection import EventSplit

FOLDER = Path(__file__).parent
LAGS = np.linspace(-0.4, 0.4, 9)
BRANCHING = [[0.3, 0.1], [0.5, 0.2]]
SQUARE = [(0, 1), (0, 1)]
TRIANGLE = shapely.Polygon([(0, 0), (1, 0), (0.4, 1)])
RESUMED = " after another batch"


def with_copies(rng, times, share, lag, jitter):
    """Delayed copies of a share of the times."""
    chosen = times[rng.random(times.size) < share]
    return chosen + rng.normal(lag, jitter, chosen.size)


def locked_trials(rng):
    """Three cells that answer a stimulus in 30 trials. The first excites the second after 20 ms."""
    frames = []
    for trial in range(30):
        a, b, c = (np.append(rng.uniform(0, 2, 6), rng.normal(0.8, 0.1, 4)) for _ in range(3))
        cells = {"a": a, "b": np.append(b, with_copies(rng, a, 0.5, 0.02, 0.002)), "c": c}
        frames += [pd.DataFrame({"time": t, "stream": k, "trial": trial}) for k, t in cells.items()]
    frame = pd.concat(frames).query("0 < time < 2").round(4)
    windows = dict.fromkeys(range(30), (0, 2))
    return sp.Events.from_frame(frame, realization="trial", window=windows, unit="s")


def on_a_timer(rng):
    """Two feeds that answer a timer of 250 ms, and a copy of the first after 20 ms."""
    first, second = (
        250 * rng.integers(800, size=400) + phase + rng.exponential(6, 400) for phase in (35, 43)
    )
    second = np.append(second, with_copies(rng, first, 0.4, 20, 1))
    return sp.Events.from_streams([first.astype(int), second.astype(int)], unit="ms")


def data_sets():
    lagged = simulate.scenario("ns_gamma_1", 900, shift=0.05, resolution=1e-3, random_state=0)
    excited = simulate.hawkes([0.2, 0.1], BRANCHING, 5, 900, resolution=0.01, random_state=0)
    gaps = simulate.acd(0.1, 0.2, 0.7, 600, shape=0.7, random_state=0)
    returns = simulate.uhf_garch(gaps, 0.1, 0.2, 0.6, 0.1, random_state=1)
    rng = np.random.default_rng(0)
    news, delays = rng.integers(10**6, size=120), {"Q": 0, "Z": 9, "K": 30}
    venues = {k: news + rng.normal(d, 2, 120).astype(int) for k, d in delays.items()}
    stamps = pd.to_datetime(np.sort(rng.integers(3 * 86_400, size=90)) * 10**9 + 17 * 10**17 + 1)
    clusters = {"parent_intensity": 40, "mean_offspring": 8, "scale": 0.02}
    points = simulate.point_pattern("thomas", SQUARE, **clusters, random_state=0)
    dates = pd.Timestamp("2024-03-29", tz="Europe/Paris") + pd.to_timedelta(
        np.round(excited.times * 500), "s"
    )
    return {
        "lagged": lagged,
        "excited": excited,
        "returns": returns,
        "venues": sp.Events.from_streams(venues, unit="ms"),
        "prices": sp.Events(
            stamps.tz_localize("UTC").tz_convert("Asia/Tokyo"),
            rng.choice(["a", "b"], 90),
            np.exp(rng.normal(4, 0.1, 90)),
        ),
        "trials": sp.Events(
            rng.random(60),
            realizations=rng.choice([*"xyz"], 60),
            window=dict.fromkeys("wxyz", (0, 1)),
        ),
        "points": points,
        "sorted points": points[points[:, 0].argsort()],
        "days": [lagged[:300], lagged[300:]],
        "marked": excited.assign(mark=0.5 + rng.exponential(size=len(excited))),
        "windowed": sp.Events(excited.times, excited.streams, window=[(0, 400), (400, 900)]),
        "dated": sp.Events(dates, excited.streams),
        "fields": returns.assign(
            volume=rng.integers(1, 9, len(returns)), side=rng.choice(["buy", "sell"], len(returns))
        ),
        "sampled": sp.Events(
            np.sort(rng.integers(90_000, size=50)), sampling_rate=30_000, max_gap="0.1s"
        ),
        "timedeltas": sp.Events(pd.to_timedelta(np.sort(rng.integers(10**6, size=20)), "us")),
        "no": sp.Events([], window=(0, 1)),
        "locked": locked_trials(rng),
        "timer": on_a_timer(rng),
        "quakes": simulate.etas(0.3, 0.025, 0.01, 1.4, 1.2, 700, max_magnitude=3.5, random_state=0),
        "placed quakes": simulate.space_time_etas(
            1, 0.02, 0.01, 1.2, 1.2, 1, 1, 1.8, 200, [(0, 99), (0, 99)], random_state=0
        ),
        "ticks": simulate.prices(1, 1000, lag=0.5, random_state=0),
        "maxima": simulate.max_stable("logistic", 500, q=2, random_state=0),
        "triangle": points[shapely.contains_xy(TRIANGLE, *points.T)],
        "replicates": [
            points,
            simulate.point_pattern("thomas", SQUARE, **clusters, random_state=1),
        ],
    }


def lead_lag_estimators():
    kernel = partial(sp.KernelLeadLag, max_lag=0.5)
    network = sp.LeadLagNetwork
    return {
        "kernel": (kernel(), "lagged"),
        "uniform": (kernel(kernel="uniform", bandwidth=0.01), "lagged"),
        "subtick": (kernel(max_lag="100ms", subtick=True, streams=["Q", "Z"]), "venues"),
        "min_lag": (kernel(min_lag=0.01), "lagged"),
        "local intensity": (kernel(intensity="local"), "lagged"),
        "intensity over a duration": (kernel(intensity=50, bandwidth=0.01), "lagged"),
        "across trials": (
            kernel(max_lag=0.1, intensity="realizations", streams=["a", "b"]),
            "locked",
        ),
        "timer": (kernel(max_lag="50ms", intensity="timer"), "timer"),
        "default lags": (sp.KernelLeadLag(), "lagged"),
        "lepski": (sp.LepskiCV(max_lag=0.5), "lagged"),
        "cross-validated": (sp.LepskiCV(max_lag=0.5, criterion="nearest"), "lagged"),
        "ds": (sp.DSEstimator(max_lag=0.5, bin_width=0.002), "lagged"),
        "network": (network(kernel(max_lag="100ms")), "venues"),
        "tested network": (network(kernel(max_lag=0.1, bandwidth=0.004)), "venues"),
        "subtick network": (network(kernel(max_lag=0.1, subtick=True)), "venues"),
        "network without tests": (network(kernel(max_lag=0.1), null=None), "venues"),
        "network across trials": (network(kernel(max_lag=0.1), null="realizations"), "locked"),
        "connectivity": (sp.Connectivity(lags=("5ms", "15ms")), "venues"),
        "connectivity in trials": (sp.Connectivity(lags=(0.01, 0.03)), "locked"),
        "connectivity, default lags": (sp.Connectivity(), "locked"),
    }


def cluster_estimators():
    palm = partial(sp.PalmLikelihood, radius=0.1, window=SQUARE)
    centres = np.linspace(0.05, 0.95, 10)
    raster = (np.add.outer(np.sin(3 * centres), centres**2), centres, centres)
    first_coordinate = itemgetter((slice(None), 0))
    return {
        "neyman-scott": (sp.NBNSPGammaQMLE(max_lag=0.5), "lagged"),
        "neyman-scott, fixed": (
            sp.NBNSPGammaQMLE(max_lag=0.5, shapes=(1, 1), shift=0.05),
            "lagged",
        ),
        "palm": (sp.PalmLikelihood(), "points"),
        "palm on sorted rows": (sp.PalmLikelihood(radius=0.1), "sorted points"),
        "palm in time": (sp.PalmLikelihood(model="lgcp", radius=3), "returns"),
        "palm with a raster": (palm(covariates={"height": raster}), "points"),
        "palm with a function": (palm(covariates={"east": first_coordinate}), "points"),
        "palm, trend alone": (palm(model="poisson", covariates={"height": raster}), "points"),
        "palm, trend in time": (
            sp.PalmLikelihood(radius=1, covariates={"time": first_coordinate}),
            "returns",
        ),
        "palm in a polygon": (palm(window=TRIANGLE, model="matern"), "triangle"),
        "palm, anisotropic": (palm(model="anisotropic_thomas"), "points"),
        "palm, replicated": (palm(intensity="joint"), "replicates"),
        "palm, simulated errors": (
            palm(variance="simulation", n_simulations=10, random_state=0),
            "points",
        ),
    }


def hawkes_estimators():
    cumulant = partial(sp.CumulantHawkes, support=1, n_bins=5)
    fixed = partial(sp.ParametricHawkes, decay=5)
    return {
        "cumulant": (cumulant(), "excited"),
        "cumulant, default bins": (sp.CumulantHawkes(), "excited"),
        "cumulant by window": (cumulant(baseline="window"), "windowed"),
        "cumulant with a trend": (cumulant(baseline="trend", n_knots=4), "excited"),
        "cumulant, periodic": (cumulant(baseline="periodic", period=100, n_knots=4), "excited"),
        "exponential": (sp.ParametricHawkes(), "excited"),
        "sum": (fixed(kernel="sum_exponential", decay=[1, 5]), "excited"),
        "laguerre": (fixed(kernel="laguerre", order=2, decay="shared"), "excited"),
        "power law": (fixed(kernel="power_law", history="steady"), "excited"),
        "by window": (fixed(baseline="window"), "windowed"),
        "trend": (fixed(baseline="trend", n_knots=4), "excited"),
        "periodic": (fixed(baseline="periodic", period=100, n_knots=4), "excited"),
        "daily": (fixed(baseline="periodic", n_knots=4, decay=0.01), "dated"),
        "productivity": (fixed(productivity="exponential"), "marked"),
        "power productivity": (fixed(productivity="power", decay="shared"), "marked"),
        "fdr": (fixed(fdr=0.001), "excited"),
        "mask": (fixed(mask=np.tri(2, dtype=bool), start=50, ties="simultaneous"), "excited"),
        "etas": (sp.ETAS(), "quakes"),
        "etas in space": (sp.SpaceTimeETAS(), "placed quakes"),
        "etas from a start": (sp.ETAS(threshold=0.1, reference=1, start=20), "quakes"),
    }


def mark_estimators():
    lags = [-2, -1, 1]
    permuted = {"n_permutations": 19, "random_state": 0}
    return {
        "prices": (sp.PriceLeadLag(), "ticks"),
        "network of prices": (sp.LeadLagNetwork(sp.PriceLeadLag()), "ticks"),
        "tail": (sp.MarkTailIndex(lags=lags, tail="both", quantile=0.8), "returns"),
        "weighted tail": (
            sp.MarkTailIndex(lags=lags, quantile=0.8, event_weight="volume", **permuted),
            "fields",
        ),
        "moments": (sp.MarkMoments(lags=lags, **permuted), "returns"),
        "moments given an event": (
            sp.MarkMoments(lags=lags, given=(-4, -3), null="rotation", **permuted),
            "returns",
        ),
        "acd": (sp.ACD(distribution="weibull"), "returns"),
        "acd of a higher order": (sp.ACD(order=(2, 1)), "returns"),
        "garch": (sp.UHFGARCH(return_exponent=1, variance_exponent=1), "returns"),
        "increments": (sp.ExtremalIncrements(), "maxima"),
        "brown-resnick": (sp.ExtremalIncrements(model="brown_resnick"), "maxima"),
    }


def composed_estimators():
    search = GridSearchCV(
        make_pipeline(preprocessing.MergeTies(), sp.KernelLeadLag(max_lag=0.5)),
        {"kernelleadlag__bandwidth": [0.002, 0.2]},
        scoring={"lag": metrics.lag_scorer(0.5), "pairs": metrics.pair_likelihood_scorer(0.5)},
        refit="lag",
        cv=EventSplit(2),
    )
    reader = partial(sp.read_events, unit="ms")
    hawkes = partial(sp.ParametricHawkes, decay=5)
    return {
        "diurnal": (preprocessing.DiurnalAdjuster(n_bins=4), "prices"),
        "bars": (preprocessing.BarReturns("1h"), "prices"),
        "jitter": (preprocessing.Jitter("1s", random_state=0), "prices"),
        "log returns": (preprocessing.LogReturns(), "prices"),
        "changes": (preprocessing.MarkChanges(marks="change"), "prices"),
        "filter": (preprocessing.MarkFilter(low=55), "prices"),
        "ties": (preprocessing.MergeTies(), "excited"),
        "streams": (preprocessing.SelectStreams({"all": ["a", "b"]}), "prices"),
        "windows": (preprocessing.SplitWindows("12h"), "prices"),
        "hours": (preprocessing.TimeOfDay("09:00", "15:00"), "prices"),
        "counts": (preprocessing.EventCounts(bins=2), "locked"),
        "history": (preprocessing.HistoryFeatures(sums="mark", imbalances=[("a", "b")]), "prices"),
        "intensities": (preprocessing.IntensityFeatures(hawkes(), log=True), "excited"),
        "features": (sp.EventFeatures(sp.KernelLeadLag(max_lag=0.5), reader=reader), "days"),
        "features by trial": (sp.EventFeatures(hawkes(), by="window"), "windowed"),
        "pipeline": (make_pipeline(preprocessing.MergeTies(), hawkes()), "excited"),
        "search": (search, "lagged"),
    }


def estimators():
    """By name, an unfitted estimator or transformer and the name of its data."""
    return (
        lead_lag_estimators()
        | cluster_estimators()
        | hawkes_estimators()
        | mark_estimators()
        | composed_estimators()
    )


def given_models():
    given = sp.ParametricHawkes.from_params
    return {
        "given": (given([0.2, 0.1], BRANCHING, 5), "excited"),
        "given power law": (
            given([0.2, 0.1], BRANCHING, 5, kernel="power_law", exponent=1.5),
            "excited",
        ),
        "given etas": (sp.ETAS.from_params(0.3, 0.025, 0.01, 1.4, 1.2, max_magnitude=4), "quakes"),
    }


def incremental_estimators():
    """Each with its data, and the rows that it has seen when it is stored."""
    hawkes = partial(sp.CumulantHawkes, support=1, n_bins=4)
    return {
        "partial kernel": (sp.KernelLeadLag(max_lag=0.5), "lagged", 450),
        "partial subtick": (
            sp.KernelLeadLag(max_lag=0.5, subtick=True, min_lag=0.01),
            "lagged",
            450,
        ),
        "partial lepski": (sp.LepskiCV(max_lag=0.5), "lagged", 450),
        "partial ds": (sp.DSEstimator(max_lag=0.5, bin_width=0.002), "lagged", 450),
        "partial neyman-scott": (sp.NBNSPGammaQMLE(max_lag=0.5, shift=0.05), "lagged", 450),
        "partial hawkes": (hawkes(), "excited", 350),
        "partial hawkes without ties": (hawkes(), "returns", 350),
        "partial, clock not yet known": (sp.LepskiCV(max_lag=0.5), "lagged", 100),
    }


def displays(cases):
    """Without matplotlib's objects, whose pickles do not outlive its releases."""
    sources = {
        "BaselineDisplay": ["trend", "daily"],
        "ConnectivityDisplay": ["connectivity"],
        "CorrelogramDisplay": ["connectivity in trials"],
        "HillDisplay": ["tail"],
        "KernelMatrixDisplay": ["exponential", "etas"],
        "LeadLagDisplay": ["kernel", "ds", "across trials"],
        "LeadLagNetworkDisplay": ["tested network"],
        "MarkCurveDisplay": ["moments"],
        "NeymanScottDisplay": ["neyman-scott"],
        "PairCorrelationDisplay": ["kernel"],
        "PalmDisplay": ["palm with a raster"],
        "ProductDensityDisplay": ["cumulant"],
        "ResidualDisplay": ["exponential", "acd"],
        "SeismicityDisplay": ["etas in space"],
        "TransformedTimeDisplay": ["etas"],
    }
    made = {
        f"{kind} of {name}": display_of(kind, *cases[name])
        for kind, names in sources.items()
        for name in names
    }
    made["PalmDisplay with an envelope"] = plotting.PalmDisplay.from_estimator(
        cases["palm"][0], n_simulations=39, random_state=0
    )
    made["EstimateDisplay"] = plotting.EstimateDisplay.from_estimator(
        sp.KernelLeadLag(max_lag=0.5), cases["kernel"][1], by=300
    )
    for display in made.values():
        for name in [name for name in vars(display) if name.endswith("_")]:
            delattr(display, name)
    plt.close("all")
    return {name: (display,) for name, display in made.items()}


def display_of(kind, model, X):
    make = getattr(plotting, kind).from_estimator
    if kind == "PalmDisplay":
        return make(model, X=X, n_simulations=0)
    return make(model, X) if kind in ("ResidualDisplay", "TransformedTimeDisplay") else make(model)


def fitted_cases():
    """By name: an object, its data if it takes any, and the next batch if it awaits one."""
    data = data_sets()
    cases = {f"{name} events": (X,) for name, X in data.items() if isinstance(X, sp.Events)}
    cases |= {name: (model.fit(data[X]), data[X]) for name, (model, X) in estimators().items()}
    cases |= {name: (model, data[X]) for name, (model, X) in given_models().items()}
    for name, (model, X, n) in incremental_estimators().items():
        cases[name] = model.partial_fit(data[X][:n]), data[X], data[X][n:]
    cases["tested network"][0].to_frame()
    kernel, lagged = cases["kernel"]
    cases |= {
        "splitter": (EventSplit(3, gap=5, forward=True), lagged),
        "lag scorer": (metrics.lag_scorer(0.5), lagged, kernel),
        "pair scorer": (metrics.pair_likelihood_scorer(0.5), lagged, kernel),
        "test": (kernel.independence_test(),),
        "comparison": (metrics.compare_lags(kernel, cases["uniform"][0]),),
    }
    return cases | displays(cases)


def of_events(events):
    frame = events.to_frame()
    columns = {name: frame[name].astype(str).tolist() for name in frame if name != "mark"}
    can_be_cut = events.realizations is None and len(events) > 0
    return columns | {
        "marks": events.marks,
        "times": events.times,
        "windows": events.windows,
        "resolution": events.resolution,
        "origin": str(events.origin),
        "half": events[: len(events) // 2].windows if can_be_cut else None,
    }


def of_display(display):
    """The curves, without reference lines, and the images."""
    figure = display.plot().figure_
    curves = [line.get_xydata() for ax in figure.axes for line in ax.lines]
    images = [np.ma.filled(image.get_array(), 0) for ax in figure.axes for image in ax.images]
    plt.close(figure)
    return {"drawn": [curve for curve in curves if len(curve) > 2] + images}


def predictions(model, X):
    if not hasattr(model, "transform"):
        return {"score": model.score(X), "predict": model.predict(X)}
    output = model.transform(X)
    return of_events(output) if isinstance(output, sp.Events) else {"features": output}


def last_step(model):
    model = getattr(model, "best_estimator_", model)
    return model[-1] if hasattr(model, "steps") else model


def of_estimator(model, X):
    found = predictions(model, X)
    if hasattr(model, "transform"):
        return found
    model = last_step(model)
    table = model.summary()
    found |= {"rows": table.index.tolist(), "summary": table.to_numpy()}
    if hasattr(model, "pair_correlation") and not hasattr(model, "baseline_"):
        shrinkage = min(1, getattr(model, "max_lag_", 1) / 0.5)
        found["curve"] = model.pair_correlation(np.abs(LAGS) * shrinkage)
    if hasattr(model, "independence_test"):
        found["test"] = tuple(model.independence_test())
    if hasattr(model, "value_at_risk"):
        found["risk"] = model.value_at_risk()
    if hasattr(model, "kernel_values"):
        found["kernels"] = model.kernel_values(LAGS)
        found["baseline"] = model.baseline_values(X.times[::50])
    if isinstance(model, sp.ParametricHawkes | sp.CumulantHawkes) and X.resolution == 0.01:
        offsets = np.random.default_rng(0).uniform(0, 0.01, len(X))
        untied = sp.Events(X.times + offsets, X.streams, X.marks, window=X.windows)
        found |= {f"{key} without ties": value for key, value in predictions(model, untied).items()}
    # Those among the fitted attributes that are properties are not in the pickle.
    for name in ("pvalues", "delays", "delays_se", "significant"):
        if hasattr(model, f"{name}_"):
            found[name] = getattr(model, f"{name}_")
    if isinstance(getattr(model, "covariates", None), dict):
        places = X.times[:9, None] if isinstance(X, sp.Events) else X[:9]
        found |= {"trend": list(model.trend_.values()), "intensity": model.intensity_at(places)}
    return found


def results(item, X=None, other=None):
    """What a user would see of a stored object, as plain values."""
    if isinstance(item, sp.Events):
        return of_events(item)
    if isinstance(item, tuple):
        return item._asdict()
    if isinstance(item, EventSplit):
        return {"folds": np.concatenate([rows for fold in item.split(X) for rows in fold])}
    if hasattr(item, "plot"):
        return of_display(item)
    if callable(item):
        return {"score": item(other, X), "repr": repr(item)}
    found = of_estimator(item, X)
    if other is not None:
        resumed = of_estimator(item.partial_fit(other), X) | {"windows": item.windows_}
        found |= {key + RESUMED: value for key, value in resumed.items()}
    return found


def services(model, X):
    """By name, calls of the other methods and of the Displays. Only some apply to each model."""
    model, seed = last_step(model), {"random_state": 0}
    calls = {
        "to_frame": lambda: model.to_frame(),
        "peaks": lambda: model.peaks(),
        "confidence_band": lambda: model.confidence_band(LAGS / 10),
        "independence_band": lambda: model.independence_band(),
        "lead_lag_test": lambda: model.lead_lag_test(),
        "k_function": lambda: model.k_function([0.05]),
        "risk_summary": lambda: model.risk_summary(),
        "expected_shortfall": lambda: model.expected_shortfall(X=X),
        "goodness_of_fit": lambda: model.goodness_of_fit(X),
        "background_probability": lambda: model.background_probability(X),
        "decluster": lambda: model.decluster(X, **seed),
        "forecast": lambda: model.forecast(X, 2, n_samples=20, **seed),
        "sample": lambda: model.sample(**seed),
        "get_feature_names_out": lambda: model.get_feature_names_out(),
    }
    kinds = [kind for kind in plotting.__all__ if kind != "EstimateDisplay"]
    return calls | {kind: partial(display_of, kind, model, X) for kind in kinds}


def working_services(model, X=None, _=None):
    if not hasattr(model, "fit"):
        return []
    working = []
    for name, call in services(model, X).items():
        with suppress(AttributeError, TypeError, ValueError):
            call()
            working.append(name)
        plt.close("all")
    return working


def load(stored_format, loads=pickle.loads):
    return loads(gzip.decompress((FOLDER / f"format_{stored_format}.pickle.gz").read_bytes()))


def earlier_cases():
    cases = {f"{name}, from format 1": case for name, case in load(1)["cases"].items()}
    for name in ("partial kernel", "partial hawkes"):
        model, X, later = pickle.loads(pickle.dumps(cases[f"{name}, from format 1"]))
        cases[f"continued {name}, from format 1"] = model.partial_fit(later[:99]), X, later[99:]
    return cases


def recorded(cases):
    """Each object is a pickle of its own, so that one that does not open fails alone."""
    distinct, found = {}, {}
    for name, case in cases.items():
        pickles = [pickle.dumps(item, protocol=4) for item in case]
        found[name] = {
            "pickles": [distinct.setdefault(stored, stored) for stored in pickles],
            "results": results(*map(pickle.loads, pickles)),
            "services": working_services(*map(pickle.loads, pickles)),
        }
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("Recording", sp.__file__)
    cases = fitted_cases()
    # A fit whose lags exceed the memory budget stores its streams in their place.
    with mock.patch("skpointproc._core.lags.TABLE_BUDGET", 8):
        lagged = cases["kernel"][1]
        cases["beyond the budget"] = sp.LepskiCV(max_lag=2).fit(lagged), lagged
    stored = pickle.dumps(recorded(cases | earlier_cases()), protocol=4)
    (FOLDER / f"format_{sys.argv[1]}.pickle.gz").write_bytes(gzip.compress(stored, mtime=0))
