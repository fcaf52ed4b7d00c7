"""Time NBNSPGammaQMLE beside the authors' package, noisy-bnsp, in one run on one thread.

Workload: 16,000 and 48,000 events with gamma delays and as much Poisson noise, lags within 1. The
peer starts at the truth. It needs Python 3.12 and the GNU Scientific Library; without it, a plain
SciPy version of the likelihood stands in. Then our fit is timed on ever more events.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
from race import Entry, race
from scipy import integrate, optimize, special

from skpointproc import Events, NBNSPGammaQMLE, simulate

TRUTH = np.array([2.5, 0.3, 0.4, 1, 1])


def draw(duration: float) -> Events:
    options = {"shapes": TRUTH[1:3], "noise": (0.2, 0.4), "random_state": 0}
    return simulate.neyman_scott(0.1, (2, 4), TRUTH[3:], duration, **options)


def plain_loss(first: np.ndarray, second: np.ndarray, duration: float) -> Callable:
    """Minus the paper's (6.2) for lags within 1."""
    inner = first[(first >= 1) & (first <= duration - 1)]
    ranges = zip(inner, second.searchsorted(inner - 1), second.searchsorted(inner + 1), strict=True)
    lags = np.concatenate([second[start:stop] - time for time, start, stop in ranges])
    product = first.size * second.size / duration**2

    def side(u: np.ndarray, a: float, b: float, left: float, right: float) -> np.ndarray:
        factor = left**a * right**b / special.gamma(b) * u ** (a + b - 1) * np.exp(-right * u)
        return factor * special.hyperu(a, a + b, (left + right) * u)

    def loss(x: np.ndarray) -> float:
        if x.min() <= 0:
            return np.inf
        sides = ((lags[lags > 0], x[1:]), (-lags[lags < 0], x[[2, 1, 4, 3]]))
        total = sum(np.log(product * (1 + x[0] * side(u, *law))).sum() for u, law in sides)
        mass = sum(integrate.quad(side, 0, 1, tuple(law))[0] for _, law in sides)
        return (duration - 2) * product * (2 + x[0] * mass) - total

    return loss


def peer_fit(streams: list[np.ndarray], duration: float) -> tuple[str, Callable]:
    try:
        from noisy_bnsp import EstConfig, Estimator, NSGammaModel
    except ImportError:
        print("noisy-bnsp is missing, so the baseline is plain SciPy.")
        loss = plain_loss(*streams, duration)
        return "plain SciPy", lambda: optimize.minimize(loss, TRUTH, method="Nelder-Mead").x
    config = EstConfig(
        T=duration,
        obj="wl_c",
        r=1.0,
        opt_method="Nelder-Mead",
        initial_param=TRUTH,
        opt_bound="auto",
    )
    return "noisy-bnsp", lambda: Estimator(*streams, NSGammaModel(), config).estimate()


def ours(events: Events, **options: float) -> np.ndarray:
    model = NBNSPGammaQMLE(max_lag=1, **options).fit(events)
    return np.array([model.amplitude_, *model.shapes_, *model.rates_])


def races(quick: bool) -> None:
    ours(draw(800))  # compiles
    for duration in (800,) if quick else (13_333, 40_000):
        events = draw(duration)
        streams = [np.array(events.select(name).times) for name in (0, 1)]
        (name, theirs), loss = peer_fit(streams, duration), plain_loss(*streams, duration)
        jobs = {
            name: theirs,
            "NBNSPGammaQMLE, shift=0": partial(ours, events, shift=0),
            "the same, shift='auto'": partial(ours, events),
        }
        entries = {
            name: Entry(job, lambda found, loss=loss: f"quasi-likelihood {-loss(found):.6f}")
            for name, job in jobs.items()
        }
        race(f"Neyman-Scott, {len(events):,} events", entries, 0 if quick else 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the workload")
    quick = parser.parse_args().quick
    races(quick)
    if not quick:
        samples = [draw(duration) for duration in (4e3, 4e5, 4e6)]
        race(
            "Ours alone",
            {f"{len(X):,} events": Entry(partial(ours, X, shift=0)) for X in samples},
            3,
        )


if __name__ == "__main__":
    main()
