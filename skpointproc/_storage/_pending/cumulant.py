"""TRANSITIONAL: the simulators in time that have moved."""

MOVED = {
    "simulate._neyman_scott.neyman_scott": "simulate._poisson.neyman_scott",
    "simulate._signed.hawkes_laguerre": "simulate._hawkes.hawkes_laguerre",
    "simulate._signed.hawkes_tabulated": "simulate._hawkes.hawkes_tabulated",
}
