"""Time NBNSPGammaQMLE beside the authors' package, noisy-bnsp, in one run on one thread.

Workload: 48,000 events with gamma delays and as much Poisson noise as signal, lags within 1. The
peer starts at the truth. It needs Python 3.12 and the GNU Scientific Library; without it, a plain
SciPy version of the likelihood stands in. Then our fit is timed on ever more events.
"""

import argparse
from collections.abc import Callable

import numpy as np
from correlogram import best_times
from scipy import integrate, optimize, special
from threadpoolctl import threadpool_limits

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the workload")
    quick = parser.parse_args().quick
    duration = 800 if quick else 40_000
    events = draw(duration)
    streams = [np.array(events.select(name).times) for name in (0, 1)]
    name, peer = peer_fit(streams, duration)

    def ours(events: Events, **options: float) -> np.ndarray:
        model = NBNSPGammaQMLE(max_lag=1, **options).fit(events)
        return np.array([model.amplitude_, *model.shapes_, *model.rates_])

    found: dict[str, np.ndarray] = {}
    fits = {
        name: peer,
        "ours, shift=0": lambda: ours(events, shift=0),
        "ours, shift='auto'": lambda: ours(events),
    }
    jobs = {key: lambda key=key: found.update({key: fits[key]()}) for key in fits}
    with threadpool_limits(1):
        times, loss = best_times(jobs, 0 if quick else 3), plain_loss(*streams, duration)
        print(f"{f'{len(events):,} events':24}{'s':>8}{'speed-up':>10}")
        for key, seconds in times.items():
            quality = f"quasi-likelihood {-loss(found[key]):.6f}"
            print(f"{key:24}{seconds:8.3f}{times[name] / seconds:10.0f}  {quality}")
        for factor in () if quick else (0.1, 10, 100):
            more = draw(factor * duration)
            (seconds,) = best_times({"": lambda more=more: ours(more, shift=0)}, 3).values()
            print(f"{f'ours, {len(more):,} events':24}{seconds:8.3f}")


if __name__ == "__main__":
    main()
