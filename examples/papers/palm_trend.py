"""PalmLikelihood on real landscapes: coverage under a trend, false clusters, and model choice."""

import argparse

import numpy as np
from replicates import show

from skpointproc import PalmLikelihood, simulate

THOMAS = {"parent_intensity": 100, "mean_offspring": 10, "scale": 0.02}
SLOPES = np.array([0.5, 0.4])


def slope(points: np.ndarray) -> np.ndarray:
    return points[:, 0]


def hills(points: np.ndarray) -> np.ndarray:
    return np.sin(9 * points[:, 0]) * np.cos(7 * points[:, 1])


COVARIATES = {"slope": slope, "hills": hills}


def with_trend(rng: np.random.Generator, side: float, clustered: bool) -> tuple[np.ndarray, float]:
    """Points thinned by the trend, and the intercept at which their mean intensity is 1000."""
    places = np.reshape(np.meshgrid(*[(np.arange(300) + 0.5) * side / 300] * 2), (2, -1)).T
    mean = np.exp(SLOPES @ [slope(places), hills(places)]).mean()
    top = np.exp(SLOPES @ [side, 1]) / mean
    params = THOMAS | {"mean_offspring": 10 * top} if clustered else {"intensity": 1000 * top}
    model = "thomas" if clustered else "poisson"
    points = simulate.point_pattern(model, [(0, side)] * 2, **params, random_state=rng)
    chances = np.exp(SLOPES @ [slope(points), hills(points)]) / mean / top
    return points[rng.random(len(points)) < chances], np.log(1000 / mean)


def covered(rng: np.random.Generator, side: float, options: dict) -> np.ndarray:
    points, intercept = with_trend(rng, side, options.get("model") != "poisson")
    model = PalmLikelihood(window=[(0, side)] * 2, covariates=COVARIATES, random_state=rng)
    table = model.set_params(**options).fit(points).summary()
    truth = [*([] if len(table) == 4 else THOMAS.values()), 1000, intercept, *SLOPES]
    return ((table["lower"] < truth) & (truth < table["upper"])).to_numpy()


def called_clustered(rng: np.random.Generator, case: str) -> list[bool]:
    side = 1.5
    model = PalmLikelihood(window=[(0, side)] * 2)
    points = rng.uniform(0, side, (2251, 2))
    if case == "a trend":
        points, model.covariates = with_trend(rng, side, False)[0], COVARIATES
    elif case == "a rough raster":
        values, centres = rng.normal(size=(50, 50)), (np.arange(50) + 0.5) * side / 50
        cells = rng.choice(2500, 2251, p=np.exp(values.ravel()) / np.exp(values).sum())
        points = (np.transpose(np.divmod(cells, 50)[::-1]) + rng.random((2251, 2))) * side / 50
        model.covariates = {"soil": (values, centres, centres)}
    elif case == "rounded down to 0.05":
        points = np.floor(points * 20) / 20
    else:
        points = points.round(3 if case == "rounded to 0.001" else 2)
    return [model.fit(points).independence_pvalue_ < 0.01]


def chosen(rng: np.random.Generator, model: str, side: float, parents: float) -> list[bool]:
    window = [(0, side)] * 2
    scale = (0.03 if model == "thomas" else 0.02) * (15 / parents) ** 0.5
    truth = {"parent_intensity": parents, "mean_offspring": 60, "scale": scale}
    points = simulate.point_pattern(model, window, **truth, random_state=rng)
    radius = 0.2 * (15 / parents) ** 0.5
    right, wrong = (
        PalmLikelihood(model=name, window=window, radius=radius).fit(points)
        for name in (model, "cauchy" if model == "thomas" else "thomas")
    )
    lead, margin = (
        wrong.information_criterion_ - right.information_criterion_,
        right.criterion_margin_,
    )
    return [lead > 0, lead > margin, lead < -margin]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--quick", action="store_true", help="one replicate")
    options = parser.parse_args()
    n = 1 if options.quick else options.replicates

    print("Coverage: parents, offspring, scale, intensity, intercept and two slopes")
    show("5,000 points", covered, n, 2.25, {})
    show("1,000 points", covered, n, 1, {})
    show("by simulation", covered, -(-n // 6), 1, {"variance": "simulation", "n_simulations": 30})
    show("Poisson, from the intensity", covered, n, 1, {"model": "poisson"})
    print("\nPoisson patterns called clustered at 1%")
    for case in (
        "a trend",
        "a rough raster",
        "rounded to 0.001",
        "rounded to 0.01",
        "rounded down to 0.05",
    ):
        show(case, called_clustered, n, case)
    print("\nThomas or Cauchy: right, right by the margin, wrong by the margin")
    for model in ("thomas", "cauchy"):
        for parents in (15, 50, 200):
            show(f"{model}, {parents} clusters", chosen, -(-n // 2), model, 1, parents)


if __name__ == "__main__":
    main()
