"""The Neyman-Scott likelihood by its definition, sharing no code with the package."""

from itertools import pairwise

import numpy as np
from scipy import integrate, special


def curve(model):
    """g, through Tricomi's function; good unless the shapes sum to nearly an integer."""

    def side(lags, a, b, first, second):
        factor = first**a * second**b / special.gamma(b) * lags ** (a + b - 1)
        return factor * np.exp(-second * lags) * special.hyperu(a, a + b, (first + second) * lags)

    def g(lags):
        lags = np.asarray(lags) - model.shift_
        after = side(abs(lags), *model.shapes_, *model.rates_)
        before = side(abs(lags), *model.shapes_[::-1], *model.rates_[::-1])
        return 1 + model.amplitude_ * np.where(lags > 0, after, before)

    return g


def area(function, low, high, pole):
    cuts = sorted({low, high, min(max(pole, low), high)})
    return sum(integrate.quad(function, a, b, limit=200)[0] for a, b in pairwise(cuts))


def rounded(g, lag, tick, pole):
    def weighted(u):
        return g(u) * (1 - abs(u - lag) / tick) / tick

    return area(weighted, lag - tick, lag, pole) + area(weighted, lag, lag + tick, pole)


def likelihood(model, events, tick=0.0):
    """The quasi-likelihood, its gain over independence, and each row's shared triggers."""
    g, r, times = curve(model), model.max_lag_, events.times
    first, second = (np.flatnonzero(events.streams == name) for name in model.streams_)
    lags = times[second] - times[first, None]
    index = events.window_index
    close = (abs(lags) <= r + tick / 2) & (index[second] == index[first, None])
    values = np.ones(lags.shape)
    if tick:
        ticks = np.arange(-round(r / tick), round(r / tick) + 1)
        table = np.array([rounded(g, k * tick, tick, model.shift_) for k in ticks])
        values[close] = table[np.rint(lags[close] / tick).astype(int) - ticks[0]]
        integral, span = table.sum() * tick, 2 * r + tick
    else:
        values[close] = g(lags[close])
        integral, span = area(g, -r, r, model.shift_), 2 * r
    starts, ends = events.windows[index[first]].T
    inner = (times[first] >= starts + r - tick / 2) & (times[first] <= ends - r - tick / 2)
    lengths = np.diff(events.windows).ravel()
    product = first.size * second.size / lengths.sum() ** 2
    exposure = np.maximum(lengths - 2 * r, 0).sum() * product
    total = np.log(values[inner]).sum()
    shared = np.empty(len(events))
    shared[first], shared[second] = (1 - 1 / values).sum(axis=1), (1 - 1 / values).sum(axis=0)
    value = total + close[inner].sum() * np.log(product) - exposure * integral
    return value, total - exposure * (integral - span), shared
