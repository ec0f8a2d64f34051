"""Corners and their ranking."""
