"""Coordinates of points: which columns hold them, and in which reference system.

Longitudes and latitudes are mapped to km by the equirectangular projection. It is linear, so boxes
stay boxes, and windows and covariates stay in degrees.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .._checks import listing
from ._columns import fold, frame_column, is_frame
from ._regions import is_from, planar_geometries

MAX_DIMENSION = 12
KM_PER_DEGREE = 111.195
# The reference system of a frame with a longitude and a latitude.
DEGREES = "degrees"
_PLANE = (
    {"x", "gx", "east", "easting"},
    {"y", "gy", "north", "northing"},
    {"z"},
)
_SPHERE = ({"longitude", "long", "lon", "lng"}, {"latitude", "lat"})
_MARKS = {"mark", "marks"}
# The largest relative error of an east-west distance that the projection may make.
_MAX_DISTORTION = 0.05


def as_coordinates(X: Any, name: str) -> np.ndarray:
    """One pattern as finite floats of shape (n, d)."""
    if issparse(X) or isinstance(X, dict) or np.ma.is_masked(X):
        raise ValueError(
            f"{name} is a {type(X).__name__}. Pass a plain array of coordinates, with one row per "
            "point, or a list of such arrays."
        )
    if is_from(X, "geopandas"):
        array = _from_geometries(X, name)
    elif is_frame(X):
        labels = list(X.columns)
        array = np.transpose(
            [
                _numbers(frame_column(X, i), f"Column {labels[i]!r} of {name}")
                for i in _coordinate_columns(labels, name)
            ]
        )
    else:
        array = _numbers(X, name)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= MAX_DIMENSION:
        raise ValueError(
            f"{name} must have one row per point and 1 to {MAX_DIMENSION} columns; got the shape "
            f"{array.shape}. Transpose it, or pass patterns on a line as arrays of shape (n, 1)."
        )
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(
            f"{name} has {array[row, column]} in row {row}, column {column}. Drop or mend that row."
        )
    return array


def named_axes(labels: list, name: str) -> tuple[list[int], bool]:
    """The positions of the columns that name axes, x first, and whether these are in degrees.

    A whole label wins over a word in one, as in ``utm_x`` or ``"X (m)"``.
    """
    whole = [{fold(label)} for label in labels]
    words = [set(re.split(r"[\W_]+", fold(label))) for label in labels]
    for keys in (whole, words):
        for axes in (_PLANE, _SPHERE):
            found = [[i for i, key in enumerate(keys) if key & names] for names in axes]
            if not (found[0] and found[1]):
                continue
            positions = [i for columns in found for i in columns]
            if max(map(len, found)) > 1 or len(set(positions)) < len(positions):
                raise ValueError(
                    f"Of the columns {listing([labels[i] for i in positions])} of {name}, several "
                    "could be the same coordinate. Name the coordinates x and y."
                )
            return positions, axes is _SPHERE
    return [], False


def _coordinate_columns(labels: list, name: str) -> list[int]:
    """The named axes; without them, every column but the mark."""
    if positions := named_axes(labels, name)[0]:
        return positions
    if "stream" in map(fold, labels):
        raise ValueError(
            f"{name} has a column 'stream', which is no coordinate. For event times pass "
            "Events.from_frame(X).select(stream)."
        )
    positions = [i for i, label in enumerate(labels) if fold(label) not in _MARKS]
    # Labels such as 0, 1, 2 or pca0, pca1, pca2 number the axes.
    stems = {fold(labels[i]).rstrip("0123456789") for i in positions}
    if len(positions) > 2 and len(stems) > 1:
        raise ValueError(
            f"{name} has the columns {listing(labels)}, which do not say which are coordinates. "
            "Name these x, y and z, or pass them as an array."
        )
    return positions


def columns_of(X: Any) -> tuple:
    """The labels of columns that are read by position, in a frame or the first of a list."""
    frame = X[0] if isinstance(X, list | tuple) and len(X) else X
    if not is_frame(frame) or is_from(frame, "geopandas"):
        return ()
    labels = list(frame.columns)
    return () if named_axes(labels, "X")[0] else tuple(c for c in labels if fold(c) not in _MARKS)


def check_column_order(columns: tuple, expected: tuple, name: str, source: str) -> None:
    """The same labels in another order would swap axes."""
    if columns != expected and set(columns) == set(expected):
        raise ValueError(
            f"{name} has the columns {listing(columns)}, but {source} had {listing(expected)}. "
            "Put them in the same order."
        )


def column_of(X: Any, labels: set[str] = _MARKS) -> np.ndarray | None:
    """The column with one of these folded labels, of a frame or of all frames in a list."""
    columns = []
    for frame in X if isinstance(X, list | tuple) else [X]:
        found = [
            i for i, c in enumerate(frame.columns if is_frame(frame) else ()) if fold(c) in labels
        ]
        if not found:
            return None
        columns.append(np.asarray(frame_column(frame, found[0])))
    return np.concatenate(columns)


def without_column(X: Any, label: str) -> Any:
    """A frame, or each in a list, without that column."""
    if isinstance(X, list | tuple):
        return [without_column(frame, label) for frame in X]
    return X[[c for c in X.columns if fold(c) != fold(label)]]


def reference_system(named: dict[str, Any], known: str | None = None, source: str = "") -> Any:
    """The one system that the values state, as well-known text or `DEGREES`; None if none does.

    ``known`` is that of ``source``. Lists are searched item by item.
    """
    for name, value in named.items():
        if isinstance(value, list | tuple):
            if len(value) and (is_frame(value[0]) or is_from(value[-1], "geopandas")):
                items = {f"{name}[{k}]": item for k, item in enumerate(value)}
                known = reference_system(items, known, source)
                source = source or name
        elif (stated := _stated_system(value, name)) and known is None:
            known, source = stated, name
        elif stated and not _is_same_system(stated, known):
            raise ValueError(
                f"{name} and {source} are in different reference systems. Bring them into one, as "
                "with to_crs of geopandas or rio.reproject of rioxarray."
            )
    return known


def _stated_system(value: Any, name: str) -> str | None:
    if is_from(value, "geopandas"):
        return value.crs and value.crs.to_wkt()
    if is_from(value, "xarray"):  # by the CF conventions, the attribute of a scalar coordinate
        stated = [part.attrs.get("crs_wkt") for part in value.coords.values()]
        return next((str(crs) for crs in (*stated, value.attrs.get("crs")) if crs), None)
    return DEGREES if is_frame(value) and named_axes(list(value.columns), name)[1] else None


def _is_same_system(first: str, second: Any) -> bool:
    if first == second:
        return True
    if DEGREES in (first, second):
        other = second if first == DEGREES else first
        return other.upper().startswith(("GEOG", "+PROJ=LONGLAT")) or other.endswith(":4326")
    from pyproj import CRS  # one of the two came from geopandas, which requires it

    return CRS(first).equals(second, ignore_axis_order=True)


def km_per_degree(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of longitude and of latitude, in the middle of the box between these corners."""
    if max(-low[1], high[1]) > 90 or high[0] - low[0] > 180:
        raise ValueError(
            "Latitudes must lie within 90 degrees of the equator, and longitudes within 180 of "
            "each other. Across the date line, add 360 to the negative ones; if these are no "
            "degrees, name them x and y."
        )
    cosines = np.cos(np.radians([(low[1] + high[1]) / 2, low[1], high[1]]))
    if np.abs(cosines / cosines[0] - 1).max() > _MAX_DISTORTION:
        raise ValueError(
            f"From latitude {low[1]:.4g} to {high[1]:.4g}, a degree of longitude changes its "
            "length too much for a flat map. Project the points, as with to_crs of geopandas."
        )
    return KM_PER_DEGREE * np.array([cosines[0], 1])


def _from_geometries(frame: Any, name: str) -> np.ndarray:
    planar_geometries(frame, name)
    others = np.flatnonzero((frame.geom_type != "Point") | frame.is_empty)
    if others.size:
        raise ValueError(
            f"Row {others[0]} of {name} is no single point. Drop such rows, or take their centroid."
        )
    return frame.get_coordinates().to_numpy()


def _numbers(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind == "O":
        flat = pd.Series(array.ravel()).fillna(np.nan).infer_objects()
        array = flat.to_numpy().reshape(array.shape)
    if array.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} does not hold plain numbers, as coordinates must. Leave out other columns, "
            "and wrap datetimes in Events."
        )
    if array.dtype.kind in "iu" and array.size and max(int(array.max()), -int(array.min())) > 2**53:
        raise ValueError(
            f"{name} holds integers too large for floats to keep exact. Subtract an origin, or "
            "wrap stamps in Events."
        )
    return np.asarray(array, dtype=float)
