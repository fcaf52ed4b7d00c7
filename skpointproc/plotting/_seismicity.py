"""Maps of a `SpaceTimeETAS` fit."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from .._compose import through_steps
from .._storage import Versioned
from ..hawkes import SpaceTimeETAS
from ._base import final_estimator, get_axes

_PIXELS, _FORECAST_PIXELS = 150, 80


@dataclass(eq=False, repr=False)
class SeismicityDisplay(Versioned):
    """A map of the background rate, or of a forecast, with the events on it.

    Events are as large as their magnitude: black if they are probably background, else red. Make
    one with `from_estimator`.

    Parameters
    ----------
    x, y : ndarray
        The centres of the pixels.
    values : ndarray of shape (len(y), len(x))
    label : str
        Of the colour bar.
    axes : pair of str
        The names of the coordinates.
    events : ndarray of shape (n, 4), optional
        Both coordinates, the magnitude and the background probability.

    Attributes
    ----------
    image_, ax_, figure_ : matplotlib objects
        Set by `plot`.

    Examples
    --------
    >>> from skpointproc import SpaceTimeETAS, simulate
    >>> from skpointproc.plotting import SeismicityDisplay
    >>> quakes = simulate.space_time_etas(
    ...     1, 0.02, 0.01, 1.2, 1.2, 1, 1, 1.8, 500, [(0, 300), (0, 300)], random_state=0
    ... )
    >>> SeismicityDisplay.from_estimator(SpaceTimeETAS().fit(quakes), quakes).axes
    ('x', 'y')
    """

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    _: KW_ONLY
    label: str = ""
    axes: tuple[str, str] = ("x", "y")
    events: np.ndarray | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        ax: Any = None,
        *,
        horizon: Any = None,
        random_state: Any = None,
        **image_kwargs: Any,
    ) -> Self:
        """Map a fit.

        Parameters
        ----------
        estimator : SpaceTimeETAS
            Also a search or pipeline that ends in one.
        X : any form that `fit` takes, optional
            The events to draw, or the history of a forecast.
        ax : matplotlib Axes, optional
        horizon : duration, optional
            Map `SpaceTimeETAS.forecast_grid` instead, without the events.
        random_state : int, Generator or RandomState, optional
            For that forecast.
        **image_kwargs
            Passed to ``ax.pcolormesh``.

        Returns
        -------
        SeismicityDisplay
        """
        model = final_estimator(estimator, (SpaceTimeETAS,))
        X = None if X is None else through_steps(estimator, X)[1]
        territory, events = model._territory(), None
        n = _PIXELS if horizon is None else _FORECAST_PIXELS
        x, y = (territory.low + np.outer(np.arange(n) + 0.5, territory.high - territory.low) / n).T
        if horizon is not None:
            if X is None:
                raise ValueError("A forecast needs its history. Pass X.")
            values = model.forecast_grid(X, horizon, n, random_state=random_state)["expected"]
            values, label = values.to_numpy().reshape(n, n).T, "Expected events per cell"
        else:
            values = model.background_at(np.reshape(np.meshgrid(x, y), (2, -1)).T).reshape(n, n)
            label = "Background events per unit of time and area"
            if X is not None:
                catalogue = model._catalogue(X)[1]
                background, triggered = model._parts(catalogue)
                chances = background / (background + triggered)
                events = np.column_stack((catalogue.places, catalogue.timeline.marks, chances))
        return cls(x, y, values, label=label, axes=model._axes, events=events).plot(
            ax, **image_kwargs
        )

    def plot(self, ax: Any = None, **image_kwargs: Any) -> Self:
        """Draw on ``ax``, or on a new figure; ``image_kwargs`` go to ``ax.pcolormesh``."""
        self.ax_ = ax = get_axes(ax)
        self.figure_ = ax.figure
        values = np.where(self.values > 0, self.values, np.nan)
        style = {"cmap": "YlGnBu", "norm": "log", "rasterized": True} | image_kwargs
        self.image_ = ax.pcolormesh(self.x, self.y, values, **style)
        self.figure_.colorbar(self.image_, ax=ax, label=self.label)
        if self.events is not None and len(self.events):
            x, y, magnitudes, chances = self.events.T
            sizes = np.clip(1500 / x.size, 0.1, 4) * 4 ** (magnitudes - magnitudes.min())
            colours = np.where(chances > 0.5, "black", "C3")
            ax.scatter(x, y, sizes.clip(max=150), colours, alpha=0.5, linewidths=0, rasterized=True)
        aspect = 1 / np.cos(np.radians(self.y.mean())) if self.axes[0] == "longitude" else 1
        ax.set(aspect=aspect, xlabel=self.axes[0], ylabel=self.axes[1])
        return self
