"""Numba kernels: arrays in, arrays out. Private, and unchecked: callers validate."""
