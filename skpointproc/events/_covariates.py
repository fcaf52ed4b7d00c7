"""Covariates of a trend, given as functions of the coordinates or as rasters."""

from collections.abc import Callable, Mapping
from inspect import isfunction, signature
from typing import Any

import numpy as np
import pandas as pd

from .._checks import brief, listing
from ._regions import is_from

_FORMS = (
    "a function of an (n, d) array of coordinates, a raster (values, x, y) with one row of values "
    "for each y, or an xarray.DataArray"
)
_AXES = ("x", "y", "z")
# Attributes that declare a raster's no-data value: those of the CF conventions, and of rasterio.
_NO_DATA_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")
# What rasters commonly hold where there are no data, but for the sign.
_FILL_VALUES = {99, 255, 999, 9999, 32767, 32768, 65535, 99999, 2**31 - 1, 2**31}


class Covariates:
    """The ``covariates`` argument, as a function from coordinates to the columns of a design.

    A categorical covariate has an indicator for each of its ``levels`` but the first. Unless they
    are given, these are the categories that the first call meets.
    """

    def __init__(self, given: Any, d: int, levels: dict[Any, list] | None = None) -> None:
        if not isinstance(given, Mapping) or "intercept" in given:
            raise ValueError(
                f"covariates must be 'auto', None, a degree, or a dict from names other than "
                f"'intercept' to {_FORMS}; got {brief(given)}."
            )
        self.functions = {key: as_function(given[key], d, f"covariate {key!r}") for key in given}
        self.levels = dict(levels or {})

    @property
    def names(self) -> list:
        names = []
        for name in self.functions:
            # A lone category keeps its column, so that it is refused as a constant.
            levels = self.levels.get(name, [])
            names += [f"{name}={level}" for level in levels[1:]] or [name]
        return names

    def __call__(self, points: np.ndarray) -> np.ndarray:
        columns = []
        for name, function in self.functions.items():
            values = function(points)
            if not isinstance(values, pd.Categorical):
                columns.append(values)
                continue
            if name not in self.levels:
                self.levels[name] = values.remove_unused_categories().categories.tolist()
            codes = values.set_categories(self.levels[name]).codes
            indicated = range(1, max(len(self.levels[name]), 2))
            columns += [np.where(codes < 0, np.nan, codes == code) for code in indicated]
        design = np.array(columns).T
        design[np.isinf(design)] = np.nan
        return design


def as_function(given: Any, d: int, name: str) -> Callable[[np.ndarray], Any]:
    """A function or raster as a checked function, from (n, d) coordinates to n values.

    These are floats or a Categorical.
    """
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

    def checked(points: np.ndarray) -> Any:
        values, categories = _encoded(given(points.copy()), f"The result of {name}")
        if values.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"{name} returned the shape {values.shape} for {len(points)} points. It must "
                "return one number for each row."
            )
        return _decoded(values.ravel(), categories)

    return checked


class Raster:
    """Nearest-neighbour interpolation between pixel centres; NaN beyond the outer pixels.

    SciPy's ``RegularGridInterpolator`` takes six times as long, which would slow a fit by half.
    """

    def __init__(self, values: Any, centres: list[Any], name: str) -> None:
        values, self.categories = _encoded(values, name)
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

    def __call__(self, points: np.ndarray) -> Any:
        pixels = np.zeros(len(points), np.intp)
        for borders, column in zip(self.borders[::-1], points.T[::-1], strict=True):
            pixels *= borders.size - 1
            pixels += _find_pixels(borders, column)
        return _decoded(self.values.take(pixels), self.categories)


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
    values = array.transpose(*axes[::-1]).to_numpy()
    declared = [code for key in _NO_DATA_KEYS for code in np.ravel(array.attrs.get(key, ()))]
    codes = np.array([code for code in declared if code is not None])
    # A code is compared in the raster's own precision.
    is_missing = np.isin(values, codes.astype(values.dtype) if values.dtype.kind == "f" else codes)
    if "flag_values" in array.attrs:
        flags = np.ravel(array.attrs["flag_values"])
        meanings = str(array.attrs.get("flag_meanings", "")).split() or flags.astype(str)
        labels = pd.Series(meanings, flags).reindex(values.ravel())
        values = labels.to_numpy(object).reshape(values.shape)
    return np.ma.array(values, mask=is_missing), *(array[axis].to_numpy() for axis in axes)


def refuse_fill_values(names: list, values: np.ndarray) -> None:
    """Refuse a common code for missing data that lies far from a covariate's other values.

    ``values`` has a column for each covariate, without NaN.
    """
    for name, column in zip(names, values.T, strict=True):
        for end in (column.min(), column.max()):
            if abs(end) not in _FILL_VALUES and abs(end) < 1e30:
                continue
            rest = column[column != end]
            if rest.size and np.abs(rest - end).min() > np.ptp(rest) / 4 > 0:
                raise ValueError(
                    f"Covariate {name!r} is {end:g} in places, far from its other values. If that "
                    "stands for no data, put NaN there; if it is a value, change the unit."
                )


def _encoded(values: Any, name: str) -> tuple[np.ndarray, pd.Index | None]:
    """Floats, with NaN for what is missing; for text or a Categorical, codes and categories."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        labels, shape = pd.Categorical(values), np.shape(values)
    else:
        try:
            array = np.ma.asarray(values)
            is_text = array.dtype.kind in "OUS"
            if not (
                is_text and pd.api.types.infer_dtype(array.compressed()) in ("string", "bytes")
            ):
                return np.ma.filled(array.astype(float), np.nan), None
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must hold either numbers or the names of categories."
            ) from error
        labels = pd.Categorical(
            pd.Series(array.data.ravel()).mask(np.ma.getmaskarray(array).ravel())
        )
        shape = array.shape
    return np.where(labels.codes < 0, np.nan, labels.codes).reshape(shape), labels.categories


def _decoded(values: np.ndarray, categories: pd.Index | None) -> Any:
    if categories is None:
        return values
    return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), categories)
