"""Tables 1 to 4 of Shiotani and Yoshida (2024), "Statistical inference for highly correlated
stationary point processes and noisy bivariate Neyman-Scott processes", and what the paper leaves
open: coverage, the size of the lead-lag tests, a rounded clock and an estimated shift.

Triggers come at the rate 0.1 and set off 2 and 4 events on average. Noise is a multiple of that.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skpointproc import Events, NBNSPGammaQMLE, simulate

NAMES = ["amplitude", "shape 1", "shape 2", "rate 1", "rate 2"]


class Setting(NamedTuple):
    duration: float = 5000
    noise: float = 0
    max_lag: float = 1
    shapes: tuple = (0.3, 0.4)
    clustered: bool = False
    resolution: float | None = None
    shift: float = 0


# The paper's means and standard deviations.
PLAIN = ([10.2, 0.301, 0.402, 1.01, 1.02], [0.852, 0.0219, 0.0227, 0.267, 0.211])
NOISY = ([2.54, 0.301, 0.402, 1.01, 1.03], [0.227, 0.023, 0.0244, 0.308, 0.249])
TABLES = {
    ("Table 1", "duration"): {
        Setting(2500): ([10.3, 0.305, 0.402, 1.06, 1.03], [1.28, 0.0329, 0.0326, 0.389, 0.297]),
        Setting(): PLAIN,
        Setting(10_000): ([10.1, 0.301, 0.4, 1.01, 1.01], [0.564, 0.0169, 0.0164, 0.191, 0.15]),
    },
    ("Table 2", "duration"): {
        Setting(2500, 1): ([2.58, 0.305, 0.403, 1.07, 1.03], [0.439, 0.035, 0.0357, 0.462, 0.369]),
        Setting(noise=1): NOISY,
        Setting(10_000, 1): (
            [2.51, 0.301, 0.401, 1.01, 1.02],
            [0.158, 0.0179, 0.018, 0.226, 0.177],
        ),
    },
    ("Table 3", "noise"): {
        Setting(): PLAIN,
        Setting(noise=5): (
            [0.295, 0.304, 0.402, 1.08, 1.03],
            [0.0599, 0.0325, 0.035, 0.541, 0.407],
        ),
        Setting(noise=10): (
            [0.109, 0.305, 0.407, 1.15, 1.12],
            [0.0721, 0.0455, 0.0482, 0.932, 0.654],
        ),
    },
    ("Table 4", "max_lag"): {
        Setting(noise=1, max_lag=0.5): (
            [2.69, 0.301, 0.401, 1.02, 1.02],
            [0.6, 0.027, 0.0269, 0.464, 0.383],
        ),
        Setting(noise=1): NOISY,
        Setting(noise=1, max_lag=2): (
            [2.52, 0.303, 0.402, 1.03, 1.03],
            [0.207, 0.0227, 0.0232, 0.272, 0.212],
        ),
    },
}
NOISES = {
    "none": Setting(),
    "Poisson": Setting(noise=1),
    "clustered": Setting(noise=1, clustered=True),
}


def draw(setting: Setting, seed: int) -> Events:
    """Settings that differ only in their clock round the same sample."""
    rng = np.random.default_rng([seed, *(round(10 * x) for x in (*setting[:3], *setting.shapes))])
    noise = setting.noise * np.array([0.2, 0.4])
    if setting.clustered:
        noise = simulate.hawkes(noise / 2, np.eye(2) / 2, 5, setting.duration, random_state=rng)
    options = {"shapes": setting.shapes, "shift": setting.shift, "resolution": setting.resolution}
    return simulate.neyman_scott(
        0.1, (2, 4), 1, setting.duration, noise=noise, random_state=rng, **options
    )


def fit(setting: Setting, seed: int) -> np.ndarray:
    """Rows of estimates, of whether their intervals cover, and of the tests' rejections."""
    # In heavy noise some fits reach a bound, and they say so.
    warnings.simplefilter("ignore", UserWarning)
    model = NBNSPGammaQMLE(max_lag=setting.max_lag, shift="estimate" if setting.shift else 0)
    table = model.fit(draw(setting, seed)).summary()[:6]
    truth = [10 / (1 + setting.noise) ** 2, *setting.shapes, 1, 1, setting.shift]
    rejected = [model.lead_lag_test(name).pvalue < 0.05 for name in ("equal_means", "equal_shapes")]
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return np.array([table["estimate"], covered, [*rejected, 0, 0, 0, 0]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two replicates, not 500")
    replicates = 2 if parser.parse_args().quick else 500
    results: dict[Setting, np.ndarray] = {}

    def study(setting: Setting) -> np.ndarray:
        if setting not in results:
            count = -(-2 * replicates // 5) if setting.shift else replicates
            fits = (delayed(fit)(setting, seed) for seed in range(count))
            results[setting] = np.stack(Parallel(n_jobs=-1 if count > 2 else 1)(fits), axis=1)
        return results[setting]

    for (title, field), rows in TABLES.items():
        table = {}
        for setting, (means, deviations) in rows.items():
            estimates, key = study(setting)[0, :, :5], getattr(setting, field)
            table[key, "mean"], table[key, "  paper"] = estimates.mean(axis=0), means
            table[key, "std"], table[key, "  paper's"] = estimates.std(axis=0, ddof=1), deviations
        print(f"\n{title}, by {field}\n{pd.DataFrame(table, NAMES).T.round(4)}")

    def report(title: str, rows: dict, columns: list[str]) -> None:
        values = {name: row.mean(axis=0)[: len(columns)] for name, row in rows.items()}
        print(f"\n{title}\n{pd.DataFrame(values, columns).T.round(4)}")

    report(
        "Coverage of 95% intervals, by noise", {k: study(s)[1] for k, s in NOISES.items()}, NAMES
    )
    equal = {k: study(s._replace(shapes=(0.35, 0.35)))[2] for k, s in NOISES.items()}
    report("Rejections at 5% under equal delays", equal, ["equal means", "equal shapes"])
    moves = {k: study(s._replace(resolution=0.01))[0] - study(s)[0] for k, s in NOISES.items()}
    report("Mean change on a clock of 0.01", moves, NAMES)
    shifted = {
        str(tick or "continuous"): study(Setting(noise=1, resolution=tick, shift=0.0537))[1]
        for tick in (None, 0.01)
    }
    report("Coverage with an estimated shift, by clock", shifted, [*NAMES, "shift"])


if __name__ == "__main__":
    main()
