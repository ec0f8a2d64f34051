"""The largest descriptors that the kernels take. No Numba, so that launch files can check weights."""

MAX_BITS = 2048
MAX_GRID = 32
# The difference of two box sums must fit 16 signed bits: 11 * 11 * 255 does.
MAX_BOX = 11
