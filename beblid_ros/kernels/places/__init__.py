"""Kernels that find a place among many."""
