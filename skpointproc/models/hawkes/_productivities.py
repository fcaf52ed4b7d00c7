"""TRANSITIONAL: moved to `_kernels`."""

from ._kernels import (  # noqa: F401
    MAX_TILT,
    PRODUCTIVITIES,
    Amounts,
    ExponentialProductivity,
    PowerProductivity,
    Productivity,
)
