"""Measure `KernelLeadLag` on lags below one tick, and with a search range left to default."""

import argparse
from functools import partial

import numpy as np
from replicates import replicate

from skpointproc import Events, KernelLeadLag
from skpointproc.metrics import compare_lags


def poisson(rng: np.random.Generator, rate: float, duration: float) -> np.ndarray:
    return np.sort(rng.uniform(0, duration, rng.poisson(rate * duration)))


def echoes(
    rng: np.random.Generator, times: np.ndarray, share: float, lag: float, jitter: float
) -> np.ndarray:
    chosen = times[rng.random(times.size) < share]
    return chosen + rng.normal(lag, jitter, chosen.size)


def rounded_echo(rng: np.random.Generator, lag: float, jitter: float) -> Events:
    """10,000 echoes on a clock of one tick, among as many other events, with a mark of 0 or 1."""
    first, noise = rng.uniform(0, 2e6, (2, 20_000))
    second = np.append(first[:10_000] + rng.normal(lag, jitter, 10_000), noise[10_000:])
    streams, times = np.repeat([0, 1], 20_000), np.floor(np.append(first, second)).astype(int)
    return Events(times, streams, rng.integers(2, size=times.size))


def fit_subtick(rng: np.random.Generator, jitter: float) -> list[float]:
    """The error, the coverage, and rejections of two days, of shared events and of a difference."""
    lag = rng.uniform(-3, 3)
    fit = partial(KernelLeadLag, max_lag=50)
    events = rounded_echo(rng, lag, jitter)
    model = fit(subtick=True).fit(events)
    low, high = model.confidence_interval()
    others = [rounded_echo(rng, lag, jitter), events[(events.marks == 1) | (events.streams == 0)]]
    others.append(rounded_echo(rng, lag + 0.1, jitter))
    rejects = [compare_lags(model, fit().fit(other)).pvalue <= 0.05 for other in others]
    return [model.lag_ - lag, low <= lag <= high, *rejects]


def study_subtick(replicates: int) -> None:
    print(
        f"\n{'jitter':>7}{'RMSE':>9}{'covers':>9}{'two days':>10}{'a subset':>10}{'0.1 apart':>10}"
    )
    for jitter in (0.02, 0.1, 0.3, 0.6, 1):
        errors, *shares = replicate(fit_subtick, replicates, jitter).T
        shown = "".join(f"{share.mean():10.1%}" for share in shares)
        print(f"{jitter:7}{np.sqrt(np.mean(errors**2)):9.4f}{shown[1:]}", flush=True)


BANDWIDTHS = (0.001, 0.002, 0.003, 0.004, 0.006, 0.008)


def fit_default(rng: np.random.Generator, size: int) -> list[float]:
    """Ten events a second, of which 30% are echoed after about 5 ms, with 1 ms of jitter."""
    rng = np.random.default_rng([rng.integers(2**62), size])
    lag, first = rng.uniform(0.004, 0.006), np.sort(rng.uniform(0, size / 10, size))
    second = np.append(echoes(rng, first, 0.3, lag, 0.001), poisson(rng, 7, size / 10))
    models = [KernelLeadLag(max_lag=max_lag) for max_lag in (None, 0.02, 0.2, 2)]
    models += [KernelLeadLag(max_lag=0.02, bandwidth=width) for width in BANDWIDTHS]
    events = Events.from_streams([first, second])
    return [model.fit(events).lag_ - lag for model in models] + [models[0].bandwidth_]


def study_default(replicates: int) -> None:
    print(f"\nRMSE in us{'default':>9}{'20 ms':>9}{'200 ms':>9}{'2 s':>9}  best fixed  bandwidths")
    for size in (10_000, 100_000):
        rows = replicate(fit_default, replicates, size)
        rmse = np.sqrt((rows[:, :-1] ** 2).mean(axis=0)) * 1e6
        low, high = np.quantile(rows[:, -1], [0.025, 0.975]) * 1e3
        shown = "".join(f"{value:9.1f}" for value in rmse[:4])
        print(f"{size:10}{shown}{rmse[4:].min():12.1f}  {low:.1f} to {high:.1f} ms", flush=True)


def main() -> None:
    studies = {"subtick": study_subtick, "default": study_default}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="*", choices=studies, default=list(studies))
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--quick", action="store_true", help="one replicate")
    options = parser.parse_args()
    for name in options.studies:
        studies[name](1 if options.quick else options.replicates)


if __name__ == "__main__":
    main()
