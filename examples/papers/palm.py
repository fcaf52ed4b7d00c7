"""What Prokešová and Jensen (2013), "Asymptotic Palm likelihood theory for stationary point
processes", prove in the limit, measured on patterns of about 5,000 points: bias, coverage by both
of their routes to the variance, the choice of a model, and false alarms on Poisson patterns.
"""

import argparse

import numpy as np
import pandas as pd
from replicates import replicate

from skpointproc import PalmLikelihood, simulate

CLUSTERS = {"parent_intensity": 100, "mean_offspring": 10}
# By dimension, so that clusters overlap about equally.
SCALES = {1: 0.001, 2: 0.02, 3: 0.05}
FIELD = {"mean": np.log(1000) - 0.5, "variance": 1}
MODELS = [
    *[({"model": model}, d) for model in ("thomas", "matern") for d in SCALES],
    *[
        ({"model": "lgcp", "field_covariance": covariance}, d)
        for covariance in ("exponential", "gaussian", "matern")
        for d in SCALES
    ],
    *[({"model": model}, 2) for model in ("cauchy", "vargamma", "anisotropic_thomas")],
]
JOINT = {"intensity": "joint"}
ROUTES = {
    "defaults": {},
    "radius=0.1": {"radius": 0.1},
    "and simulation": {"radius": 0.1, "variance": "simulation", "n_simulations": 100},
    "and inner, joint": {"radius": 0.1, "edge_correction": "inner", **JOINT},
    "and periodic, joint": {"radius": 0.1, "edge_correction": "periodic", **JOINT},
    "and none, joint": {"radius": 0.1, "edge_correction": "none", **JOINT},
}


def truth_of(model: str, d: int) -> dict[str, float]:
    if model == "anisotropic_thomas":
        return CLUSTERS | {"scale": 0.03, "minor_scale": 0.012, "angle": 0.6}
    wider = 2 if model in ("matern", "lgcp") else 1
    return (FIELD if model == "lgcp" else CLUSTERS) | {"scale": wider * SCALES[d]}


def window_of(n_points: float, d: int) -> list[tuple[float, float]]:
    return [(0, (n_points / 1000) ** (1 / d))] * d


def errors(rng: np.random.Generator, model: dict, d: int, n_points: float, options: dict) -> list:
    """Relative errors, and whether the intervals cover."""
    truth, window = truth_of(model["model"], d), window_of(n_points, d)
    points = simulate.point_pattern(**model, window=window, **truth, random_state=rng)
    fit = PalmLikelihood(**model, window=window, **options, random_state=rng).fit(points)
    table, values = fit.summary()[:-1], np.array(list(truth.values()))
    return [table["estimate"] / values - 1, (table["lower"] <= values) & (values <= table["upper"])]


def picks_the_truth(rng: np.random.Generator, model: str, n_points: float) -> bool:
    window = window_of(n_points, 2)
    points = simulate.point_pattern(model, window, **truth_of(model, 2), random_state=rng)
    fits = [PalmLikelihood(model=name, window=window).fit(points) for name in ("thomas", "cauchy")]
    return min(fits, key=lambda fit: fit.information_criterion_).model == model


def false_alarm(rng: np.random.Generator, d: int, n_points: float) -> bool:
    window = window_of(n_points, d)
    points = simulate.point_pattern("poisson", window, intensity=1000, random_state=rng)
    return PalmLikelihood(window=window).fit(points).params_["mean_offspring"] > 0


def report(title: str, studies: dict[str, np.ndarray]) -> None:
    rows = {}
    for name, study in studies.items():
        medians, covered = np.nanmedian(study[:, 0], axis=0), study[:, 1].mean(axis=0)
        rows[name] = [medians[np.abs(medians).argmax()], covered.mean(), *covered]
    columns = ["largest median error", "coverage", "of each", "", "", "", ""]
    table = pd.DataFrame({name: pd.Series(row) for name, row in rows.items()}).T
    table.columns = columns[: table.shape[1]]
    print(f"\n{title}\n{table.round(3).to_string(na_rep='')}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one replicate of small patterns")
    quick = parser.parse_args().quick
    many, some, size = (1, 1, 1000) if quick else (500, 200, 5000)
    thomas = {"model": "thomas"}
    studies = {name: replicate(errors, many, thomas, 2, size, ROUTES[name]) for name in ROUTES}
    report(f"Thomas in the plane, {size:,} points", studies)
    studies = {
        f"{n_points} points, {route}": replicate(errors, some, thomas, 2, n_points, ROUTES[name])
        for n_points in (100, 500)
        for route, name in (("subsampling", "radius=0.1"), ("simulation", "and simulation"))
    }
    report("Small Thomas patterns", studies)
    studies = {
        f"{' '.join(model.values())}, d={d}": replicate(errors, some, model, d, size, {})
        for model, d in MODELS[:: 4 if quick else 1]
    }
    report("Every family, with defaults", studies)
    print("\nShare in which the criterion picks the true one of Thomas and Cauchy")
    for model in ("thomas", "cauchy"):
        print(f"{model:8}{replicate(picks_the_truth, some, model, size).mean():.3f}")
    print("\nShare of Poisson patterns in which clusters are fitted")
    for n_points in (size // 50, size):
        shares = [f"d={d}: {replicate(false_alarm, many, d, n_points).mean():.3f}" for d in SCALES]
        print(f"{n_points:6,} points ", *shares, sep="  ")


if __name__ == "__main__":
    main()
