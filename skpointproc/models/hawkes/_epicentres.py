"""The region of a catalogue, and the spatial kernel of ETAS in it.

The kernel of Ogata (1998), "Space-time point-process models for earthquake occurrences", is

    f(r) = (q - 1) / (pi D) (1 + r ** 2 / D) ** -q,    with the mass (1 + R ** 2 / D) ** (1 - q)

beyond the distance R. Between degrees, r is the chord through the Earth, in km.
"""

from functools import cached_property
from typing import Any

import numpy as np
import shapely

from ...events._coordinates import KM_PER_DEGREE
from ...events._regions import Region

EARTH_RADIUS = np.degrees(KM_PER_DEGREE)
# Gauss-Legendre nodes around the whole boundary, and at least on each of its edges.
_N_NODES, _MIN_NODES = 48, 2
PARAMETERS = ("d", "gamma", "q")


class Territory:
    """A box or polygon, in degrees of longitude and latitude or in one unit of length."""

    def __init__(self, region: Any, in_degrees: bool) -> None:
        try:
            self.region = Region.of(region, 1, 2)
        except ValueError as error:
            raise ValueError(str(error).replace("window", "region")) from None
        self.in_degrees = in_degrees
        self.low, self.high = self.region.low[0], self.region.high[0]
        if in_degrees and (
            max(-self.low[1], self.high[1]) > 90 or np.ptp([self.low[0], self.high[0]]) > 360
        ):
            raise ValueError(
                "Latitudes must lie within 90 degrees of the equator. In region, the longitude "
                "comes first."
            )
        polygons = self.region.polygons or [shapely.box(*self.low, *self.high)]
        self.polygon = polygons[0]

    def contains(self, places: np.ndarray) -> np.ndarray:
        return self.region.contains(places, 0)

    @cached_property
    def area(self) -> float:
        if not self.in_degrees:
            return self.polygon.area
        return shapely.transform(self.polygon.segmentize(0.1), _equal_area).area

    def embedded(self, places: np.ndarray) -> np.ndarray:
        """In three dimensions, and from the middle of the region, to keep sums precise."""
        places = np.vstack((places, (self.low + self.high) / 2))
        if self.in_degrees:
            east, north = np.radians(places).T
            ring = np.cos(north)
            places = EARTH_RADIUS * np.column_stack(
                (ring * np.cos(east), ring * np.sin(east), np.sin(north))
            )
        else:
            places = np.column_stack((places, np.zeros(len(places))))
        return places[:-1] - places[-1]

    def lengths(self, places: np.ndarray) -> np.ndarray:
        """That of a unit of each coordinate, at each place."""
        lengths = np.ones(places.shape)
        if self.in_degrees:
            lengths[:, 0] = np.cos(np.radians(places[:, 1])).clip(1e-6)
        return lengths * (KM_PER_DEGREE if self.in_degrees else 1)

    def share_inside(self, places: np.ndarray, squares: np.ndarray, q: float) -> np.ndarray:
        """The kernel's mass in the region, and its derivatives in log D and q; D is ``squares``.

        It is the integral, over the signed angle that each edge subtends, of the mass up to that
        edge. Degrees are projected flat around each place.
        """
        edges = Region.of(self.polygon).edges(0) + self.low
        nodes, weights = np.polynomial.legendre.leggauss(max(_N_NODES // len(edges), _MIN_NODES))
        lengths, out = self.lengths(places), np.zeros((3, len(places)))
        for edge in edges:
            start, end = (((corner - places) * lengths).view(complex)[:, 0] for corner in edge)
            along = (end - start) / np.maximum(np.abs(end - start), 1e-300)
            # Turned so that the edge is upright, at the signed distance of its real part.
            start, end = 1j * start * along.conj(), 1j * end * along.conj()
            first, last = (np.arctan2(z.imag, np.abs(z.real)) for z in (start, end))
            angles = (first + last) / 2 + np.outer(nodes, last - first) / 2
            ratios = (start.real / np.cos(angles)) ** 2 / squares
            logs = np.log1p(ratios)
            beyond = np.exp((1 - q) * logs)
            parts = 1 - beyond, (1 - q) * beyond * ratios / (1 + ratios), beyond * logs
            out += [weights @ part for part in parts] * (np.sign(start.real) * (last - first))
        return out / (4 * np.pi)

    def uniform(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Places that are uniform in area."""
        corners = np.array([self.low, self.high])
        low, high = _equal_area(corners) if self.in_degrees else corners
        found = [np.empty((0, 2))]
        while sum(map(len, found)) < n:
            places = rng.uniform(low, high, (n + 100, 2))
            if self.in_degrees:
                places = np.degrees(
                    [places[:, 0] / EARTH_RADIUS, np.arcsin(places[:, 1] / EARTH_RADIUS)]
                ).T
            found.append(places[self.contains(places)])
        return np.vstack(found)[:n]

    def scattered(
        self, places: np.ndarray, squares: np.ndarray, q: float, rng: np.random.Generator
    ) -> np.ndarray:
        """One draw from the kernel around each place; it may lie outside."""
        logs = np.minimum(rng.exponential(size=len(places)) / (q - 1), 100)
        steps = np.sqrt(squares * np.expm1(logs)) * np.exp(2j * np.pi * rng.random(len(places)))
        return places + steps.view(float).reshape(-1, 2) / self.lengths(places)


def _equal_area(degrees: np.ndarray) -> np.ndarray:
    """Lambert's cylindrical projection."""
    east, north = np.radians(degrees).T
    return EARTH_RADIUS * np.column_stack((east, np.sin(north)))


def log_kernel(distances_squared: np.ndarray, squares: np.ndarray, q: float) -> np.ndarray:
    return np.log((q - 1) / np.pi / squares) - q * np.log1p(distances_squared / squares)
