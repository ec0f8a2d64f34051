"""Which nodes to start and how. Launch files run this in the system's Python, so it needs no Numba."""
