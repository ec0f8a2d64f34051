"""Hamming search, in full and in windows."""
