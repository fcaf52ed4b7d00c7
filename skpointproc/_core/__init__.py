"""Numerical kernels: arrays in, arrays out, every time in clock ticks."""
