"""Lenses and two-view geometry."""
