"""Covariates of a trend, given as functions of the coordinates or as rasters."""

from collections.abc import Callable, Mapping
from inspect import isfunction, signature
from typing import Any

import numpy as np

from .._checks import brief, listing, warn
from ._regions import is_from

_FORMS = (
    "a function of an (n, d) array of coordinates, a raster (values, x, y) with one row of values "
    "for each y, or an xarray.DataArray"
)
_AXES = ("x", "y", "z")
# What rasters commonly hold where there are no data, but for the sign.
_FILL_VALUES = {99, 255, 999, 9999, 32767, 32768, 65535, 99999, 2**31 - 1, 2**31}


class Covariates:
    """The ``covariates`` argument, as a function from coordinates to one column for each."""

    def __init__(self, given: Any, d: int) -> None:
        if not isinstance(given, Mapping) or "intercept" in given:
            raise ValueError(
                f"covariates must be a dict from names other than 'intercept' to {_FORMS}; got "
                f"{brief(given)}."
            )
        self.names = list(given)
        self.functions = [as_function(given[name], d, f"covariate {name!r}") for name in given]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = np.array([function(points) for function in self.functions]).T
        values[np.isinf(values)] = np.nan
        return values


def as_function(given: Any, d: int, name: str) -> Callable[[np.ndarray], np.ndarray]:
    """A function or raster as a checked function, from (n, d) coordinates to n values."""
    if is_from(given, "xarray") and hasattr(given, "dims"):
        given = _from_xarray(given, d, name)
    if isinstance(given, tuple | list) and len(given) == d + 1:
        return Raster(given[0], list(given[1:]), name)
    if not callable(given):
        raise ValueError(
            f"For points in {d} dimension(s), {name} must be {_FORMS}; got {brief(given)}."
        )

    if _n_required(given) > 1:
        raise ValueError(
            f"{name} must take one (n, {d}) array of coordinates. Wrap it, as in lambda p: f(*p.T)."
        )

    def checked(points: np.ndarray) -> np.ndarray:
        values = _as_numbers(given(points.copy()), f"The result of {name}")
        if values.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"{name} returned the shape {values.shape} for {len(points)} points. It must "
                "return one number for each row."
            )
        return values.ravel()

    return checked


class Raster:
    """Nearest-neighbour interpolation between pixel centres; NaN beyond the outer pixels.

    SciPy's ``RegularGridInterpolator`` takes six times as long, which would slow a fit by half.
    """

    def __init__(self, values: Any, centres: list[Any], name: str) -> None:
        values = _as_numbers(values, name)
        centres = [np.asarray(axis, dtype=float) for axis in centres]
        for steps in map(np.diff, centres):
            if steps.ndim != 1 or not steps.size or not ((steps > 0).all() or (steps < 0).all()):
                raise ValueError(
                    f"Each coordinate of {name} must be a 1-D array of two or more pixel centres, "
                    "all rising or all falling."
                )
        shape = tuple(axis.size for axis in centres[::-1])
        if values.shape != shape:
            raise ValueError(
                f"{name} has values of the shape {values.shape}, but its coordinates need "
                f"{shape}: rows go with y and columns with x. Transpose it, or give the pixels' "
                "centres."
            )
        falling = [-1 - k for k, axis in enumerate(centres) if axis[0] > axis[-1]]
        # A rim of NaN stands for everything outside.
        self.values = np.pad(np.flip(values, tuple(falling)), 1, constant_values=np.nan)
        self.borders = [_pixel_borders(np.sort(axis)) for axis in centres]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        pixels = np.zeros(len(points), np.intp)
        for borders, column in zip(self.borders[::-1], points.T[::-1], strict=True):
            pixels *= borders.size - 1
            pixels += _find_pixels(borders, column)
        return self.values.take(pixels)


def _pixel_borders(centres: np.ndarray) -> np.ndarray:
    """The borders along one axis, from -inf to inf. The outer pixels hold their outer edge."""
    low = centres[0] - 0.500001 * (centres[1] - centres[0])
    high = centres[-1] + 0.500001 * (centres[-1] - centres[-2])
    return np.concatenate(([-np.inf, low], (centres[:-1] + centres[1:]) / 2, [high, np.inf]))


def _find_pixels(borders: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The last border at or below each x: guessed as if pixels were even, searched where not."""
    n_pixels = borders.size - 3
    guess = (x - borders[1]) * (n_pixels / (borders[-2] - borders[1])) + 1
    pixels = guess.clip(0, n_pixels + 1, out=guess).astype(np.intp)
    wrong = np.flatnonzero((x < borders.take(pixels)) | (x >= borders[1:].take(pixels)))
    pixels[wrong] = borders.searchsorted(x[wrong], "right") - 1
    return pixels


def _n_required(function: Callable) -> int:
    parameters = signature(function).parameters.values() if isfunction(function) else ()
    return sum(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters)


def _from_xarray(array: Any, d: int, name: str) -> tuple:
    array = array.squeeze()
    axes = _AXES[:d]
    if set(array.dims) != set(axes) or not set(axes) <= set(array.coords):
        raise ValueError(
            f"{name} has the dimensions {listing(list(array.dims))}, but needs {listing(axes)} "
            "with their coordinates. Pick one variable and band, and rename its dimensions."
        )
    return array.transpose(*axes[::-1]).to_numpy(), *(array[axis].to_numpy() for axis in axes)


def warn_of_fill_values(names: list, values: np.ndarray) -> None:
    """Warn of a common code for missing data that lies far from a covariate's other values.

    ``values`` has a column for each covariate, without NaN.
    """
    for name, column in zip(names, values.T, strict=True):
        for end in (column.min(), column.max()):
            if abs(end) not in _FILL_VALUES and abs(end) < 1e30:
                continue
            rest = column[column != end]
            if rest.size and np.abs(rest - end).min() > np.ptp(rest) / 4 > 0:
                warn(
                    f"Covariate {name!r} is {end:g} in places, far from its other values. If that "
                    "stands for no data, it spoils the trend: put NaN there."
                )


def _as_numbers(values: Any, name: str) -> np.ndarray:
    try:
        return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers. For categories, give a covariate of 0 and 1 for each but "
            "the first."
        ) from error
