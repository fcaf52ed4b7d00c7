"""Access to matplotlib, which is optional."""

from typing import Any


def get_axes(ax: Any) -> Any:
    if ax is not None:
        if not hasattr(ax, "axvline"):
            raise TypeError(
                f"ax must be matplotlib Axes; got {type(ax).__name__}. A Display needs no data "
                "beyond the fitted estimator."
            )
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, the 'plot' extra of skpointproc. Install it with "
            "pip install matplotlib."
        ) from error
    return plt.subplots(layout="constrained")[1]
