"""Time PalmLikelihood with covariates beside spatstat at 512 pixels, and on a million points.

The peer needs Rscript with the package spatstat, which also supplies the bei trees and the
gorillas' nests. Our times include standard errors, which spatstat's do not.
"""

import argparse
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from palm import draw, has_peer
from race import best_times, resident_megabytes
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from skpointproc import PalmLikelihood

PEER = """
suppressMessages(library(spatstat))
arguments <- commandArgs(trailingOnly = TRUE)
save <- function(x, name) write.table(x, name, row.names = FALSE, col.names = FALSE, na = "nan")
is_bei <- arguments[1] == "bei"
X <- unmark(if (is_bei) bei else gorillas)
Z <- setNames(if (is_bei) bei.extra else gorillas.extra[c("elevation", "waterdist")], c("a", "b"))
save(coords(X), "points")
save(as.data.frame(vertices(Window(X))), "window")
for (name in names(Z)) {
    for (part in c("v", "xcol", "yrow")) save(Z[[name]][[part]], paste0(name, part))
}
spatstat.options(npixel = 512)
seconds <- replicate(3, system.time(fit <<- suppressWarnings(kppm(
    X, ~a + b, "Thomas", covariates = Z, method = "palm", rmax = as.numeric(arguments[2]),
    weightfun = function(d) rep(1, length(d)), nd = 512
)))[["elapsed"]])
cat(min(seconds), fit$clustpar)
"""


def race(name: str, radius: float) -> None:
    with tempfile.TemporaryDirectory() as path:
        folder = Path(path)
        (folder / "fit.R").write_text(PEER)
        output = subprocess.check_output(["Rscript", "fit.R", name, str(radius)], cwd=folder)
        points, corners = np.loadtxt(folder / "points"), np.loadtxt(folder / "window")
        rasters = {
            key: tuple(np.loadtxt(folder / f"{key}{part}") for part in ("v", "xcol", "yrow"))
            for key in "ab"
        }
    theirs, parents, scale = map(float, output.split())
    window = np.c_[corners.min(0), corners.max(0)] if name == "bei" else shapely.Polygon(corners)
    model = PalmLikelihood(window=window, radius=radius, covariates=rasters)
    (ours,) = best_times({"": partial(model.fit, points)}, 10).values()
    print(
        f"{name}, radius {radius}: spatstat {theirs:.2f} s, ours {ours:.3f} s, {theirs / ours:.0f} "
        f"times as fast; parents {model.params_['parent_intensity'] / parents - 1:+.1%}, scale "
        f"{model.params_['scale'] / scale - 1:+.1%}"
    )


ENVELOPE = """
suppressMessages(library(spatstat))
arguments <- as.numeric(commandArgs(trailingOnly = TRUE))
write.table(coords(bei), "points", row.names = FALSE, col.names = FALSE)
trend <- if (arguments[1]) eval(bquote(~polynom(x / 500 - 1, y / 250 - 1, .(arguments[1])))) else ~1
fit <- suppressWarnings(kppm(bei, trend, "Thomas", method = "palm", rmax = arguments[2]))
summary <- if (arguments[1]) Kinhom else Kest
cat(system.time(envelope(fit, summary, nsim = 199, verbose = FALSE))[["elapsed"]])
"""


def race_envelopes(degree: int, radius: float) -> None:
    """Of a Thomas fit to bei. spatstat's curves reach its default of 125 m."""
    with tempfile.TemporaryDirectory() as path:
        (Path(path) / "test.R").write_text(ENVELOPE)
        output = subprocess.check_output(["Rscript", "test.R", str(degree), str(radius)], cwd=path)
        points = np.loadtxt(Path(path) / "points")
    model = PalmLikelihood(window=[(0, 1000), (0, 500)], radius=radius, covariates=degree)
    (ours,) = best_times({"": partial(model.fit(points).goodness_of_fit, points)}, 2).values()
    theirs = float(output.split()[-1])
    print(
        f"Test of fit, degree {degree}, radius {radius}: spatstat {theirs:.1f} s, ours {ours:.2f} "
        f"s, {theirs / ours:.0f} times as fast"
    )


def races(quick: bool) -> None:
    if quick or not has_peer():
        print("The fits with a trend are not raced: that needs a full run, and spatstat.")
        return
    with threadpool_limits(1):
        for case in (("bei", 50), ("bei", 100), ("gorillas", 1000)):
            race(*case)
        for degree, radius in ((0, 50), (0, 125), (4, 74)):
            race_envelopes(degree, radius)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few points, and no peer")
    is_quick = parser.parse_args().quick
    points, steady = draw(1e4 if is_quick else 1e6)
    centres = np.linspace(*steady.window[0], 500)
    soil = np.random.default_rng(0).normal(size=(500, 500)), centres, centres
    model = clone(steady).set_params(covariates={"x": lambda p: p[:, 0], "soil": soil})
    with threadpool_limits(1):
        jobs = {"steady": partial(steady.fit, points), "trend": partial(model.fit, points)}
        without, with_two = best_times(jobs, 2).values()
        print(
            f"{len(points):,} points: {without:.2f} s, and {with_two:.2f} s with two covariates, "
            f"in a process of {resident_megabytes():.0f} MB"
        )
    races(is_quick)


if __name__ == "__main__":
    main()
