"""What PalmLikelihood infers by default, and the size and power of the tests in space."""

import argparse
from collections.abc import Callable

import numpy as np
import shapely
from replicates import show

from skpointproc import PalmLikelihood, metrics, simulate

SQUARE = shapely.box(0, 0, 1, 1)
BOX = [(0, 1), (0, 1)]
DISC = shapely.Point(0.5, 0.5).buffer(0.5)
SHAPES = {
    "square": SQUARE,
    "disc": DISC,
    "triangle": shapely.Polygon([(0, 0), (1, 0), (0.4, 1)]),
    "L": SQUARE - shapely.box(0.5, 0.5, 2, 2),
    "ring": DISC - shapely.Point(0.5, 0.5).buffer(0.2),
}
# Each is at most 1.
SURFACES: dict[str, Callable] = {
    "flat": lambda x, y: 1 + 0 * x,
    "gentle slope": lambda x, y: np.exp(-0.4 * x),
    "slope": lambda x, y: np.exp(-x - y),
    "ramp from 0": lambda x, y: x,
    "hill": lambda x, y: np.exp(-((x - 0.4) ** 2 + (y - 0.5) ** 2) / 0.1),
    "hill on a plain": lambda x, y: 0.25 + 0.75 * np.exp(-((x - 0.4) ** 2 + (y - 0.5) ** 2) / 0.05),
}


def poisson(
    rng: np.random.Generator, n: int, shape: str = "square", surface: str = "flat"
) -> np.ndarray:
    points = rng.random((40 * n, 2))
    is_kept = rng.random(len(points)) < SURFACES[surface](*points.T)
    return points[is_kept & shapely.contains_xy(SHAPES[shape], *points.T)][:n]


def thomas(
    rng: np.random.Generator, parents: float, offspring: float, scale: float, shape: str = "square"
) -> np.ndarray:
    truth = {"parent_intensity": parents, "mean_offspring": offspring, "scale": scale}
    return simulate.point_pattern("thomas", SHAPES[shape], **truth, random_state=rng)


def choices(model: PalmLikelihood) -> list[bool]:
    return [len(model.trend_) > 1, isinstance(model.window_, shapely.Geometry)]


def called_clustered(rng: np.random.Generator, n: int, shape: str, surface: str) -> list[bool]:
    model = PalmLikelihood().fit(poisson(rng, n, shape, surface))
    return [model.independence_pvalue_ < 0.01, *choices(model)]


def covered(rng: np.random.Generator, truth: tuple, shape: str, surface: str) -> list[bool]:
    points = thomas(rng, *truth, shape)
    points = points[rng.random(len(points)) < SURFACES[surface](*points.T)]
    model = PalmLikelihood().fit(points)
    paper = PalmLikelihood(covariates=None, window=BOX if shape == "square" else SHAPES[shape])
    holds = []
    for fit in (model, paper.fit(points)):
        table = fit.summary().loc[["parent_intensity", "scale"]]
        holds += list((table["lower"] < [*truth[::2]]) & (table["upper"] > [*truth[::2]]))
    return [*choices(model), *holds]


def two_scales(rng: np.random.Generator) -> np.ndarray:
    centres = thomas(rng, 25, 8, 0.05)
    points = np.repeat(centres, rng.poisson(5, len(centres)), axis=0)
    return (points + rng.normal(0, 0.005, points.shape)) % 1


def lattice(rng: np.random.Generator) -> np.ndarray:
    return (np.indices((12, 12)).reshape(2, -1).T + rng.uniform(0.15, 0.85, (144, 2))) / 12


FITS: dict[str, tuple[Callable, dict]] = {
    "Poisson": (lambda rng: poisson(rng, 200), {"model": "poisson", "window": BOX}),
    "Poisson, no window": (lambda rng: poisson(rng, 200), {"model": "poisson"}),
    "Poisson in a disc, no window": (lambda rng: poisson(rng, 300, "disc"), {"model": "poisson"}),
    "Poisson on a slope": (lambda rng: poisson(rng, 300, surface="slope"), {"model": "poisson"}),
    "Thomas": (lambda rng: thomas(rng, 50, 8, 0.02), {"window": BOX}),
    "wrong: Poisson for a lattice": (lattice, {"model": "poisson"}),
    "wrong: Thomas for two scales": (two_scales, {"window": BOX}),
}


def fit_is_rejected(rng: np.random.Generator, case: str) -> list[bool]:
    draw, options = FITS[case]
    points = draw(rng)
    test = PalmLikelihood(**options).fit(points).goodness_of_fit(points, 99, rng)
    return [test["pvalue"].item() <= 0.05]


def shared(rng: np.random.Generator) -> list[np.ndarray]:
    return np.array_split(thomas(rng, 40, 10, 0.02), 2)


TYPES: dict[str, Callable] = {
    "Poisson": lambda rng: [poisson(rng, n) for n in (100, 300)],
    "Poisson on one slope": lambda rng: [poisson(rng, n, surface="slope") for n in (300, 300)],
    "own parents": lambda rng: [thomas(rng, 40, 5, 0.02) for _ in range(2)],
    "own parents, wide": lambda rng: [thomas(rng, 20, 15, 0.05) for _ in range(2)],
    "own parents, in an L": lambda rng: [thomas(rng, 80, 5, 0.02, "L") for _ in range(2)],
    "shared parents": shared,
}


def types_are_associated(rng: np.random.Generator, case: str) -> list[bool]:
    parts = TYPES[case](rng)
    points, types = np.vstack(parts), np.repeat(["a", "b"], list(map(len, parts)))
    options = {"window": SHAPES["L"] if case.endswith("L") else None, "random_state": rng}
    tests = (
        metrics.association_test(points, types, null, **options) for null in ("labels", "shifts")
    )
    return [test["pvalue"].item() <= 0.05 for test in tests]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--quick", action="store_true", help="one replicate")
    parser.add_argument("--parts", default="1234", help="which tables to print")
    options = parser.parse_args()
    n = 1 if options.quick else options.replicates

    if "1" in options.parts:
        print("Poisson patterns: rejected at 1%, given a trend, given a polygon")
        cases = [("square", surface) for surface in SURFACES]
        for case in [*cases, *((shape, "flat") for shape in [*SHAPES][1:]), ("disc", "slope")]:
            for size in (250, 1500):
                show(f"{size}, {', '.join(case)}", called_clustered, n, size, *case)
    if "2" in options.parts:
        print("Thomas patterns: given a trend, given a polygon; parents and scale covered, by")
        print("default and by the stationary fit in the true window")
        for truth in (
            (100, 10, 0.02),
            (25, 4, 0.04),
            (25, 40, 0.04),
            (10, 50, 0.06),
            (300, 1, 0.01),
        ):
            show(str(truth), covered, n, truth, "square", "flat")
        for case in (("disc", "flat"), ("L", "flat"), ("square", "slope"), ("square", "hill")):
            show(", ".join(case), covered, n, (300, 15, 0.01), *case)
    if "3" in options.parts:
        print("Fits rejected at 5%")
        for name in FITS:
            show(name, fit_is_rejected, n, name)
    if "4" in options.parts:
        print("Types associated at 5%: by labels, by shifts")
        for name in TYPES:
            show(name, types_are_associated, n, name)


if __name__ == "__main__":
    main()
